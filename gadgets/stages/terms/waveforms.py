"""Field terms from waveforms: of the terms themselves, of probe phases or of probe signals."""

import math
from dataclasses import replace

import numpy as np

from gadgets.mrd.header import Header, Parameters, WaveformEntry
from gadgets.mrd.messages import FIRST_CUSTOM_WAVEFORM_ID
from gadgets.settings import Settings
from gadgets.stages.failure import ImageError
from gadgets.stages.gather import Gathered
from gadgets.stages.gather.readouts import Readout
from gadgets.stages.gather.recordings import Camera
from gadgets.stages.positions import scanner_rotation
from gadgets.stages.terms.plain import PlainTraj, shift_phase, shifted_axes
from gadgets.stages.terms.source import Fields, flagged_terms, in_radians, present_terms
from nfsense_core.errors import InputError
from nfsense_core.fields.frames import mapped_from_scanner
from nfsense_core.fields.layout import spread
from nfsense_core.fields.probes import PROTON_HZ_PER_T, Probes, terms_from_phases, terms_from_signals
from nfsense_core.fields.timing import Track, samples_until
from nfsense_core.grid import Grid

_NAMES = ("field_terms", "probe_phases", "probe_signals")
_FARTHEST_PROBE_M = 1.0
_PROBE_GAMMAS_HZ_PER_T = (1e6, 1e8)


def field_entry(header: Header) -> WaveformEntry | None:
    return next((entry for entry in header.waveforms if entry.name in _NAMES), None)


class WaveformSource:
    def __init__(self, entry: WaveformEntry, header: Header, settings: Settings) -> None:
        waveform_id = entry.parameters.integer("waveformId")
        if waveform_id is None or waveform_id < FIRST_CUSTOM_WAVEFORM_ID:
            raise InputError(
                f"The header's {entry.name} entry has the waveformId {waveform_id}. "
                f"Give it the id of its waveforms, {FIRST_CUSTOM_WAVEFORM_ID} or more, where the file is written."
            )
        first_sample_s = (entry.parameters.number("firstSample_us") or 0.0) * 1e-6
        self._camera = Camera(waveform_id, first_sample_s, max(0.0, settings.delay_us * 1e-6))
        self.camera: Camera | None = self._camera
        self._entry, self._header, self._settings = entry, header, settings
        self._mapping = mapped_from_scanner(settings.axis_map)
        self._probes = None if entry.name == "field_terms" else _probes(entry.parameters, self._mapping)
        self._shifted_axes = shifted_axes(settings, default=bool(entry.parameters.integer("fovShiftInData")))
        self._nominal = PlainTraj(replace(settings, axis_map=Settings.axis_map))  # the map is the camera's

    def describe(self) -> str:
        probes = f" of {len(self._probes.offsets_t)} probes" if self._probes else ""
        shift = ", with the off-centre demodulation undone" if self._shifted_axes else ""
        return f"{self._entry.name}{probes} in waveform {self._camera.waveform_id}{shift}"

    def rotation(self, image: Gathered) -> np.ndarray:
        # Probes are moved to the scanner's axes instead, since their concomitant fields depend on which one is z.
        rotation = scanner_rotation(self._header, self._settings, needed=True)
        return rotation if self._probes else self._mapping @ rotation

    def fields(self, image: Gathered, grid: Grid) -> list[Fields]:
        return [Fields([self._track(r)], self._removed_phase(image, grid, r)) for r in image.readouts]

    def _track(self, readout: Readout) -> Track:
        recorded = self._recording(readout)
        if not np.isfinite(recorded.values).all():
            raise ImageError("Its field recording holds values that are not finite. Check the camera's export.")
        return Track(recorded.start_s, recorded.step_s, self._terms(recorded))

    def _recording(self, readout: Readout) -> Track:
        parts, which = readout.recording, f"id {self._camera.waveform_id} and scan_counter {readout.counter}"
        if not parts:
            raise ImageError(
                f"It has no field terms: no waveform came with the {which}. Send the camera's waveforms with the "
                "scan (client.py needs -w, and Gadgetron a WaveformReader)."
            )
        step_s = parts[0].head.sample_time_us * 1e-6
        if not 0 < step_s < math.inf or len({(part.head.sample_time_us, part.head.channels) for part in parts}) > 1:
            raise ImageError(
                f"The waveforms with the {which} need one positive sample_time_us and one channel count. "
                "Correct them where they are written."
            )
        # Cut to what is needed, so that parts which may or may not have come by now make no difference.
        start_s = self._camera.first_sample_s
        needed = samples_until(start_s, step_s, readout.end_s + self._camera.overhang_s)
        values = np.concatenate([part.data for part in parts], axis=1)[:, :needed].view(np.float32)
        track = Track(start_s, step_s, np.array(values.T, np.float64, order="C"))
        span_s = np.array([readout.pieces[0].times_s[0], readout.end_s])
        if not (track.covers(span_s) | track.covers(span_s + self._settings.delay_us * 1e-6)).all():
            raise ImageError(
                f"The recording with the {which} runs from {track.start_s * 1e3:.3f} to {track.end_s * 1e3:.3f} ms, "
                f"but its readout from {span_s[0] * 1e3:.3f} to {span_s[1] * 1e3:.3f} ms. "
                "Record for longer, or correct firstSample_us."
            )
        return track

    def _terms(self, recorded: Track) -> np.ndarray:
        channels = recorded.values
        if self._probes is None:
            flagged = flagged_terms(self._entry.parameters)
            present = present_terms(flagged, channels.shape[1], "The field_terms waveform")
            return in_radians(spread(channels, present), self._settings)
        are_signals = self._entry.name == "probe_signals"
        expected = len(self._probes.offsets_t) * (2 if are_signals else 1)
        if channels.shape[1] != expected:
            raise InputError(
                f"The {self._entry.name} waveform has {channels.shape[1]} channels, but probePositions_m calls for "
                f"{expected}. Correct one or the other where the file is written."
            )
        if are_signals:
            return terms_from_signals(channels.view(np.complex128), recorded.step_s, self._probes, self._field_t())
        return terms_from_phases(channels, recorded.step_s, self._probes, self._field_t())

    def _field_t(self) -> float:
        field_t = (self._header.resonance_hz or 0) / PROTON_HZ_PER_T
        if not field_t > 1e-3:  # absent, or not in Hz
            field_t = self._header.field_strength_t or 0
        if not field_t > 0:
            raise InputError(
                "The header gives no field strength, which the probes' concomitant fields depend on. "
                "Add H1resonanceFrequency_Hz or systemFieldStrength_T where the file is written."
            )
        return field_t

    def _removed_phase(self, image: Gathered, grid: Grid, readout: Readout) -> np.ndarray | None:
        if not self._shifted_axes:
            return None
        if readout.head.trajectory_dimensions < 2:
            raise ImageError(
                "Undoing its off-centre demodulation takes the nominal trajectory, but it has no traj. "
                "Add one, or set fov_shift=off if the data hold no demodulation."
            )
        return shift_phase(self._nominal.k(image, grid, readout, readout.traj()), grid, self._shifted_axes)


def _probes(parameters: Parameters, mapping: np.ndarray) -> Probes:
    coordinates = parameters.numbers("probePositions_m") or []
    if not coordinates or len(coordinates) % 3 or np.abs(coordinates).max() > _FARTHEST_PROBE_M:
        raise InputError(
            "The header's probePositions_m must give x,y,z of each probe, in metres. "
            "Correct it where the file is written."
        )
    positions = np.reshape(coordinates, (-1, 3)) @ mapping
    offsets = parameters.numbers("probeOffsets_T") or [0.0]
    if len(offsets) != len(positions) and offsets != [0.0]:
        raise InputError(
            f"The header has {len(positions)} probes but {len(offsets)} probeOffsets_T. "
            "Correct it where the file is written."
        )
    gamma = parameters.number("probeGamma_Hz_per_T") or PROTON_HZ_PER_T
    if not _PROBE_GAMMAS_HZ_PER_T[0] < gamma < _PROBE_GAMMAS_HZ_PER_T[1]:
        raise InputError(f"The header's probeGamma_Hz_per_T is {gamma:g}. Give it in Hz/T, such as 40.074e6 for 19F.")
    return Probes(positions, np.broadcast_to(offsets, len(positions)), gamma)
