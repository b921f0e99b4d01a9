"""A Skope scan, as the channels and header parameters of one kind of field waveform."""

import logging
import re
from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np

from gadgets.camera.files import DATA_SUFFIXES, Description, Table, is_sync_scan, scan_files
from gadgets.mrd import limits
from gadgets.mrd.files import open_input
from nfsense_core import InputError
from nfsense_core.fields.basis import ALL_TERMS, HARMONICS, LINEAR, PROTON_HZ_PER_T, concomitant_terms
from nfsense_core.fields.probes import Probes

log = logging.getLogger(__name__)

_PROCESSING = "scanDef.processingParameters"
_SYNC_DYNAMICS = "scanDef.sequenceParameters.nrSyncDynamics"
_USUAL_BASIS = re.compile(r"\d*|(?!.*asymmetric).*(spherical|solid).?harmonic.*", re.IGNORECASE)
_TROUBLES = ("streamingTimeouts", "inconsistentTriggers", "acquisitionError")
_QUIET_SAMPLES = 20  # at the start of a recording, before any gradient
_CLEARLY = 2.0
_FLAGGED_SINCE = 2023
_FLAGGED = np.dtype([("flags", "u1"), ("time_s", ">f8")])
_BLANK_TIME = "scanDef.sequenceParameters.interleaveTR"


WaveformParameters = dict[str, int | float | str]


class CameraScan(ABC):
    waveform_name: str

    def __init__(self, description: Description, files: dict[str, Path], suffix: str) -> None:
        block = f"scanDef.data.{'k' if suffix == '.kspha' else suffix[1:]}"
        self.description = description
        # The kinds of data share one clock and one set of probes, so a description may give those only once.
        dt, delay = (description.first(f"{block}.{name}", f"scanDef.data.k.{name}") for name in ("dt", "delay"))
        self.step_s = description.number(dt, 1e-9, 1e-2)
        self.delay_s = description.number(delay, -1, 100)  # from the trigger to the first sample
        self.stored = self._stored(block)
        if not self.stored.any():
            raise description.wrong(f"{block}.channels", "true for the channels that are stored")
        self.table = Table(files[suffix], description.count(f"{block}.nrInterleaveSamples", 2), int(self.stored.sum()))
        self.recordings = self.table.count_recordings(description)
        self.triggers = recorded_triggers(files.get(".trig"), description, self.recordings)
        self.sync_dynamics = description.count(_SYNC_DYNAMICS) if description.has(_SYNC_DYNAMICS) else 0
        self.field_t = description.number(f"{_PROCESSING}.B0", 0, 100) if description.has(f"{_PROCESSING}.B0") else 0.0

    @property
    def end_s(self) -> float:
        """The time of a recording's last sample, from its trigger."""
        return self.delay_s + (self.table.samples - 1) * self.step_s

    def _stored(self, block: str) -> np.ndarray:
        """Which of the camera's channels the file holds."""
        return self.description.flags(f"{block}.channels")

    @abstractmethod
    def parameters(self) -> WaveformParameters:
        """What the header must say of the channels."""

    @abstractmethod
    def read(self, recording: int, samples: int) -> np.ndarray:
        """The first `samples` of a recording: (channels, samples)."""


class TermScan(CameraScan):
    waveform_name = "field_terms"

    def __init__(self, description: Description, files: dict[str, Path], suffix: str) -> None:
        super().__init__(description, files, suffix)
        basis = description.text(f"{_PROCESSING}.basisID")
        if not _USUAL_BASIS.fullmatch(basis) or self.stored[HARMONICS:].any():
            raise InputError(
                f"The terms of {self.table.path} are in the basis {basis!r}, not in harmonics up to the third order "
                "with a symmetric coil's concomitant terms. Name the .raw or .phase."
            )
        if basis.isdecimal():
            log.warning("%s gives its basis as the number %s; taking it for harmonics.", description.path, basis)
        self.terms = np.flatnonzero(self.stored).tolist()
        self._concomitant: Table | None = None
        corrected = description.flag("scanDef.processingTasks.trajectory.kConcomitantCorrection")
        if corrected is False:
            return  # the harmonics hold the concomitant phase too, which would count twice
        if ".kcoco" in files:
            self._concomitant = Table(files[".kcoco"], self.table.samples, ALL_TERMS - HARMONICS)
            if (count := self._concomitant.count_recordings(description)) != self.recordings:
                raise InputError(
                    f"{files['.kcoco']} holds {count} recordings, but the .kspha holds {self.recordings}. "
                    "Copy the scan's files from the camera again."
                )
        elif self.field_t and self.terms[:4] == [0, 1, 2, 3]:
            log.warning("%s has no .kcoco beside it; computing the concomitant terms from it.", self.table.path)
        else:
            raise InputError(f"{self.table.path} has no .kcoco beside it. Copy all the scan's files from the camera.")
        self.terms += range(HARMONICS, ALL_TERMS)

    def parameters(self) -> WaveformParameters:
        return {"kBasisMask": ",".join(str(int(term in self.terms)) for term in range(ALL_TERMS))}

    def read(self, recording: int, samples: int) -> np.ndarray:
        harmonics = self.table.read(recording, samples)
        if self._concomitant:
            return np.vstack([harmonics, self._concomitant.read(recording, samples)])
        if len(self.terms) > len(harmonics):
            return np.vstack([harmonics, concomitant_terms(harmonics[LINEAR], self.step_s, self.field_t)])
        return harmonics


class ProbeScan(CameraScan):
    def __init__(self, description: Description, files: dict[str, Path], suffix: str) -> None:
        super().__init__(description, files, suffix)
        used = self.stored.copy()
        for name in (f"{_PROCESSING}.kInChannels", f"{_PROCESSING}.offresonanceAndPositionChannels"):
            if description.has(name):
                used &= self._by_channel(name, description.flags(name))
        positions, offsets = (
            self._by_channel(name, description.array(name))[used]
            for name in (f"{_PROCESSING}.positions", f"{_PROCESSING}.fieldOffsets")
        )
        if positions.shape[1:] != (3,) or not 0 < np.abs(positions).max(initial=0) < 1:
            raise description.wrong(f"{_PROCESSING}.positions", "x, y and z of each calibrated probe, in metres")
        if offsets.ndim != 1 or not np.abs(offsets).max() < 1:
            raise description.wrong(f"{_PROCESSING}.fieldOffsets", "the offset of each calibrated probe, in T")
        if description.has(f"{_PROCESSING}.gammas.mrSystem"):
            description.number(f"{_PROCESSING}.gammas.mrSystem", 0.99 * PROTON_HZ_PER_T, 1.01 * PROTON_HZ_PER_T)
        self.probes = Probes(positions, offsets, description.number(f"{_PROCESSING}.gammas.probes", 1e6, 1e8))
        self._used = used[self.stored]  # of the stored channels
        if not used.all():
            log.info("Probes 1 to %d are the camera's channels %s.", used.sum(), (np.flatnonzero(used) + 1).tolist())

    def parameters(self) -> WaveformParameters:
        positions = _listed(self.probes.positions_m)
        return {"probeGamma_Hz_per_T": self.probes.gamma_hz_per_t, "probePositions_m": positions}

    def _stored(self, block: str) -> np.ndarray:
        name = self.description.first(f"{block}.channels", "scanDef.data.phase.channels")
        if self.description.has(name):
            return self.description.flags(name)
        return np.ones(len(self.description.array(f"{_PROCESSING}.positions")), bool)  # the file's size must confirm it

    def _by_channel(self, name: str, values: np.ndarray) -> np.ndarray:
        if len(values) != len(self.stored):
            raise self.description.wrong(name, f"a list with an entry for each of the {len(self.stored)} channels")
        return values


class SignalScan(ProbeScan):
    waveform_name = "probe_signals"

    def parameters(self) -> WaveformParameters:
        return super().parameters() | {"probeOffsets_T": _listed(self.probes.offsets_t)}

    def read(self, recording: int, samples: int) -> np.ndarray:
        """In the file's own counts: no step of the fit depends on their scale."""
        return self.table.read(recording, samples, ">i4")[np.repeat(self._used, 2)]


class PhaseScan(ProbeScan):
    waveform_name = "probe_phases"

    def __init__(self, description: Description, files: dict[str, Path], suffix: str) -> None:
        super().__init__(description, files, suffix)
        self._holds_offsets = self._offsets_show()

    def read(self, recording: int, samples: int) -> np.ndarray:
        """Without the offsets, whose thousands of radians would cost the waveform's float32 its precision."""
        phases = self.table.read(recording, samples)[self._used]
        phases = phases - phases[:, :1]
        return phases - self.probes.offset_phases(samples, self.step_s) if self._holds_offsets else phases

    def _offsets_show(self) -> bool:
        """Whether the offsets are still in the phases: as the quiet start shows it, else as the description says."""
        samples = min(_QUIET_SAMPLES, self.table.samples)
        phases = self.table.read(self.recordings - 1, samples)[self._used]
        # Slopes over all these samples, since the offsets gain little more than the noise between two of them.
        centred = np.arange(samples) - (samples - 1) / 2
        gained, expected = phases @ centred, self.probes.offset_phases(samples, self.step_s) @ centred
        left, removed = np.median(np.abs(gained - expected)), np.median(np.abs(gained))
        if min(left, removed) < max(left, removed) / _CLEARLY:
            return bool(left < removed)
        return not self.description.flag("scanDef.processingTasks.phase.PhaseOffresonanceCorrection")


def open_camera(path: Path, number: int | None = None) -> CameraScan:
    """Check a scan's files against each other. `number` picks among the scans of a folder."""
    files = scan_files(path, number)
    description = Description(files[".scan"])
    suffix = next((suffix for suffix in DATA_SUFFIXES if suffix in files), None)
    if suffix is None:
        remedy = "Name the scan without _sync." if is_sync_scan(files[".scan"]) else "Copy all the scan's files."
        raise InputError(f"{files['.scan']} has no .kspha, .raw or .phase of the same name beside it. {remedy}")
    for trouble in _TROUBLES:
        if description.flag(f"acquisitionResults.status.{trouble}"):
            log.warning("The camera reports %s in %s; its recordings may be faulty.", trouble, files[".scan"])
    kinds: dict[str, type[TermScan | SignalScan | PhaseScan]]
    kinds = {".kspha": TermScan, ".raw": SignalScan, ".phase": PhaseScan}
    return kinds[suffix](description, files, suffix)


def _listed(values: np.ndarray) -> str:
    return ",".join(map(repr, values.ravel().tolist()))


_MONITORED, _EXTERNAL = 1, 2


def recorded_triggers(path: Path | None, description: Description, recordings: int) -> np.ndarray:
    """A flag for each trigger. Without a `.trig` file that agrees with the recordings, each counts as one trigger."""
    recorded = np.zeros(0, bool)
    if path is not None:
        with open_input(path) as file:
            limits.check(f"The size of {path} in bytes", path.stat().st_size, limits.TEXT_BYTES)
            raw = file.read()
        year = description.text("scanDef.version").partition(".")[0]
        if year.isdecimal() and int(year) >= _FLAGGED_SINCE:
            flags = np.frombuffer(raw, _FLAGGED, len(raw) // _FLAGGED.itemsize)["flags"]
            recorded = flags[flags & (_MONITORED | _EXTERNAL) > 0] & _MONITORED > 0
        elif len(raw) // 8 > recordings and description.has(_BLANK_TIME):
            recorded = _after_blanking(
                np.frombuffer(raw, ">f8", len(raw) // 8), description.number(_BLANK_TIME, 0, 1e6)
            )
    return recorded if recorded.sum() == recordings else np.ones(recordings, bool)


def _after_blanking(times_s: np.ndarray, blank_s: float) -> np.ndarray:
    recorded, ready_s = np.zeros(len(times_s), bool), -np.inf
    for index, time_s in enumerate(times_s.tolist()):
        if time_s >= ready_s:
            recorded[index], ready_s = True, time_s + blank_s
    return recorded
