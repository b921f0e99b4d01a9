"""Which lines a prescan has: whether that is all of them, and which of them make an image without aliasing."""

import itertools
import logging

import numpy as np
from scipy import ndimage

from gadgets.stages.prescan.lines import Lines
from nfsense_core.errors import InputError

log = logging.getLogger(__name__)

_LEAST_CENTRE_LINES = (4, 8)  # partitions, lines
_NAMES = ("partition", "line")


def usable_lines(lines: Lines, contrasts: list[int]) -> np.ndarray:
    """The places (partition, line) to make images from.

    Raises:
        InputError: if the stream was cut short, or has no fully sampled centre.
    """
    pattern = np.logical_or.reduce([echo.counts > 0 for slab in lines.slabs.values() for echo in slab.echoes.values()])
    steps = [_step(pattern, axis) for axis in range(2)]
    # Reference lines may have fewer averages than the others.
    _check_echoes(lines, contrasts, pattern, 1 if lines.has_reference or max(steps) > 1 else lines.declared("average"))
    box = pattern[np.ix_(*_bounds(pattern))]
    elliptical = lines.volumetric and not box[np.ix_((0, -1), (0, -1))].any()
    for axis, step in enumerate(steps):
        _check_ends(lines, pattern, axis, step, elliptical)
    ragged = max(steps) == 1 and not (elliptical or box.all())
    if ragged or (lines.volumetric and not _is_symmetric(pattern, steps)):
        raise _incomplete("its last lines are missing")
    if max(steps) == 1:
        _check_centre(pattern, pattern)
        return pattern
    if not (lines.has_reference or max(lines.encoding.acceleration) > 1 or _has_gaps_on_both_sides(pattern)):
        raise _incomplete("lines are missing between others")
    centre = _full_centre(pattern)
    _check_centre(centre, pattern)
    log.warning(
        "The prescan is undersampled. Its maps come from the %d fully sampled central lines of %d, and are coarse.",
        centre.sum(),
        pattern.size,
    )
    return centre


def _incomplete(reason: str) -> InputError:
    return InputError(
        f"The prescan is incomplete: {reason}. Send or export all of it; if it is whole, correct its encodingLimits."
    )


def _check_echoes(lines: Lines, contrasts: list[int], pattern: np.ndarray, averages: int) -> None:
    """Every echo of every slice must have the whole `pattern`."""
    if len(lines.slabs) < lines.declared("slice"):
        raise _incomplete(f"it has {len(lines.slabs)} of {lines.declared('slice')} slices")
    for (number, slab), contrast in itertools.product(lines.slabs.items(), contrasts):
        found = np.count_nonzero(slab.echoes[contrast].counts >= averages) if contrast in slab.echoes else 0
        if found < pattern.sum():
            what = "lines" if averages == 1 else f"lines in all {averages} averages"
            raise _incomplete(f"echo {contrast} of slice {number} has {found} of {pattern.sum()} {what}")


def _step(pattern: np.ndarray, axis: int) -> int:
    """The widest step from one acquired line to the next along an axis."""
    others, places = np.nonzero(np.moveaxis(pattern, axis, 1))
    return int(np.diff(places)[np.diff(others) == 0].max(initial=1))


def _check_ends(lines: Lines, pattern: np.ndarray, axis: int, step: int, elliptical: bool) -> None:
    """A stream may start inside its limits, but only a last-in-slice flag lets it stop short of them."""
    promised = lines.axes[axis].rows
    rows = np.flatnonzero(pattern.any(axis=1 - axis))
    slack = step if elliptical else step - 1  # an ellipse may only just miss the outermost lines
    first = lines.first[axis]
    short_below, short_above = rows[0] - promised.start > slack, promised.stop - 1 - rows[-1] > slack
    stopped = (short_below and first >= rows[0] + step) or (short_above and first <= rows[-1] - step)
    if (stopped or (short_below and short_above)) and (lines.volumetric or not lines.closed):
        raise _incomplete(f"it has {len(rows)} of {len(promised)} {_NAMES[axis]}s")


def _bounds(pattern: np.ndarray) -> list[np.ndarray]:
    """The rows, and the columns, from the first acquired to the last."""
    return [np.arange(places.min(), places.max() + 1) for places in np.nonzero(pattern)]


def _is_symmetric(pattern: np.ndarray, steps: list[int]) -> bool:
    """Whether each line has its opposite, as in an ellipse and unlike in a volume that was cut short."""
    near = ndimage.maximum_filter(pattern, [2 * step - 1 for step in steps])
    places, bounds = np.argwhere(pattern), _bounds(pattern)
    low, high = [bound[0] for bound in bounds], [bound[-1] for bound in bounds]
    for offset in itertools.product((0, 1), repeat=2):  # the centre may lie between two lines
        opposite = 2 * (np.array(pattern.shape) // 2) - offset - places
        opposite = opposite[((opposite >= low) & (opposite <= high)).all(axis=1)]
        if near[tuple(opposite.T)].all():
            return True
    return False


def _has_gaps_on_both_sides(pattern: np.ndarray) -> bool:
    """Undersampling leaves many gaps on each side of the centre. Lost lines and interleaves cut short do not."""
    for axis in range(2):
        through_centre = np.take(pattern, pattern.shape[1 - axis] // 2, axis=1 - axis)
        rows = np.flatnonzero(through_centre) - len(through_centre) // 2
        gaps = rows[1:][np.diff(rows) > 1]
        if min((gaps <= 0).sum(), (gaps > 0).sum()) >= 2:
            return True
    return False


def _full_centre(pattern: np.ndarray) -> np.ndarray:
    """The block around k = 0 that grows, side by side, for as long as it has every line."""
    box = [[size // 2, size // 2 + 1] for size in pattern.shape]
    growing = True
    while growing:
        growing = False
        for axis, side in itertools.product(range(2), range(2)):
            wider = [list(ends) for ends in box]
            wider[axis][side] += 2 * side - 1
            if 0 <= wider[axis][side] <= pattern.shape[axis] and pattern[slice(*wider[0]), slice(*wider[1])].all():
                box, growing = wider, True
    centre = np.zeros_like(pattern)
    centre[slice(*box[0]), slice(*box[1])] = True
    return centre & pattern


def _check_centre(usable: np.ndarray, pattern: np.ndarray) -> None:
    for axis, (size, least) in enumerate(zip(usable.shape, _LEAST_CENTRE_LINES, strict=True)):
        half = min(least, size // 2) // 2
        through_centre = np.take(usable, usable.shape[1 - axis] // 2, axis=1 - axis)
        if not through_centre[size // 2 - half : size // 2 + max(half, 1)].all():
            raise InputError(
                f"The prescan's {pattern.sum()} lines leave no fully sampled centre of {least} {_NAMES[axis]}s. "
                "Acquire it in full or with reference lines, and check the center of its encodingLimits."
            )
