"""How a prescan is to be read: its header's word, put right wherever the data show the truth."""

import logging
from dataclasses import dataclass

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.messages import Flag
from gadgets.settings import Settings
from gadgets.stages.positions import UNDONE_SHIFTS
from gadgets.stages.prescan.excerpt import brightest_slab, centre_echoes, centre_lines, misread_echoes
from gadgets.stages.prescan.lines import CONVERT_AGAIN, Lines
from gadgets.stages.prescan.oversampling import ReadAxis, read_axis
from gadgets.stages.prescan.sampling import check_centre, check_complete, check_reference, steps_of
from gadgets.stages.prescan.stored_lines import drop_zero_lines, unchop
from gadgets.stages.prescan.unfolding import central_part, merge_reference, unfold
from nfsense_core import Grid, InputError

log = logging.getLogger(__name__)

_LAST_ECHO_MS = (0.2, 500.0)  # below this range the header has seconds, and above it microseconds
_LAST_ECHO_SET_MS = (0.05, 1000.0)  # the setting is trusted further
_REMEDY = "Set echo_times_ms to one time for each echo, in ms."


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


def echo_times_s(header: Header, lines: Lines, settings: Settings) -> dict[int, float]:
    """The time of each `idx.contrast` that the prescan must have, earliest first."""
    given = settings.echo_times_ms or header.echo_times_ms
    source = "The setting echo_times_ms" if settings.echo_times_ms else "The prescan's sequenceParameters/TE"
    quoted = f"{source} is {', '.join(f'{time:g}' for time in given[:32]) or 'missing'}"
    contrasts = _contrasts(lines, sum(time > 0 for time in given))
    if len(contrasts) == 1:
        _check_one_echo(lines, settings)
        return {contrasts[0]: 0.0}
    if len(given) == len(contrasts):
        times = np.array(given)
    elif len(given) > contrasts[-1] and not settings.echo_times_ms:
        times = np.array(given)[contrasts]  # converters list unused times, or those of the scan as well
        if (np.diff(times) < 0).any():
            raise InputError(f"{quoted}, and it is unclear which are its {len(contrasts)} echoes'. {_REMEDY}")
        if len(header.encodings) > 1 and np.count_nonzero(given) > len(contrasts):
            log.warning("%s. Its echoes were taken as %s ms; if not, set echo_times_ms.", quoted, times.tolist())
    else:
        fewer = " If fewer were acquired, set prescan_complete=true." * (len(lines.readouts) < len(contrasts))
        raise InputError(f"{quoted}, but the prescan has {len(contrasts)} echoes. {_REMEDY}{fewer}")
    if len(np.unique(times)) < len(times) or times.min() < 0:
        raise InputError(f"{quoted}; echo times must differ and cannot be negative. {_REMEDY}")
    earliest, latest = _LAST_ECHO_SET_MS if settings.echo_times_ms else _LAST_ECHO_MS
    if not earliest <= times.max() <= latest:
        unit = "seconds" if times.max() < earliest else "microseconds"
        raise InputError(f"{quoted}, which looks like {unit}, not ms. {_REMEDY}")
    return {contrasts[index]: float(times[index]) * 1e-3 for index in np.argsort(times)}


def _check_one_echo(lines: Lines, settings: Settings) -> None:
    """Without a second echo, nothing else shows that the lines are not those of a gradient-echo scan."""
    alternates = any(0 < readout.reversed_fraction < 1 for readout in lines.readouts.values())
    if settings.role != "calibration" and not lines.head.flags & Flag.CALIBRATION.value:
        raise InputError(
            "The header lists several echo times, but the data have one echo. Set role=scan to reconstruct them, or "
            "role=calibration to make maps without B0 from them."
        )
    if "epi" in lines.encoding.identifier.lower() or alternates:
        raise InputError(
            "The prescan has one echo and is read like an EPI. Give a gradient-echo scan with --prescan, and the EPI "
            "as the scan."
        )
    if len(settings.echo_times_ms or ()) > 1:
        raise InputError(
            "The setting echo_times_ms has several times, but idx.contrast gives the prescan one echo. Leave the "
            "setting out, or give the sequence of a Pulseq prescan with --prescan-seq."
        )


def _contrasts(lines: Lines, listed_times: int) -> list[int]:
    """Those that arrived and those that the header promises: by its limits, or else by its list of times."""
    seen = set(lines.readouts)
    limit = lines.encoding.limits.get("contrast")
    # Some writers put the count into a limit's maximum.
    if lines.whole or (limit and limit.maximum == len(seen) == listed_times > 1 and 0 in seen):
        return sorted(seen)
    if limit:
        return sorted(seen | set(range(limit.minimum, limit.minimum + lines.declared("contrast"))))
    if len(seen) == 1 or lines.closed:
        return sorted(seen)
    return sorted(seen | set(range(min(seen), min(seen) + listed_times)))
