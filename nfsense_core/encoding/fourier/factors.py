"""The remainder's phasors as a short sum of products, each of a factor in time and a factor in space.

The factors come from a small matrix, of samples and voxels that stand for all others. They are picked one from each
occupied cell of the remainder's own coordinates, so that a rare voxel, such as one beside a sinus, has its say too.
Decay is one more coordinate, and makes some rows and columns faint. Each must still keep the relative error.
"""

import math
from dataclasses import dataclass

import numpy as np

from nfsense_core.encoding import _native
from nfsense_core.encoding.decay import remaining
from nfsense_core.encoding.fourier.split import Split
from nfsense_core.encoding.phase import largest, phasors

MOST_RANK = 120
_FITTED_PER_RANK, _TESTED_PER_FITTED = 4, 4
_FINEST, _HARDEST = 2500, 16
_SLOTS = 2**19  # of the hash table of cells
_TRIED_POINTS = 5000
_FINEST_STEP_CYCLES = 1e-5
_SPARE = 0.3  # of the error: further factors are known down to this, for coils that must share it
_ROWS_AT_ONCE = 2**17


@dataclass(frozen=True, eq=False)
class Cells:
    members: np.ndarray  # (cells,): the outermost point of each
    counts: np.ndarray  # (cells,)

    @classmethod
    def of(cls, points: np.ndarray, wanted: int, counts: np.ndarray | None = None) -> "Cells":
        """About `wanted` cubes that hold all `points` (points, columns), which are in turns."""
        tried = points[:: 1 + len(points) // _TRIED_POINTS]
        fine, coarse = _FINEST_STEP_CYCLES, 2 * float(largest(tried).max()) + _FINEST_STEP_CYCLES
        while coarse > 1.05 * fine:
            step = (fine * coarse) ** 0.5
            fine, coarse = (step, coarse) if len(np.unique(_slots(tried, step))) > wanted else (fine, step)
        while True:  # the points that were not tried may lie in many more
            slots, is_used = _slots(points, coarse), np.zeros(_SLOTS, bool)
            is_used[slots] = True
            if len(used := np.flatnonzero(is_used)) <= 2 * wanted:
                break
            coarse *= 1.25
        numbers = np.empty(_SLOTS, np.int32)
        numbers[used] = np.arange(len(used))
        labels, distances = numbers[slots], np.einsum("np,np->n", points, points)
        farthest, members = np.zeros(len(used), distances.dtype), np.empty(len(used), int)
        np.maximum.at(farthest, labels, distances)
        outermost = np.flatnonzero(distances == farthest[labels])
        members[labels[outermost]] = outermost
        return cls(members, np.bincount(labels, counts))

    def coarser(self, points: np.ndarray, wanted: int) -> "Cells":
        cells = Cells.of(points[self.members], wanted, self.counts)
        return Cells(self.members[cells.members], cells.counts)

    @property
    def shares(self) -> np.ndarray:
        return (self.counts / self.counts.sum()).astype(np.float32)


def _slots(points: np.ndarray, step: float) -> np.ndarray:
    keys = np.zeros(len(points), np.uint32)
    for column in points.T:
        keys += np.rint(column * np.float32(1 / step)).astype(np.int32).view(np.uint32)
        keys *= np.uint32(2654435761)  # Knuth's multiplicative hash
        keys ^= keys >> 15
    return keys % _SLOTS


@dataclass(frozen=True, eq=False)
class Factors:
    """Any voxel's factors follow from its phasors at `samples`, and any sample's from its phasors at `voxels`."""

    split: Split
    samples: np.ndarray
    voxels: np.ndarray
    to_spatial: np.ndarray  # (samples, rank)
    to_temporal: np.ndarray  # (voxels, rank)
    errors: np.ndarray  # (1 + rank,): the relative squared error of the worst voxel or sample, after so many factors
    hardest_voxels: np.ndarray

    @classmethod
    def of(cls, split: Split, error: float, least_rank: int, most_rank: float) -> "Factors | None":
        """None if the rank is too high."""
        sides = _places(split)
        finest = [Cells.of(points, _FINEST) for points in sides]
        count = _FITTED_PER_RANK * max(6, least_rank * 3 // 2)
        while True:
            (samples, voxels), (tested_samples, tested_voxels) = (
                [cells.coarser(points, wanted) for cells, points in zip(finest, sides, strict=True)]
                for wanted in (count, _TESTED_PER_FITTED * count)
            )
            to_spatial, to_temporal = _bases(split, samples, voxels, count // 3)
            temporal = (_remainder(split, tested_samples, voxels) @ to_temporal).T
            spatial = to_spatial.T @ _remainder(split, samples, tested_voxels)
            errors, hardest = _errors(split, temporal, spatial, tested_samples, tested_voxels, _SPARE * error)
            if errors[-1] <= (2 * _SPARE * error) ** 2:
                to_spatial, to_temporal = to_spatial[:, : len(errors) - 1], to_temporal[:, : len(errors) - 1]
                return cls(split, samples.members, voxels.members, to_spatial, to_temporal, errors, hardest)
            if count // 3 >= most_rank:
                return None
            count = min(2 * count, 3 * math.ceil(most_rank))

    @property
    def rank(self) -> int:
        return self.to_spatial.shape[1]

    def ranks(self, shares: np.ndarray, error: float) -> np.ndarray:
        """How many factors each group of coils needs, whose largest `shares` of a voxel's energy are (groups,).

        A weak coil times a weak factor is negligible, so the weaker groups need fewer.
        """
        for level in error**2 * 0.8 ** np.arange(25):
            ranks = np.minimum((np.outer(shares, self.errors) > level).sum(axis=1), self.rank)
            left = self.errors[ranks]
            # The shares of a voxel add up to 1, which bounds its error too.
            if min(left.min() + shares @ (left - left.min()), left.max()) <= error**2:
                break
        return ranks

    def spatial(self, order: np.ndarray, rank: int, size: int, isa: str, threads: int) -> np.ndarray:
        """(batches, voxels, size), of the voxels in `order`."""
        split, sums = self.split, self.to_spatial[:, :rank]
        decay = (split.decay.r2star[order], split.elapsed_s[self.samples]) if split.decay else ()
        return _summed(split.spatial[order], split.temporal[self.samples], decay, sums, size, isa, threads)

    def temporal(self, order: np.ndarray, rank: int, size: int, isa: str, threads: int) -> np.ndarray:
        split, sums = self.split, self.to_temporal[:, :rank]
        decay = (split.elapsed_s[order], split.decay.r2star[self.voxels]) if split.decay else ()
        return _summed(split.temporal[order], split.spatial[self.voxels], decay, sums, size, isa, threads)


def _places(split: Split) -> tuple[np.ndarray, np.ndarray]:
    """Of the samples and the voxels, (points, columns), in turns: those that lie close have a like remainder."""
    temporal, spatial = split.temporal, split.spatial
    if split.decay:
        temporal = np.c_[temporal, np.float32((split.elapsed_s - split.elapsed_s.mean()) / (2 * np.pi))]
        spatial = np.c_[spatial, np.float32(split.decay.r2star - split.decay.r2star.mean())]
    return temporal * largest(spatial), spatial * largest(temporal)


def _remainder(split: Split, samples: Cells, voxels: Cells) -> np.ndarray:
    matrix = phasors(split.temporal[samples.members] @ split.spatial[voxels.members].T)
    if split.decay:
        matrix *= remaining(split.elapsed_s[samples.members], split.decay.r2star[voxels.members])
    return matrix


def _energies(split: Split, samples: Cells, voxels: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean square of each row, with the voxels' gains, and of each column; and the squared gains."""
    if split.decay is None:
        one = np.ones(1, np.float32)
        return one, one, one
    decay = split.decay.of_voxels(voxels.members)
    squares = np.square(remaining(split.elapsed_s[samples.members], decay.r2star), dtype=float)
    gains = decay.gains**2 / (voxels.shares @ decay.gains**2)
    return squares @ (voxels.shares * gains), samples.shares @ squares, gains


def _bases(split: Split, samples: Cells, voxels: Cells, most: int) -> tuple[np.ndarray, np.ndarray]:
    """By SVD. The root of the shares weighs rare rows and columns more than they count, for the worst one's sake."""
    rows, columns = (cells.shares[:, None] ** 0.25 for cells in (samples, voxels))
    if split.decay:
        of_rows, of_columns, gains = _energies(split, samples, voxels)
        rows = rows * np.float32(of_rows[:, None] ** -0.5)
        columns = columns * np.float32(np.maximum(gains, voxels.shares @ of_columns / of_columns)[:, None] ** 0.5)
    left, values, right = np.linalg.svd(rows * _remainder(split, samples, voxels) * columns.T, full_matrices=False)
    rank = np.count_nonzero(values[:most] > 1e-6 * values[0])
    return rows * left[:, :rank].conj(), columns * right[:rank].conj().T / values[:rank]


def _errors(
    split: Split, temporal: np.ndarray, spatial: np.ndarray, samples: Cells, voxels: Cells, enough: float
) -> tuple[np.ndarray, np.ndarray]:
    """The worst squared error as factors (rank, tested) are taken from the remainder, and the voxels that have it."""
    errors, by_voxel, residual = [1.0], voxels.shares, _remainder(split, samples, voxels)
    of_rows, of_columns, gains = _energies(split, samples, voxels)
    weights = (voxels.shares * gains).astype(np.float32).repeat(2)
    while (rank := len(errors) - 1) < len(spatial) and errors[-1] >= enough**2:
        some = slice(rank, rank + 1 + rank // 40)
        residual -= temporal[some].T @ spatial[some]
        errors += errors[-1:] * (len(spatial[some]) - 1)
        squared = np.square(residual.view(np.float32))
        by_voxel = (samples.shares @ squared).reshape(-1, 2).sum(axis=1) / of_columns
        errors.append(float(np.max([by_voxel.max(), (squared @ weights / of_rows).max()])))
    return np.maximum.accumulate(errors[::-1])[::-1], voxels.members[np.argsort(-by_voxel, kind="stable")[:_HARDEST]]


def _summed(
    outputs: np.ndarray,
    inputs: np.ndarray,
    decay: tuple[np.ndarray, ...],
    sums: np.ndarray,
    size: int,
    isa: str,
    threads: int,
) -> np.ndarray:
    """exp(2πi · outputs @ inputs.T) @ sums, in batches of `size` columns: (batches, outputs, size).

    `decay` is empty, or the two sides of an exponent, (outputs,) and (inputs,).
    """
    sums = np.ascontiguousarray(np.pad(sums, ((0, 0), (0, -sums.shape[1] % size))), np.complex64)
    result = np.empty((sums.shape[1] // size, len(outputs), size), np.complex64)
    for first in range(0, len(outputs), _ROWS_AT_ONCE):
        some = outputs[first : first + _ROWS_AT_ONCE]
        found = np.empty((len(some), sums.shape[1]), np.complex64)
        exponent = (decay[0][first : first + len(some)], decay[1]) if decay else ()
        _native.direct_sum(isa, _narrow(some), _narrow(inputs), sums, found, threads, *exponent)
        result[:, first : first + len(some)] = found.reshape(len(some), -1, size).swapaxes(0, 1)
    return result


def _narrow(side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A remainder of low rank makes few turns, so none of its columns needs float64."""
    return np.empty((len(side), 0)), side
