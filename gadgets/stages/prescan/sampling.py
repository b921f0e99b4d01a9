"""Which lines a prescan has: whether that is all of them, and where its centre is fully sampled."""

import itertools

import numpy as np
from scipy import ndimage

from gadgets.stages.prescan.lines import Lines
from nfsense_core import InputError

_LEAST_CENTRE_LINES = (4, 8)  # partitions, lines
_NAMES = ("partition", "line")


def check_complete(lines: Lines, contrasts: list[int], *, has_reference: bool) -> None:
    """Refuse a stream that was cut short or has lost lines."""
    if len(lines.slabs) < lines.declared("slice") and not lines.whole:
        raise _short_of_limits(f"it has {len(lines.slabs)} of {lines.declared('slice')} slices")
    patterns = {contrast: lines.pattern(contrast) for contrast in contrasts}
    pattern = lines.pattern()
    steps = steps_of(pattern)
    accelerated = has_reference or max(lines.encoding.acceleration) > 1 or _has_gaps_on_both_sides(pattern)
    # Reference lines may belong to one echo only, and have fewer averages.
    spared = full_centre(pattern) & (max(steps) > 1)
    for contrast, own in patterns.items():
        is_regular = own.any() and np.less_equal(steps_of(own), steps).all()
        check_echo(lines, contrast, own | (pattern & ~spared) if is_regular else pattern)
    if lines.whole:
        return
    if max(steps) == 1 and not has_reference:
        _check_averages(lines, pattern)
    box = pattern[np.ix_(*bounds_of(pattern))]
    elliptical = lines.volumetric and not box[np.ix_((0, -1), (0, -1))].any()
    for axis, step in enumerate(steps):
        _check_ends(lines, pattern, axis, step, elliptical)
    ragged = max(steps) == 1 and not (elliptical or box.all())
    if ragged or (lines.volumetric and not _is_symmetric(pattern, steps)):
        raise _short_of_limits("its last lines are missing")
    if max(steps) > 1 and not accelerated:
        raise _short_of_limits("lines are missing between others")


def check_reference(reference: Lines, lines: Lines) -> None:
    """Every slice needs the same separate reference lines."""
    for number in sorted(lines.slabs.keys() - reference.slabs.keys())[:1]:
        raise _incomplete(f"slice {number} has no reference lines")
    for contrast in reference.readouts:
        check_echo(reference, contrast, reference.pattern(contrast), "reference lines")


def check_echo(lines: Lines, contrast: int, pattern: np.ndarray, what: str = "lines") -> None:
    for number, slab in lines.slabs.items():
        found = np.count_nonzero(slab.echoes[contrast].counts[pattern]) if contrast in slab.echoes else 0
        if found < pattern.sum():
            refusal = _incomplete if contrast in lines.readouts else _short_of_limits
            raise refusal(f"echo {contrast} of slice {number} has {found} of {pattern.sum()} {what}")


def steps_of(pattern: np.ndarray) -> list[int]:
    """The widest step from one acquired partition to the next, and from one line to the next."""
    return [_step(pattern, axis) for axis in range(2)]


def _incomplete(reason: str, remedy: str = "") -> InputError:
    return InputError(f"The prescan is incomplete: {reason}. Send it again, or convert all of its raw data{remedy}.")


def _short_of_limits(reason: str) -> InputError:
    return _incomplete(reason, "; if it is whole and its encodingLimits are wrong, set prescan_complete=true")


def _check_averages(lines: Lines, pattern: np.ndarray) -> None:
    """Fewer than the limits promise do no harm, but a stream that stops amid one was cut short."""
    counts = np.array([echo.counts[pattern] for _, echo in lines.echoes()])
    averages = min(lines.declared("average"), counts.max())
    if counts.min() < averages:
        raise _short_of_limits(f"it has {(counts >= averages).sum()} of {counts.size} lines in all {averages} averages")


def _step(pattern: np.ndarray, axis: int) -> int:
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
        raise _short_of_limits(f"it has {len(rows)} of {len(promised)} {_NAMES[axis]}s")


def bounds_of(pattern: np.ndarray) -> list[np.ndarray]:
    """The rows, and the columns, from the first acquired to the last."""
    return [np.arange(places.min(), places.max() + 1) for places in np.nonzero(pattern)]


def _is_symmetric(pattern: np.ndarray, steps: list[int]) -> bool:
    """Whether each line has its opposite, as in an ellipse and unlike in a volume that was cut short."""
    near = ndimage.maximum_filter(pattern, [2 * step - 1 for step in steps])
    places, bounds = np.argwhere(pattern), bounds_of(pattern)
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


def full_centre(pattern: np.ndarray) -> np.ndarray:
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


def check_centre(usable: np.ndarray, pattern: np.ndarray) -> None:
    for axis, (size, least) in enumerate(zip(usable.shape, _LEAST_CENTRE_LINES, strict=True)):
        half = min(least, size // 2) // 2
        through_centre = np.take(usable, usable.shape[1 - axis] // 2, axis=1 - axis)
        if not through_centre[size // 2 - half : size // 2 + max(half, 1)].all():
            raise InputError(
                f"The prescan's {pattern.sum()} lines leave no fully sampled centre of {least} {_NAMES[axis]}s. "
                "Convert it with its reference lines (flags 20 and 21), or give a fully sampled scan with --prescan."
            )
