"""How a prescan is to be read: its header's word, put right wherever the data show the truth."""

import logging
from dataclasses import dataclass

import numpy as np

from gadgets.mrd.header import Header
from gadgets.settings import Settings
from gadgets.stages.positions import UNDONE_SHIFTS
from gadgets.stages.prescan.centres import centre_echoes, centre_lines
from gadgets.stages.prescan.directions import misread_echoes
from gadgets.stages.prescan.echo_times import echo_times_s
from gadgets.stages.prescan.excerpt import brightest_slab
from gadgets.stages.prescan.lines import CONVERT_AGAIN, Lines
from gadgets.stages.prescan.oversampling import ReadAxis, read_axis
from gadgets.stages.prescan.sampling import check_centre, check_complete, check_reference, steps_of
from gadgets.stages.prescan.stored_lines import drop_zero_lines, unchop
from gadgets.stages.prescan.unfolding import central_part, merge_reference, unfold
from nfsense_core.errors import InputError
from nfsense_core.grid import Grid

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Reading:
    lines: Lines
    times_s: dict[int, float]  # of each `idx.contrast` in use, earliest first
    usable: np.ndarray  # (partition, line), bool: the places to make images from
    unfolded: bool  # some of those were computed
    read_axis: ReadAxis
    demodulated: bool  # to `position`; else the data are those of a field of view around the isocentre
    invalid: dict[int, Grid]  # the slabs that were taken out, since their samples are not finite

    def offset_m(self, grid: Grid) -> np.ndarray:
        """Where the data show the centre of `grid`, along its axes: (3,)."""
        return _offset_m(grid, self.demodulated)


def read(lines: Lines, reference: Lines | None, header: Header, phase_sign: int, settings: Settings) -> Reading:
    """`reference` holds the lines that serve only to calibrate. Both are changed in place.

    Raises:
        InputError: for a prescan that is incomplete, or that can be read in two ways.
    """
    has_reference = reference is not None
    if reference and merge_reference(lines, reference):
        reference = None
    times = echo_times_s(header, lines, settings)
    contrasts = list(times)
    centre_lines(lines, contrasts[0])
    check_complete(lines, contrasts, has_reference=has_reference)
    drop_zero_lines(lines)
    shared = np.logical_and.reduce([lines.pattern(contrast) for contrast in contrasts])
    usable: np.ndarray | None = shared
    undersampled = max(*steps_of(lines.pattern()), *steps_of(shared)) > 1
    if not undersampled:
        check_centre(shared, shared)
        reference = None
    if reference:
        check_reference(reference, lines)
        drop_zero_lines(reference)
        _centre_reference(reference)
    invalid = _drop_invalid_slabs([lines, reference] if reference else [lines])

    slab = brightest_slab(lines, contrasts[0]) or next(iter(lines.slabs.values()))
    for contrast in misread_echoes(lines, slab, contrasts, settings):
        for part in (lines, reference):
            if part and contrast in part.readouts:
                part.flip(contrast)
    centre_echoes(lines, slab, contrasts)
    if undersampled:
        usable = unfold(lines, reference, slab, contrasts)
    demodulated = _is_demodulated(header, settings)
    axis = read_axis(lines, slab, contrasts[0], phase_sign * _offset_m(slab.grid, demodulated)[2], settings)
    unfolded = undersampled and usable is not None
    if usable is None:
        if reference:
            reference.slabs = {number: reference.slabs[number] for number in lines.slabs}
            lines, times = reference, {one: times[one] for one in times if one in reference.readouts}
            times = times or {min(reference.readouts): 0.0}
        usable, contrasts = central_part(lines, list(times))
        times = {contrast: times[contrast] for contrast in contrasts}
    if brightest := brightest_slab(lines, next(iter(times))):
        turns = phase_sign * _offset_m(brightest.grid, demodulated) / brightest.grid.fov_m
        unchop(lines, brightest, next(iter(times)), usable, turns[:2], settings)
    return Reading(lines, times, usable, unfolded, axis, demodulated, invalid)


def _is_demodulated(header: Header, settings: Settings) -> bool:
    if settings.prescan_demodulated is not None:
        return settings.prescan_demodulated
    return header.parameters.texts.get(UNDONE_SHIFTS, "").lower() not in ("1", "1.0", "true")


def _offset_m(grid: Grid, demodulated: bool) -> np.ndarray:
    return np.zeros(3) if demodulated else np.array(grid.axes) @ grid.centre_m


def _centre_reference(reference: Lines) -> None:
    """A separate reference scan is symmetric, but may count its lines from 0."""
    for axis, places in enumerate(np.nonzero(reference.pattern())):
        first, last, declared = places.min(), places.max(), reference.axes[axis].centre
        middle = (first + last + 1) // 2
        reference.recentre(axis, int(declared if abs(declared - middle) <= (last - first) / 4 else middle))


def _drop_invalid_slabs(parts: list[Lines]) -> dict[int, Grid]:
    """Take the slices or slabs out of the first part that have samples which are not finite in any."""
    slabs = parts[0].slabs
    invalid = [
        number
        for number in sorted(slabs)
        if not all(
            np.isfinite(plane.view(np.float32)).all()
            for part in parts
            for echo in part.slabs[number].echoes.values()
            for plane in echo.samples
        )
    ]
    if len(invalid) == len(slabs):
        raise InputError(f"The prescan has samples that are not finite. {CONVERT_AGAIN}")
    if invalid:
        log.warning("Slices %s of the prescan have samples that are not finite, and give no maps.", invalid)
    return {number: slabs.pop(number).grid for number in invalid}
