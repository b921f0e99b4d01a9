"""Collects the lines of a prescan and calibrates from them."""

import logging
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gadgets.calibration import Calibration, Exam
from gadgets.mrd.header import Encoding, Header
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Flag, is_reference
from gadgets.settings import Settings
from gadgets.stages.model.geometry import is_small
from gadgets.stages.model.phase_sign import for_sign
from gadgets.stages.noise import NoiseScans
from gadgets.stages.prescan.echo_counter import EchoCounter
from gadgets.stages.prescan.estimation import Estimation
from gadgets.stages.prescan.images import Transform, channel_power
from gadgets.stages.prescan.lines import Budget, Lines
from gadgets.stages.prescan.reading import read
from gadgets.stages.prescan.stacks import groups_of, spread
from nfsense_core import InputError
from nfsense_core.coils import active_channels_of, believed
from nfsense_core.maps.calibration import Channels, working_bytes

log = logging.getLogger(__name__)

BODY_COIL_CHANNELS = 2
_PROTON_HZ_PER_T = 42.577e6
_HIGHEST_RESONANCE_HZ = 2e9
_LAST_IN_MEASUREMENT = 1 << (ismrmrd.ACQ_LAST_IN_MEASUREMENT - 1)
_WARNINGS = {
    "surplus lines": "%d lines of the prescan lie beyond its encoded matrix and were dropped.",
    "later series": "%d lines of the prescan belong to a later repetition, phase or set, and were not used.",
    "duplicates": "%d lines of the prescan repeat with the same counters, and were averaged.",
    "no centre": "%d lines of the prescan have a center_sample of 0, or none that they keep; the data gave the centre.",
}


def is_prescan(header: Header, first_acquisition: Acquisition) -> bool:
    """Whether a stream that opens with this acquisition is Cartesian and multi-echo."""
    encoding = header.encoding(first_acquisition.head.encoding_space_ref)
    contrasts = encoding.limits.get("contrast")
    echoes = contrasts.count if contrasts else len(header.echo_times_ms)
    set_apart = len(header.encodings) > 1 and first_acquisition.has(Flag.CALIBRATION)
    return echoes > 1 and (
        encoding.trajectory == "cartesian" or (set_apart and _is_cartesian(encoding, first_acquisition))
    )


def _is_cartesian(encoding: Encoding, line: Acquisition) -> bool:
    """Converters of generic sequences write `other`, or nothing, for Cartesian lines too."""
    plain = line.traj.shape[1] == 0 and line.data.shape[1] <= 2 * encoding.encoded.matrix[0]
    return encoding.trajectory == "cartesian" or (encoding.trajectory in ("", "other") and plain)


def _check_cartesian(encoding: Encoding, line: Acquisition) -> None:
    if not _is_cartesian(encoding, line):
        raise InputError(
            f"The prescan is not Cartesian: its trajectory is {encoding.trajectory[:40]!r}. Give a "
            "gradient-echo scan with --prescan, and the spiral or EPI as the scan."
        )


def _resonance_hz(header: Header, settings: Settings) -> float | None:
    """Some writers give a nominal field strength, and others a frequency that is only a placeholder."""
    nominal_hz = _PROTON_HZ_PER_T * (settings.field_strength_t or header.field_strength_t or 0)
    stated_hz = header.resonance_hz or 0
    found_hz = stated_hz if nominal_hz <= 0 or abs(stated_hz / nominal_hz - 1) < 0.1 else nominal_hz
    return found_hz if 0 < found_hz < _HIGHEST_RESONANCE_HZ else None


class _Key(NamedTuple):
    space: int
    channels: int
    reference: bool  # the lines serve only to calibrate


class Prescan:
    def __init__(self, header: Header, settings: Settings, noise: NoiseScans, phase_sign: int) -> None:
        self._header = header
        self._settings = settings
        self._noise = noise
        self._phase_sign = phase_sign
        self._budget = Budget(settings.resources.memory_bytes)
        # Only the end shows which set of lines is the prescan proper.
        self._sets: dict[_Key, Lines] = {}
        self._faults: dict[_Key, InputError] = {}
        self._offered: Counter[_Key] = Counter()
        self._counters: dict[int, EchoCounter] = {}  # by encoding space
        self._ended = False

    def add(self, acquisition: Acquisition) -> None:
        space, channels = acquisition.head.encoding_space_ref, len(acquisition.data)
        key = _Key(space, channels, is_reference(acquisition))
        self._ended = bool(acquisition.head.flags & _LAST_IN_MEASUREMENT)
        self._offered[key] += 1
        if key in self._faults:
            return
        if space not in self._counters:
            self._counters[space] = EchoCounter(self._header, self._header.encoding(space), self._settings)
        acquisition = self._counters[space].renumbered(acquisition)
        if key not in self._sets:
            _check_cartesian(self._header.encoding(space), acquisition)
            self._sets[key] = Lines(self._counters[space].encoding, acquisition, self._settings, self._budget)
        try:
            self._sets[key].add(acquisition)
        except InputError as fault:
            self._faults[key] = fault.with_traceback(None)
            if channels == self._header.receiver_channels and self._sets[key].declared("contrast") > 1:
                raise

    @property
    def complete(self) -> bool:
        """Whether the header's limits show that every line is in. Otherwise only `finish` can tell."""
        wanted = self._header.receiver_channels
        return any(
            # Without a count in the header, two channels may be a body coil's, with the array still to come.
            lines.complete and (lines.coils == wanted if wanted else lines.coils > BODY_COIL_CHANNELS)
            for lines in self._sets.values()
        )

    def finish(self, progress: Callable[[int, int], None] | None = None) -> Calibration:
        """Calibrate, which uses the lines up. `progress` gets the steps done and their total.

        Raises:
            InputError: for a prescan that is incomplete or unusable.
        """
        settings = self._settings
        reading = read(*self._take_lines(), self._header, self._phase_sign, settings)
        lines, times = reading.lines, reading.times_s
        for name, count in (+lines.tally).items():
            log.warning(_WARNINGS[name], count)
        self._tell_of_echo_counter(lines)
        transform = Transform(reading, self._phase_sign, settings)
        encoded = {number: slab.grid for number, slab in lines.slabs.items()} | reading.invalid
        grids = {number: transform.grid(grid) for number, grid in encoded.items()}
        if settings.prescan_slice_spacing_mm:
            grids = spread(grids, settings.prescan_slice_spacing_mm * 1e-3)
        groups = groups_of(grids, lines.slabs)
        # The samples are freed before the maps are smoothed, so each has the whole budget.
        self._budget.check(max(working_bytes(group.grid, lines.coils, len(times)) for group in groups))
        power = channel_power(lines, next(iter(times)))
        data = (line for _, echo in lines.echoes(next(iter(times))) for line in echo.samples[lines.shape[0] // 2])
        covariance = believed(self._noise.covariance(lines.coils), active_channels_of(power), data)
        conjugated = for_sign(covariance, self._phase_sign)
        channels = Channels.of(power, conjugated)
        if not channels.active.all():
            log.warning("Dead channels of the prescan were dropped: %s.", np.flatnonzero(~channels.active).tolist())
        total = 2 * len(lines.slabs) * transform.shape[0]
        estimation = Estimation(
            reading,
            transform,
            channels,
            _resonance_hz(self._header, settings),
            settings,
            lambda done: progress and progress(done, total),
        )
        return Calibration(
            stacks=estimation.stacks(groups),
            noise_covariance=covariance,
            active=channels.active,
            coil_labels=self._header.coil_labels,
            phase_sign=self._phase_sign,
            phase_sign_declared=(settings.phase_sign or self._header.declared_phase_sign) is not None,
            exam=Exam.of(self._header, lines.head, settings),
            echo_times_s=tuple(map(float, times.values())),
            volumetric=lines.volumetric,
            masked=settings.mask is not False,
            mask_grow_mm=settings.mask_grow_mm or 0.0,
            used_fov_unit=is_small(lines.encoding.encoded) or is_small(lines.encoding.recon),
        )

    def _tell_of_echo_counter(self, lines: Lines) -> None:
        counter = self._counters[lines.head.encoding_space_ref]
        if counter.is_guessed:
            log.warning(
                "The prescan has one contrast, but %d echo times and as many values of idx.%s, which was taken to "
                "count its echoes. If it does not, set prescan_echo_counter=contrast.",
                *(counter.times, counter.name),
            )
        elif len(lines.readouts) == 1 < counter.times and lines.tally["later series"]:
            log.warning(
                "The prescan has %d echo times, but one echo. If idx.set, phase or repetition counts its echoes, name "
                "that counter, as in prescan_echo_counter=set.",
                counter.times,
            )

    def _take_lines(self) -> tuple[Lines, Lines | None]:
        """The prescan proper, and its reference lines if it has any."""
        sets, self._sets = self._sets, {}
        if not sets:
            raise InputError("The prescan has no Cartesian lines. Give a gradient-echo scan with --prescan.")

        def rank(key: _Key) -> tuple[bool, ...]:
            """The header's channel count, else an array's; then a multi-echo set; then one that no other completes."""
            return (
                key.channels == self._header.receiver_channels,
                key.channels > BODY_COIL_CHANNELS,
                max(sets[key].declared("contrast"), len(sets[key].readouts)) > 1,
                not key.reference or key._replace(reference=False) not in sets,
            )

        key = max(sets, key=lambda key: (rank(key), self._offered[key]))
        lines = self._checked(key, sets.pop(key))
        references = [
            other
            for other in sorted(sets, key=lambda other: other.space != key.space)
            if other.reference and not key.reference and other.channels == key.channels
            if np.allclose(sets[other].encoding.encoded.fov_mm, lines.encoding.encoded.fov_mm, rtol=0.01)
        ]
        reference = self._checked(references[0], sets.pop(references[0])) if references else None
        for other in sets:
            log.info("Lines with %d channels in encoding space %d were set aside.", other.channels, other.space)
        lines.whole |= self._ended
        return lines, reference

    def _checked(self, key: _Key, lines: Lines) -> Lines:
        if key in self._faults:
            raise self._faults[key]
        if not lines.slabs or lines.tally["surplus lines"] >= self._offered[key] / 2:
            raise InputError(
                f"{lines.tally['surplus lines']} of the prescan's {self._offered[key]} lines lie beyond its encoded "
                f"matrix of {lines.shape[1]}, as when a Pulseq sequence has no labels. Give that with --prescan-seq."
            )
        return lines
