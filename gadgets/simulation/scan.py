"""The readouts of a scan, with their field terms."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from gadgets.mrd.messages import Acquisition, Flag, Message
from gadgets.simulation import camera
from gadgets.simulation.geometry import scan_grids
from gadgets.simulation.physics import Summation, patient_to_scanner
from gadgets.simulation.played import Terms, played_terms
from gadgets.simulation.protocol import Protocol
from gadgets.simulation.receiver import Receiver
from gadgets.simulation.subject import Subject
from gadgets.simulation.tissue import Tissue
from gadgets.simulation.trajectories import Trajectory


@dataclass(frozen=True, eq=False)
class _Readout:
    signal: np.ndarray  # (coils, samples), before scale and noise
    traj: np.ndarray  # (samples, columns)
    recording: np.ndarray | None  # (channels, camera samples)


class Scan:
    def __init__(self, protocol: Protocol, subject: Subject, summation: Summation) -> None:
        self._protocol, self._subject, self._summation = protocol, subject, summation
        self.grids = scan_grids(protocol)
        self.trajectory = Trajectory(protocol, self.grids[0])
        self.to_scanner = patient_to_scanner(protocol.patient_position)
        self._axes = np.array(self.grids[0].axes[::-1]) @ self.to_scanner.T  # read, phase, slice

    def terms(self, shot: int, number: int, repetition: int) -> Terms:
        key = (0 if self._protocol.reuse_signal else repetition, number, shot, 1)
        return played_terms(self.trajectory, self._axes, shot, key)

    def messages(self, receiver: Receiver) -> Iterator[Message]:
        protocol = self._protocol
        kept: dict[int, list[_Readout]] = {}
        for repetition, number in np.ndindex(protocol.repetitions, protocol.groups):
            if number == 0:
                receiver.begin_repetition()
            readouts = kept.get(number) or self._readouts(number, repetition)
            if protocol.reuse_signal:
                kept[number] = readouts
            for shot, readout in enumerate(readouts):
                pieces = list(self._pieces(receiver, readout, shot, number, repetition))
                yield from pieces if readout.recording is None else receiver.with_waveforms(pieces, readout.recording)

    def _readouts(self, number: int, repetition: int) -> list[_Readout]:
        protocol, times, grid = self._protocol, self.trajectory.times, self.grids[number]
        bands = [Tissue.of(self._subject, protocol, each, grid) for each in self.grids[number :: protocol.groups]]
        tissue = Tissue(*(np.concatenate([getattr(band, part.name) for band in bands]) for part in fields(Tissue)))
        shots = [self.terms(shot, number, repetition) for shot in range(self.trajectory.shots)]
        signals = self._summation(
            tissue.density,
            times=np.tile(times, (len(shots), 1)),
            terms=protocol.sign * np.array([terms(times) for terms in shots]),
            positions=tissue.positions @ self.to_scanner.T,
            b0_hz=protocol.sign * tissue.b0_hz,
            sensitivities=tissue.sensitivities,
            **{"r2star": tissue.r2star} if protocol.decay else {},
        )
        centre = np.array(grid.axes[::-1]) @ grid.centre_m
        rng = np.random.default_rng([protocol.seed, repetition, number, 2])
        return [self._readout(shot, terms, signals[shot].T, centre, rng) for shot, terms in enumerate(shots)]

    def _readout(
        self, shot: int, terms: Terms, signal: np.ndarray, centre: np.ndarray, rng: np.random.Generator
    ) -> _Readout:
        """`centre` is the slice's position along read, phase and slice."""
        protocol, times = self._protocol, self.trajectory.times
        if protocol.fields == "described":
            return _Readout(
                signal, camera.measured(protocol, camera.reported(protocol, terms, times), times, rng), None
            )
        if protocol.fields == "plain":
            played, reported = (
                k[:, 1:4] @ self._axes.T for k in (terms(times), camera.reported(protocol, terms, times))
            )
            return _Readout(signal * np.exp(-protocol.sign * 1j * played @ centre), self._plain(reported), None)
        if protocol.fields == "nominal":
            nominal = self.trajectory.k(shot, times - protocol.camera_delay_us * 1e-6)
            return _Readout(signal * np.exp(-protocol.sign * 1j * nominal @ centre), self._plain(nominal), None)
        recording = camera.recording(protocol, terms, times[-1], rng)
        if protocol.fov_shift_in_data:
            nominal = self.trajectory.k(shot, times)
            return _Readout(signal * np.exp(-protocol.sign * 1j * nominal @ centre), self._plain(nominal), recording)
        return _Readout(signal, np.empty((len(times), 0)), recording)

    def _plain(self, k: np.ndarray) -> np.ndarray:
        """`k` (samples, 3) in rad/m along read, phase and slice, as the columns of a plain traj."""
        cycles = k * self.trajectory.fov_m / (2 * np.pi)
        units = {
            "normalised": cycles / self.trajectory.matrix,
            "cycles/fov": cycles,
            "1/m": k / (2 * np.pi),
            "rad/m": k,
        }
        traj = units[self._protocol.traj_unit]
        if self._protocol.has_kz:
            return traj
        if self._protocol.density_column:
            speed = np.linalg.norm(np.gradient(cycles[:, :2], axis=0), axis=1)
            return np.column_stack([traj[:, :2], speed / speed.max()])
        return traj[:, :2]

    def _pieces(
        self, receiver: Receiver, readout: _Readout, shot: int, number: int, repetition: int
    ) -> Iterator[Acquisition]:
        protocol, trajectory = self._protocol, self.trajectory
        changes = protocol.signal_change or (1.0,)
        data = receiver.digitise(readout.signal * changes[repetition % len(changes)], trajectory.dwell_us)
        partition, interleave = divmod(shot, protocol.shots)
        by_line = protocol.trajectory == "epi-lines"
        for piece in range(trajectory.pieces):
            samples = slice(piece * trajectory.piece_samples, (piece + 1) * trajectory.piece_samples)
            last = (shot + 1, piece + 1) == (trajectory.shots, trajectory.pieces) and protocol.last_in_slice
            acquisition = receiver.acquisition(
                data[:, samples],
                trajectory.dwell_us,
                Flag.REVERSE * (by_line and piece % 2) | Flag.LAST_IN_SLICE * last,
                self.grids[number],
                readout.traj[samples],
                kspace_encode_step_1=trajectory.line_numbers(shot)[piece] if by_line else interleave,
                kspace_encode_step_2=partition,
                segment=0 if by_line else piece,
                slice=number,
                repetition=repetition,
            )
            acquisition.head.center_sample = trajectory.piece_samples // 2 if by_line else 0
            yield acquisition
