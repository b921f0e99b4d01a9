"""The centre of k-space: the header's, unless the signal clearly peaks elsewhere.

A small error only adds a phase ramp that all coils and echoes share. A large one cuts and tapers the wrong samples.
"""

import logging

import numpy as np

from gadgets.stages.prescan.excerpt import brightest_slab, central_lines
from gadgets.stages.prescan.lines import Lines, Slab

log = logging.getLogger(__name__)

_FAR_FROM_CENTRE = 4  # samples or lines; a field gradient or the coils' phase can move the peak by less
_CLEAR_PEAK = 1.3  # over the magnitude at the declared centre


def centre_lines(lines: Lines, contrast: int) -> None:
    """Bring k = 0 to the middle partition and line."""
    centres = [axis.centre for axis in lines.axes]
    if slab := brightest_slab(lines, contrast):
        echo = slab.echoes[contrast]
        sizes = np.array([abs(plane).sum(axis=(1, 2), dtype=float) for plane in echo.samples])
        sizes /= np.maximum(echo.counts, 1)
        for axis, name in enumerate(("partitions", "lines")):
            centres[axis] += _offset(sizes.max(axis=1 - axis), centres[axis], name)
    for axis, row in enumerate(centres):
        lines.recentre(axis, row)


def centre_echoes(lines: Lines, slab: Slab, contrasts: list[int]) -> None:
    """Echoes that are read alike move together, since a shift between them is a gradient of the field."""
    kinds: dict[tuple[bool, int, int], list[int]] = {}
    for contrast in contrasts:
        readout = lines.readouts[contrast]
        kinds.setdefault((readout.is_reversed, readout.width, readout.centre), []).append(contrast)
    excerpts = central_lines(slab, [alike[0] for alike in kinds.values()])
    offsets = [
        _offset(abs(excerpt).sum(axis=(0, 1, 2), dtype=float), centre, "samples")
        for (_, _, centre), excerpt in zip(kinds, excerpts, strict=True)
    ]
    for alike, offset in zip(kinds.values(), offsets, strict=True):
        for readout in (lines.readouts[contrast] for contrast in alike):
            readout.centre += offset
            readout.moved = any(offsets) and contrasts[0] not in alike


def _offset(sizes: np.ndarray, centre: int, unit: str) -> int:
    """From the declared `centre` to the peak of the magnitudes `sizes`, or 0. An edge of the data is no peak."""
    peak = int(sizes.argmax())
    offset, declared = peak - centre, sizes[max(centre - 1, 0) : centre + 2].max(initial=0)
    inside = sizes[:peak].any() and sizes[peak + 1 :].any()
    if not (inside and abs(offset) > _FAR_FROM_CENTRE and sizes[peak] > _CLEAR_PEAK * declared):
        return 0
    log.warning(
        "The prescan's echo peaks %+d %s from the declared centre of k-space, so the peak was taken as the centre.",
        offset,
        unit,
    )
    return offset
