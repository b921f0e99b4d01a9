"""The phase in coordinates that suit tiles and FFTs: the grid's own axes, B0, and what is left of the higher orders."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nfsense_core.encoding.decay import Decay
from nfsense_core.encoding.phase import centred_factors, largest, mixed, principal
from nfsense_core.encoding.problem import Problem

_SAME_PLACE_M = 1e-9
_JUMP = 3.0  # times the steps beside it
_NEGLIGIBLE = 1e-3  # turns, as a share of the tolerance


@dataclass(frozen=True, eq=False)
class Coordinates:
    """In turns: `temporal @ spatial.T + sample_offset[:, None] + voxel_offset`. Samples are in the order of `chain`."""

    temporal: np.ndarray  # (samples, columns)
    spatial: np.ndarray  # (voxels, columns)
    sample_offset: np.ndarray  # (samples,)
    voxel_offset: np.ndarray  # (voxels,)
    chain: np.ndarray | slice  # the problem's samples, in the order in which their phase varies least
    pitches: np.ndarray  # (columns,): the grid's spacing, or 0 for a column that is not one of its axes
    reach: np.ndarray  # (columns,): the largest size of `temporal`
    extent: np.ndarray  # (columns,): that of `spatial`
    steps: np.ndarray  # (samples − 1, columns), float32: how far `temporal` moves to the next sample; 0 between shots
    shot_length: int
    decay: Decay | None
    elapsed_s: np.ndarray  # (samples,): for how long each has decayed; empty without decay
    decay_column: int | None = None  # only after `with_decay_column`

    @classmethod
    def of(cls, problem: Problem, tolerance: float) -> "Coordinates":
        temporal, spatial, sample_offset, voxel_offset = centred_factors(problem)
        axes, pitches = _lattice(problem.positions)
        along = mixed(problem.positions, axes.T)
        along -= along.mean(axis=0)
        slopes = np.linalg.pinv(along.T @ along, hermitian=True) @ (along.T @ spatial[:, 1:])
        in_time, in_space = principal(temporal[:, 1:], spatial[:, 1:] - mixed(along, slopes))
        sizes = largest(in_time) * largest(in_space)
        kept = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > _NEGLIGIBLE * tolerance)]
        temporal = np.vstack([slopes @ temporal[:, 1:].T, temporal[:, 0], in_time.T[kept]]).T
        spatial = np.vstack([along.T, spatial[:, 0], in_space.T[kept]]).T
        reach, extent = largest(temporal), largest(spatial)
        temporal, spatial = np.ascontiguousarray(temporal), np.ascontiguousarray(spatial)

        # Shots of one sample each can only be neighbours of each other.
        times = problem.times if problem.times.shape[1] > 1 else problem.times.T
        chain = _chain(times, temporal, extent)
        temporal, pitches = temporal[chain], np.pad(pitches, (0, 1 + len(kept)))
        steps = _steps(temporal, times.shape[1])
        elapsed_s = problem.decay.elapsed_s(problem.times)[chain] if problem.decay else np.empty(0)
        phase = temporal, spatial, sample_offset[chain], voxel_offset
        return cls(*phase, chain, pitches, reach, extent, steps, times.shape[1], problem.decay, elapsed_s)

    def of_voxels(self, voxels: np.ndarray) -> "Coordinates":
        """The same phase for some of the voxels, centred on them."""
        spatial = self.spatial[voxels]
        centre = spatial.mean(axis=0)
        spatial -= centre
        shifted = replace(self, spatial=spatial, sample_offset=self.sample_offset + self.temporal @ centre)
        decay = self.decay and self.decay.of_voxels(voxels)
        return replace(shifted, voxel_offset=self.voxel_offset[voxels], extent=largest(spatial), decay=decay)

    def of_samples(self, rows: np.ndarray) -> "Coordinates":
        """For a trial that needs no steps between samples."""
        elapsed_s = self.elapsed_s[rows] if self.decay else self.elapsed_s
        return replace(self, temporal=self.temporal[rows], sample_offset=self.sample_offset[rows], elapsed_s=elapsed_s)

    def with_decay_column(self) -> "Coordinates":
        """For the tree: decay as one more column beside B0, whose turns are imaginary.

        Tiles, nodes and stencils treat it as a phase. Over the few nodes of a stencil the exponent changes little, and
        weights that follow exp(i·x) for small x follow exp(−x) too. Neither of its sides is centred, or negative.
        """
        if self.decay is None:
            return self
        column, temporal, spatial = self.axes + 1, self.elapsed_s / (2 * np.pi), self.decay.r2star
        own = {"temporal": temporal, "spatial": spatial, "pitches": 0, "reach": temporal.max(), "extent": spatial.max()}
        own["steps"] = _steps(temporal, self.shot_length)
        wider: dict[str, Any] = {
            name: np.ascontiguousarray(np.insert(getattr(self, name), column, values, axis=-1))
            for name, values in own.items()
        }
        return replace(self, **wider, decay_column=column)

    @property
    def decay_argument(self) -> tuple[int, ...]:
        """The optional last argument of the native tree's functions."""
        return () if self.decay_column is None else (self.decay_column,)

    @property
    def samples(self) -> int:
        return len(self.temporal)

    @property
    def axes(self) -> int:
        """How many of the first columns are the grid's."""
        return int(np.count_nonzero(self.pitches))

    @property
    def rates(self) -> np.ndarray:
        """(columns,): the mean turns a sample that a unit of each spatial column makes."""
        return np.einsum("sp->p", self.steps, dtype=float) / self.samples

    def speeds(self, extent: np.ndarray) -> np.ndarray:
        """(samples − 1,): about how many turns each step makes at the edge of a box with these half-widths."""
        return np.sqrt(np.square(self.steps) @ np.square(extent, dtype=np.float32), dtype=float)

    def jumps(self, speeds: np.ndarray) -> np.ndarray:
        """(samples − 1,): the steps that lead to another shot, or across a gap."""
        beside = np.pad(speeds, 1, mode="edge")
        jumps = speeds > _JUMP * np.maximum(beside[:-2], beside[2:])
        jumps[self.shot_length - 1 :: self.shot_length] = True
        return jumps


def _lattice(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Up to three orthogonal axes and their pitches, from a voxel's nearest neighbours. Any axes would be correct."""
    offsets = positions - positions[len(positions) // 2]
    distances = np.einsum("va,va->v", offsets, offsets)
    axes: list[np.ndarray] = []
    pitches: list[float] = []
    for _ in range(3):
        least = pitches[0] / 2 if pitches else _SAME_PLACE_M
        apart = np.einsum("va,va->v", offsets, offsets) > least**2
        if not apart.any():
            break
        step = offsets[np.argmin(np.where(apart, distances, np.inf))]
        pitches.append(float(np.linalg.norm(step)))
        axes.append(step / pitches[-1])
        offsets = offsets - np.outer(offsets @ axes[-1], axes[-1])
    return np.reshape(axes, (-1, 3)), np.array(pitches)


def _steps(temporal: np.ndarray, shot_length: int) -> np.ndarray:
    steps = np.abs(np.diff(temporal, axis=0), dtype=np.float32)
    steps[shot_length - 1 :: shot_length] = 0
    return steps


def _chain(times: np.ndarray, temporal: np.ndarray, extent: np.ndarray) -> np.ndarray | slice:
    """Each shot's samples by time, unless they lie better as they are: a shot may hold several excitations."""
    if (np.diff(times) >= 0).all():
        return slice(None)
    shots, length = times.shape
    by_time = (np.argsort(times, kind="stable") + length * np.arange(shots)[:, None]).ravel()
    paths = [(_steps(rows, length) @ extent).sum() for rows in (temporal[by_time], temporal)]
    return by_time if paths[0] < paths[1] else slice(None)
