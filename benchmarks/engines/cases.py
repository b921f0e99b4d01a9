"""The problems: a 1 mm single-shot spiral with 32 coils and a camera's noise, and its variations one at a time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gadgets.simulation.subject import spread_directions
from nfsense_core.encoding.problem import Problem
from nfsense_core.fields.basis import LINEAR, ORDER_OF_TERM, rms_on_sphere

FOV_M = 0.22
_MOST_SPEED = 2.675e8 * 0.030  # rad/m/s at 30 mT/m
_MOST_ACCELERATION = 2.675e8 * 160  # at 160 T/m/s
_EDDY_SIZES = np.array([1.0, 2.0, 110.0, 600.0])  # rad/mⁿ, by order
CENTRE_M = np.array([0, 0, 0.02])
_HEAD_M = np.array([0.4 * FOV_M, 0.475 * FOV_M, 0.085])  # half-axes
_LOOP_RADIUS_M = 0.04
_NOISE_RAD = 0.0025  # of each harmonic at 10 cm, as in measured recordings


@dataclass(frozen=True)
class Case:
    name: str
    matrix: int = 220
    acceleration: int = 4
    coils: int = 32
    shots: int = 1  # interleaves
    partitions: int = 1  # of which every second is sampled
    partition_m: float = 2e-3
    dwell_s: float = 2e-6
    terms: int = 16
    b0_range_hz: float = 250.0
    camera_noise: bool = True
    threads: int = 2
    instruction_set: str | None = None
    paper: bool = False  # whether the paper's two algorithms run too, which takes long

    @cached_property
    def mask(self) -> np.ndarray:
        """A head's, with the axes x and y, and z for a volume."""
        inside = np.square((self._places - CENTRE_M) / _HEAD_M).sum(axis=-1) < 1
        return inside if self.partitions > 1 else inside[..., 0]

    @property
    def _places(self) -> np.ndarray:
        shape = np.array([self.matrix, self.matrix, self.partitions])
        pitches = [FOV_M / self.matrix, FOV_M / self.matrix, self.partition_m]
        return CENTRE_M + (np.moveaxis(np.indices(shape), 0, -1) - shape // 2) * pitches

    @cached_property
    def problem(self) -> Problem:
        """With the terms as the camera recorded them."""
        played = self.played
        noise = np.random.default_rng(1).standard_normal(played.terms.shape) / rms_on_sphere(0.1)[: self.terms]
        return replace(played, terms=played.terms + self.camera_noise * _NOISE_RAD * noise)

    @cached_property
    def played(self) -> Problem:
        rng = np.random.default_rng(0)
        positions = self._places.reshape(-1, 3)[self.mask.ravel()]
        x, y, z = positions.T / 0.1
        b0 = np.exp(-10 * (x**2 + (y + 0.6) ** 2)) - 0.6 * np.exp(-12 * ((x - 0.65) ** 2 + y**2)) + 0.2 * (z - y**2)
        b0 += 0.025 * rng.standard_normal(len(b0))
        sensitivities = _helmet(positions, self.coils)
        terms = self._terms(rng)
        times = np.broadcast_to(np.arange(terms.shape[1]) * self.dwell_s, terms.shape[:2])
        return Problem.checked(times, terms, positions, b0 * self.b0_range_hz / np.ptp(b0), sensitivities)

    def _terms(self, rng: np.random.Generator) -> np.ndarray:
        planes = max(1, self.partitions // 2)
        plane, shot = np.divmod(np.arange(self.shots * planes), self.shots)
        turned = np.exp(1j * np.pi * (2 * shot + plane) / self.shots)
        k = turned[:, None] * _spiral(self.matrix, self.acceleration * self.shots, self.dwell_s)
        kz = 2 * np.pi / (self.partition_m * planes) * (plane - planes // 2)
        # Eddy currents follow the trajectory, and the field drifts.
        drivers = np.stack(np.broadcast_arrays(k.real, k.imag, np.linspace(0, abs(k).max(), k.shape[1])), -1)
        orders = ORDER_OF_TERM[: self.terms]
        terms = drivers / abs(k).max() @ rng.uniform(-1, 1, (3, self.terms)) * _EDDY_SIZES[orders]
        terms[..., LINEAR] += np.stack(np.broadcast_arrays(k.real, k.imag, kz[:, None]), -1)
        return terms


def _helmet(positions: np.ndarray, coils: int) -> np.ndarray:
    """The transverse fields (voxels, coils) of small loops that cover the head evenly, down to the neck."""
    fields = np.empty((len(positions), coils), np.complex64)
    for coil, normal in enumerate(spread_directions(coils * 4 // 3)[:coils]):
        apart = positions - normal * [0.125, 0.14, 0.15]
        squared = np.einsum("va,va->v", apart, apart)
        field = 3 * (apart @ normal) * (apart[:, 0] - 1j * apart[:, 1])
        field += (2 * _LOOP_RADIUS_M**2 - squared) * (normal[0] - 1j * normal[1])
        fields[:, coil] = field / (squared + _LOOP_RADIUS_M**2) ** 2.5
    return fields / np.linalg.norm(fields, axis=1, keepdims=True)


def _spiral(matrix: int, spacing: int, dwell_s: float) -> np.ndarray:
    """kx + i·ky in rad/m, as fast as the gradients allow. `spacing` counts grid lines between turns."""
    pitch = spacing / FOV_M
    angles = np.linspace(0, np.pi * matrix / spacing, 100_000)
    by_speed = pitch * np.hypot(1, angles) / _MOST_SPEED
    by_acceleration = np.sqrt(pitch * np.hypot(2, angles) / _MOST_ACCELERATION)
    times = np.cumsum(np.maximum(by_speed, by_acceleration)) * angles[1]
    angles = np.interp(np.arange(times[0], times[-1], dwell_s), times, angles)
    return pitch * angles * np.exp(1j * angles)


CASES = [
    Case("slice", paper=True),
    *(Case(f"acceleration-{factor}", acceleration=factor) for factor in (2, 6)),
    *(Case(f"coils-{coils}", coils=coils) for coils in (1, 8, 16, 64)),
    *(Case(f"matrix-{matrix}", matrix=matrix) for matrix in (64, 128, 300)),
    Case("one-thread", threads=1),
    Case("baseline", instruction_set="baseline"),
    Case("24-shots", shots=24, acceleration=1),
    Case("short-shots", shots=48, acceleration=2, coils=16, terms=4, b0_range_hz=20.0, camera_noise=False),
    Case("short-shots-no-b0", shots=48, acceleration=2, coils=16, terms=4, b0_range_hz=0.0, camera_noise=False),
    Case("slab", acceleration=3, partitions=18),
    Case("brain", matrix=110, acceleration=1, shots=8, partitions=72, coils=8),
]
# It takes eight minutes and 12 GB, so it runs only by name.
WHOLE_BRAIN = Case("whole-brain", acceleration=2, shots=16, partitions=160, partition_m=1e-3, dwell_s=4e-6)
