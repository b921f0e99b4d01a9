"""An undersampled prescan and its reference lines, which may be part of it or a scan of their own."""

import functools
import logging

import numpy as np

from gadgets.stages.prescan.lines import Lines, Slab
from gadgets.stages.prescan.sampling import bounds_of, check_centre, full_centre, steps_of
from nfsense_core.maps.grappa import Kernel, missing_lines

log = logging.getLogger(__name__)

_MOST_KERNELS = 100  # more mean irregular sampling
_WIDEST_STEP = 12  # lines or partitions
_MOST_COILS = 128  # the fit's memory grows with their square
_MOST_RESIDUAL, _MOST_RESIDUAL_FOR_B0 = 0.25, 0.7  # where the centre alone would give a B0 map, and where it would not
_COIL_FRACTION = 0.9  # coils that the acceleration needs at least, over its factor


def merge_reference(lines: Lines, reference: Lines) -> bool:
    """Move reference lines into the gaps of `lines`, if they are integrated: that is, if they fit only there."""
    pattern, extra = lines.pattern(), reference.pattern()
    rows, extra_rows = bounds_of(pattern)[1], bounds_of(extra)[1]
    if (
        reference.encoding is not lines.encoding
        or (pattern & extra).any()
        or not (rows[0] <= extra_rows[len(extra_rows) // 2] <= rows[-1])
    ):
        return False
    for number, slab in lines.slabs.items():
        more = reference.slabs[number].echoes if number in reference.slabs else {}
        for contrast in slab.echoes.keys() & more.keys():
            echo, added, readout = slab.echoes[contrast], more.pop(contrast), reference.readouts[contrast]
            target, source = lines.readouts[contrast].fit(readout.centre, readout.columns)
            echo.samples[extra, :, target] = added.samples[extra, :, source]
            echo.counts += added.counts
    return True


def unfold(lines: Lines, reference: Lines | None, brightest: Slab, contrasts: list[int]) -> np.ndarray | None:
    """Fill the gaps of every echo, and return the places (partition, line) that all then have; None if that fails.

    Raises:
        InputError: if there is no fully sampled centre.
    """
    source = reference or lines
    contrast, block = _reference_block(source, contrasts)
    patterns = {number: lines.pattern(number) for number in contrasts}
    sparsest = min(patterns.values(), key=np.count_nonzero)
    steps = steps_of(sparsest)
    if max(steps) > _WIDEST_STEP or lines.coils > _MOST_COILS:
        return None
    distinct = {pattern.tobytes(): pattern for pattern in patterns.values()}
    gaps = {key: missing_lines(pattern, steps) for key, pattern in distinct.items()}
    groups = gaps[sparsest.tobytes()]
    acceleration = 1 + sum(map(len, groups.values())) / sparsest.sum()
    if not 0 < len(groups) <= _MOST_KERNELS or lines.coils < max(2, _COIL_FRACTION * acceleration):
        return None
    echoes = sum(source.pattern(each)[block].all() for each in contrasts)
    most_residual = _MOST_RESIDUAL if echoes > 1 or len(contrasts) == 1 else _MOST_RESIDUAL_FOR_B0
    columns = source.readouts[contrast].columns
    for number, slab in sorted(lines.slabs.items(), key=lambda item: item[1] is not brightest):
        echo = source.slabs[number].echoes[contrast]
        means = echo.samples[block] / echo.counts[block][..., None, None].astype(np.float32)
        kernel = functools.cache(functools.partial(Kernel, means[..., columns.start : columns.stop]))
        if slab is brightest:
            misfits = [kernel(offsets).misfit for offsets in groups]
            if np.average(misfits, weights=[len(places) for places in groups.values()]) > most_residual:
                return None
        for each, pattern in patterns.items():
            echo = slab.echoes[each]
            echo.samples /= np.maximum(echo.counts, 1)[..., None, None].astype(np.float32)
            echo.counts[:] = pattern
            for offsets, places in gaps[pattern.tobytes()].items():
                kernel(offsets).fill(echo.samples, places)
                echo.counts[tuple(np.transpose(places))] = 1
    log.warning("The prescan is undersampled. Its missing lines were computed from the reference lines, by GRAPPA.")
    return np.logical_and.reduce([lines.pattern(number) for number in contrasts])


def central_part(lines: Lines, contrasts: list[int]) -> tuple[np.ndarray, list[int]]:
    """The fully sampled centre (partition, line), and those of the `contrasts` that have it."""
    pattern = lines.pattern()
    centre = full_centre(pattern)
    check_centre(centre, pattern)
    log.warning(
        "The prescan is undersampled, and its coils cannot unfold it. Its maps come from the %d fully sampled central "
        "lines of %d, and are coarse.",
        centre.sum(),
        pattern.size,
    )
    return centre, [contrast for contrast in contrasts if lines.pattern(contrast)[centre].all()]


def _reference_block(lines: Lines, contrasts: list[int]) -> tuple[int, tuple[slice, ...]]:
    """The earliest echo with the most reference lines, and their partitions and lines."""
    centres = {contrast: full_centre(lines.pattern(contrast)) for contrast in contrasts if contrast in lines.readouts}
    centres = centres or {contrast: full_centre(lines.pattern(contrast)) for contrast in lines.readouts}
    contrast = max(centres, key=lambda contrast: centres[contrast].sum())
    check_centre(centres[contrast], lines.pattern(contrast))
    return contrast, tuple(slice(bound[0], bound[-1] + 1) for bound in bounds_of(centres[contrast]))
