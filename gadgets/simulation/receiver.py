"""The receive chain: channel gains, correlated noise, and the heads of the messages that it sends."""

import math
from collections.abc import Iterator

import numpy as np

from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Flag, Waveform
from gadgets.simulation.camera import WAVEFORM_ID
from gadgets.simulation.protocol import REPETITION_MS, Protocol
from gadgets.simulation.trajectories import Trajectory
from nfsense_core import Grid

_NEIGHBOUR_CORRELATION = 0.4 * np.exp(0.7j)
_NOISE_SCANS, _NOISE_SAMPLES, _NOISE_DWELL_US = 4, 512, 5.0
_TICK_MS = 2.5
_TICKS = 4  # of the time stamp, between acquisitions
_MOST_SAMPLES = 65535


def channel_gains(coils: int) -> np.ndarray:
    """(coils,), between 0.6 and 1.7. They amplify signal and noise alike."""
    return np.exp(0.5 * np.sin(0.5 + 2.3 * np.arange(coils)))


def noise_mixing(trajectory: Trajectory) -> np.ndarray:
    """The matrix (coils, coils) that makes the noise of a 1 s dwell time from white noise of variance 1."""
    protocol = trajectory.protocol
    if protocol.snr is None:
        return np.zeros((protocol.coils, protocol.coils))
    apart = np.subtract.outer(np.arange(protocol.coils), np.arange(protocol.coils))
    correlation = abs(_NEIGHBOUR_CORRELATION) ** abs(apart) * np.exp(1j * np.angle(_NEIGHBOUR_CORRELATION) * apart)
    sampled_s = trajectory.shots * len(trajectory.times) * trajectory.dwell_us * 1e-6
    level = protocol.scale * math.sqrt(sampled_s) / protocol.snr
    return level * channel_gains(protocol.coils)[:, None] * np.linalg.cholesky(correlation)


class Receiver:
    """Makes the messages of one stream, and numbers them."""

    def __init__(self, protocol: Protocol, mixing: np.ndarray, measurement: int) -> None:
        self._protocol = protocol
        self._mixing = mixing.astype(np.complex64)
        self._measurement = measurement
        self._random = np.random.default_rng([protocol.seed, measurement])
        self._counter = self._stamp = 0
        self._repetition_began: int | None = None

    def begin_repetition(self) -> None:
        if self._repetition_began is not None:
            self._stamp = max(self._stamp, self._repetition_began + round(REPETITION_MS / _TICK_MS))
        self._repetition_began = self._stamp

    def digitise(self, signal: np.ndarray, dwell_us: float) -> np.ndarray:
        """The stored samples of `signal` (..., coils, samples), with fresh noise."""
        stored = np.ascontiguousarray(signal * self._protocol.scale, np.complex64)
        if self._protocol.snr is not None:
            white = self._random.standard_normal((*signal.shape, 2), np.float32).view(np.complex64)[..., 0]
            stored += self._mixing / math.sqrt(2 * dwell_us * 1e-6) @ white
        return stored

    def noise_scans(self) -> Iterator[Acquisition]:
        for _ in range(_NOISE_SCANS if self._protocol.snr is not None else 0):
            data = self.digitise(np.zeros((self._protocol.coils, _NOISE_SAMPLES)), _NOISE_DWELL_US)
            yield self.acquisition(data, _NOISE_DWELL_US, Flag.NOISE)

    def acquisition(
        self,
        data: np.ndarray,
        dwell_us: float,
        flags: int,
        grid: Grid | None = None,
        traj: np.ndarray | None = None,
        **counters: int,
    ) -> Acquisition:
        self._counter += 1
        self._stamp += _TICKS
        coils, samples = data.shape
        traj = np.empty((samples, 0), np.float32) if traj is None else np.array(traj, np.float32, order="C")
        head = ismrmrd.AcquisitionHeader()
        head.version, head.flags, head.measurement_uid = 1, int(flags), self._measurement
        head.scan_counter, head.acquisition_time_stamp = self._counter, self._stamp
        head.number_of_samples, head.sample_time_us, head.trajectory_dimensions = samples, dwell_us, traj.shape[1]
        head.available_channels = head.active_channels = coils
        if grid is not None:
            head.position[:] = [value * 1e3 for value in grid.centre_m]
            head.slice_dir[:], head.phase_dir[:], head.read_dir[:] = grid.axes
        for name, value in counters.items():
            setattr(head.idx, name, value)
        return Acquisition(head, np.ascontiguousarray(data), traj)

    def with_waveforms(self, pieces: list[Acquisition], recording: np.ndarray) -> list[Acquisition | Waveform]:
        """A readout and its recording (channels, samples), in an order that their time stamps repeat."""
        first, protocol = pieces[0].head, self._protocol
        stamp = first.acquisition_time_stamp - 1
        if not protocol.waveforms_first:
            stamp = pieces[-1].head.acquisition_time_stamp + 1
        parts = max(protocol.waveform_parts, math.ceil(recording.shape[1] / _MOST_SAMPLES))
        waveforms = []
        for part in np.array_split(recording, parts, axis=1):
            head = ismrmrd.WaveformHeader()
            head.version, head.measurement_uid, head.waveform_id = 1, self._measurement, WAVEFORM_ID
            head.scan_counter, head.time_stamp, head.sample_time_us = (
                first.scan_counter,
                stamp,
                protocol.camera_dwell_us,
            )
            head.channels, head.number_of_samples = part.shape
            waveforms.append(Waveform(head, part.copy().view(np.uint32)))
        return [*waveforms, *pieces] if protocol.waveforms_first else [*pieces, *waveforms]
