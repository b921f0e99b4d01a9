"""One simulated subject, with its prescan and its scans, as arrays for the public `calibrate` and `reconstruct`."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.paper.hexagonal import TiltedHexagonal
from gadgets.settings import Settings
from gadgets.simulation import Head, Protocol, operator_sum, truth
from gadgets.simulation.geometry import cartesian_k, fine_offsets, fine_positions, scan_grids, transformed
from gadgets.simulation.played import played_terms
from gadgets.simulation.receiver import channel_gains
from gadgets.simulation.tissue import Tissue
from gadgets.simulation.trajectories import Trajectory
from nfsense_core import Maps, calibrate, reconstruct
from nfsense_core.sense import Callback, Reconstruction, solve
from nfsense_core.solve.model import Shots, SolverOptions

PAPER_MATRIX, VOLUME_MATRIX = 220, 48
ECHO_TIME_MS = 30.0
PRESCAN_TIMES_MS = 4.6 + 2.3 * np.arange(16)
READOUTS_2D_MS = {2: 71.5, 3: 47.7, 4: 35.8, 5: 28.7, 6: 24.0}  # by R
READOUTS_3D_MS = {3: 67.1, 4: 58.2, 5: 52.1, 6: 47.6, 7: 44.1}

# The paper gives none of these. An SNR is that of a voxel of density 1 amid the coils, before the g-factor.
SNR_AT_LOWEST_R, PRESCAN_SNR = 60.0, 40.0
TISSUE_STEP_HZ = 4.0  # for a step of 1 in density


class EdgedHead(Head):
    """A head whose tissues differ in their field, so that its B0 map has edges to preserve."""

    def b0_hz(self, positions: np.ndarray) -> np.ndarray:
        return super().b0_hz(positions) + TISSUE_STEP_HZ * (self.density(positions) - 0.6)


@dataclass(frozen=True, eq=False)
class Scan:
    data: np.ndarray  # (shots, samples, coils), with white noise
    times: np.ndarray  # (shots, samples), s since the excitation
    terms: np.ndarray  # (shots, samples, 20)

    def solved(self, maps: Maps, **options: object) -> Reconstruction:
        return reconstruct(self.data, times=self.times, terms=self.terms, maps=maps, **options)

    def stepped(self, maps: Maps, count: int, callback: Callback | None = None, **options: object) -> Reconstruction:
        """`count` steps as `auto` takes them, with any density weights that `iterations=count` would leave out."""
        shots = Shots(data=self.data, times=self.times, terms=self.terms)
        return solve(shots, maps, SolverOptions(series_count=count, **options), Settings().resources, callback)


class Study:
    """A smaller matrix shortens all times in proportion, which keeps the dephasing across a voxel."""

    def __init__(self, protocol: Protocol, readouts_ms: dict[int, float], subject: Head) -> None:
        self.readouts_ms, self.grid = readouts_ms, scan_grids(protocol)[0]
        self._protocol, self._time_scale = protocol, protocol.matrix / PAPER_MATRIX
        self._tissue = Tissue.of(subject, protocol, self.grid, self.grid)
        positions = fine_positions(self.grid, 1).reshape(-1, 3)
        coils = subject.sensitivities(positions, protocol.coils) * channel_gains(protocol.coils)
        self._shading = np.linalg.norm(coils, axis=1).reshape(self.grid.shape)
        self.b0_hz = subject.b0_hz(positions).reshape(self.grid.shape)
        self.truth = truth.band_limited(protocol, subject, self.grid)
        self.inside = truth.inside(protocol, subject, self.grid)
        self.scan, self.maps = functools.cache(self._scan), functools.cache(self._maps)

    def magnitude(self, image: np.ndarray) -> np.ndarray:
        """Without the coils' shading, and so comparable with `truth`."""
        return np.abs(image) / self._shading

    def nrmse(self, image: np.ndarray) -> float:
        error = (self.magnitude(image) - self.truth)[self.inside]
        return float(np.linalg.norm(error) / np.linalg.norm(self.truth[self.inside]))

    @functools.cached_property
    def spin_warp(self) -> np.ndarray:
        """The root sum of squares of the prescan's echo that is nearest to the scans' echo time."""
        return np.linalg.norm(self._prescan[np.abs(PRESCAN_TIMES_MS - ECHO_TIME_MS).argmin()], axis=0)

    def _maps(self, **options: float) -> Maps:
        return calibrate(self._prescan, 1e-3 * self._time_scale * PRESCAN_TIMES_MS, self.grid, **options)

    @functools.cached_property
    def _prescan(self) -> np.ndarray:
        """(echo, coil, slice, phase, read): the finely sampled tissue, cut to the grid's part of k-space."""
        tissue, grid, random = self._tissue, self.grid, np.random.default_rng(0)
        cuts = []
        for axis, fine in enumerate(fine_offsets(grid, self._protocol.oversampling)):
            k = cartesian_k(grid.shape[axis], grid.fov_m[axis])
            cut = np.exp(-1j * np.outer(grid.offsets_m(axis), k)) @ np.exp(1j * np.outer(k, fine)) / len(k)
            cuts.append(cut.astype(np.complex64))
        sources, echoes = np.zeros((self._protocol.coils, *tissue.occupied.shape), np.complex64), []
        for time_s in 1e-3 * self._time_scale * PRESCAN_TIMES_MS:
            at_echo = tissue.density * np.exp(2j * np.pi * tissue.b0_hz * time_s)
            sources[:, tissue.occupied] = tissue.sensitivities.T * at_echo
            echoes.append(_noisy(transformed(sources, cuts), 1 / PRESCAN_SNR, random))
        return np.array(echoes)

    def _scan(self, acceleration: int) -> Scan:
        readout_ms = self._time_scale * self.readouts_ms[acceleration]
        protocol = replace(self._protocol, acceleration=acceleration, readout_ms=readout_ms)
        trajectory = (TiltedHexagonal if protocol.is_3d else Trajectory)(protocol, self.grid)
        axes, tissue = np.array(self.grid.axes[::-1]), self._tissue
        shots = range(trajectory.shots)
        terms = np.array([played_terms(trajectory, axes, shot, (shot,))(trajectory.times) for shot in shots])
        times = np.tile(trajectory.times + 1e-3 * self._time_scale * ECHO_TIME_MS, (len(shots), 1))
        signal = operator_sum(
            tissue.density,
            times=times,
            terms=terms,
            positions=tissue.positions,
            b0_hz=tissue.b0_hz,
            sensitivities=tissue.sensitivities,
            engine="exact",
        )
        snr = SNR_AT_LOWEST_R * np.sqrt(min(self.readouts_ms) / acceleration)
        return Scan(_noisy(signal, np.sqrt(times.size) / snr, np.random.default_rng(acceleration)), times, terms)


def _noisy(signal: np.ndarray, deviation: float, random: np.random.Generator) -> np.ndarray:
    noise = random.standard_normal((*signal.shape, 2), np.float32).view(np.complex64)[..., 0]
    return (signal + deviation / np.sqrt(2) * noise).astype(np.complex64)


@functools.cache
def slice_study() -> Study:
    protocol = Protocol(matrix=PAPER_MATRIX, fov_mm=219.0, thickness_mm=2.0, coils=16)
    return Study(protocol, READOUTS_2D_MS, EdgedHead())


@functools.cache
def volume_study() -> Study:
    protocol = Protocol(trajectory="stack", matrix=VOLUME_MATRIX, fov_mm=219.0, slices=12, thickness_mm=3.0, coils=16)
    return Study(protocol, READOUTS_3D_MS, EdgedHead(edge_mm=5.0))
