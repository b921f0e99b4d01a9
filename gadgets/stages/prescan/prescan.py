"""Collects the lines of a prescan and calibrates from them."""

import logging
from collections import Counter
from collections.abc import Callable

import numpy as np

from gadgets.calibration import Calibration, Exam
from gadgets.mrd.header import Encoding, Header
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.settings import Settings
from gadgets.stages.noise import NoiseScans
from gadgets.stages.prescan.echo_times import echo_times_s
from gadgets.stages.prescan.estimation import Estimation
from gadgets.stages.prescan.images import Transform, channel_power, drop_spoilt_slabs
from gadgets.stages.prescan.lines import Budget, Lines
from gadgets.stages.prescan.sampling import usable_lines
from gadgets.stages.prescan.stacks import groups_of
from nfsense_core.errors import InputError
from nfsense_core.maps.workflow import Channels, working_bytes

log = logging.getLogger(__name__)

BODY_COIL_CHANNELS = 2
_WARNINGS = {
    "surplus lines": "%d lines of the prescan lie beyond its encoded matrix and were dropped.",
    "later series": "%d lines of the prescan belong to a later repetition, phase or set, and were not used.",
    "duplicates": "%d lines of the prescan repeat with the same counters, and were averaged.",
    "no centre": "%d lines of the prescan have a center_sample of 0; their middle sample was taken as the centre.",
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
            f"The prescan is not Cartesian: its trajectory is {encoding.trajectory[:40]!r}. Give a multi-echo "
            "gradient-echo scan as the prescan, and the spiral or EPI as the scan."
        )


class Prescan:
    def __init__(self, header: Header, settings: Settings, noise: NoiseScans, phase_sign: int) -> None:
        self._header = header
        self._settings = settings
        self._noise = noise
        self._phase_sign = phase_sign
        self._budget = Budget(settings.resources.memory_bytes)
        # By encoding space and channel count. Only the end shows which of them is the prescan proper.
        self._sets: dict[tuple[int, int], Lines] = {}
        self._faults: dict[tuple[int, int], InputError] = {}
        self._offered: Counter[tuple[int, int]] = Counter()

    def add(self, acquisition: Acquisition) -> None:
        key = space, channels = acquisition.head.encoding_space_ref, len(acquisition.data)
        self._offered[key] += 1
        if key in self._faults:
            return
        if key not in self._sets:
            _check_cartesian(self._header.encoding(space), acquisition)
            self._sets[key] = Lines(self._header.encoding(space), acquisition, self._settings, self._budget)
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
        lines, settings = self._take_lines(), self._settings
        times = echo_times_s(self._header, lines, settings)
        transform = Transform(lines, usable_lines(lines, list(times)), self._phase_sign, settings)
        grids = {number: transform.grid(slab) for number, slab in lines.slabs.items()}
        drop_spoilt_slabs(lines)
        groups = groups_of(grids, lines.slabs)
        # The samples are freed before the maps are smoothed, so each has the whole budget.
        self._budget.check(max(working_bytes(group.grid, lines.coils, len(times)) for group in groups))
        covariance = self._noise.covariance(lines.coils)
        conjugated = covariance.conj() if covariance is not None and self._phase_sign < 0 else covariance
        channels = Channels.of(channel_power(lines, next(iter(times))), conjugated)
        if not channels.live.all():
            log.warning("Dead channels of the prescan were dropped: %s.", np.flatnonzero(~channels.live).tolist())
        if len(times) == 1:
            log.warning(
                "The prescan has one echo, so its B0 map is zero and off-resonance is not corrected. "
                "Acquire two or more echoes, or give a map with --b0."
            )
        total = 2 * len(lines.slabs) * transform.shape[0]
        estimation = Estimation(
            lines, times, transform, channels, settings, lambda done: progress and progress(done, total)
        )
        return Calibration(
            stacks=estimation.stacks(groups),
            noise_covariance=covariance,
            live=channels.live,
            coil_labels=self._header.coil_labels,
            phase_sign=self._phase_sign,
            phase_sign_declared=(settings.phase_sign or self._header.declared_phase_sign) is not None,
            exam=Exam.of(self._header, lines.head, settings),
            volumetric=lines.volumetric,
            masked=settings.mask is not False,
            mask_grow_mm=settings.mask_grow_mm or 0.0,
        )

    def _take_lines(self) -> Lines:
        """The set with the header's channel count, else an array's; then a multi-echo one; then the largest."""
        sets, self._sets = self._sets, {}
        if not sets:
            raise InputError("The prescan has no Cartesian lines. Give a multi-echo gradient-echo scan.")

        def rank(key: tuple[int, int]) -> tuple[bool, bool, bool, int]:
            echoes = [sets[key].declared("contrast"), *(len(slab.echoes) for slab in sets[key].slabs.values())]
            return (
                key[1] == self._header.receiver_channels,
                key[1] > BODY_COIL_CHANNELS,
                max(echoes) > 1,
                self._offered[key],
            )

        key = max(sets, key=rank)
        if key in self._faults:
            raise self._faults[key]
        lines = sets.pop(key)
        for space, channels in sets:
            log.info("Lines with %d channels in encoding space %d were set aside.", channels, space)
        if not lines.slabs:
            raise InputError("Every line of the prescan lies beyond its matrix. Correct its encodingLimits' center.")
        if lines.tally["surplus lines"] >= self._offered[key] / 2:
            raise InputError(
                f"{lines.tally['surplus lines']} of the prescan's {self._offered[key]} lines lie beyond its encoded "
                f"matrix of {lines.shape[1]}, as when a Pulseq sequence has no labels. Give that with --prescan-seq."
            )
        for name, count in lines.tally.items():
            log.warning(_WARNINGS[name], count)
        return lines
