"""Blocks of voxels, each with its own grid and factors, and what they cost.

Over half the width a second-order field bends a quarter as much, so a block needs far fewer factors than the whole.
The FFTs of all blocks together cost about the same, but each block visits every sample.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nfsense_core.encoding import _native, machine
from nfsense_core.encoding.coordinates import Coordinates
from nfsense_core.encoding.decay import remaining
from nfsense_core.encoding.fourier.factors import MOST_RANK, Factors
from nfsense_core.encoding.fourier.kernel import Axis, CartesianAxis, gridded_axes, line_seconds
from nfsense_core.encoding.fourier.plan import Coils, entries, grid_order
from nfsense_core.encoding.fourier.split import Split, cartesian_periods, lattice_extents, lattice_indices
from nfsense_core.encoding.phase import phasors
from nfsense_core.encoding.problem import Problem

# Of the tolerance. The factors get what the kernel leaves, in quadrature.
_KERNEL_FRACTION, _WHOLE_FRACTION = 0.5, 0.9
MOST_POINTS = 2**30
WORST_VOXEL = 1.3  # needs so many times the rank of a typical one, or more
# What a batch takes on one core.
VOXEL_SECONDS, SAMPLE_SECONDS, _CALL_SECONDS = 9e-9, 1e-8, 1e-4
_MIXING_SECONDS = 1.2e-8  # for a sample of one coil, from a block's order and coils to the problem's

_TRIED_GRIDS = 4  # the quickest, since one that errs less may need fewer factors
_MOST_AMPLIFICATION = 12.0  # of rounding errors, which the adjoint does not mirror
_PROBED_VOXELS, _PROBED_SAMPLES = 150, 50
_TRIED_VOXELS = _TRIED_SAMPLES = 4000
_MOST_BLOCKS = 64
_LEAST_GAIN = 1.15  # of a further division


def least_rank(coordinates: Coordinates, tolerance: float) -> int:
    """That of a few samples at a few voxels, or else the product of duration and bandwidth."""
    rng = np.random.default_rng(0)
    voxels = rng.integers(len(coordinates.spatial), size=_PROBED_VOXELS)
    some, rows = coordinates.spatial[voxels], rng.integers(coordinates.samples, size=_PROBED_SAMPLES)
    linear = np.column_stack([np.ones(len(some)), some[:, : coordinates.axes]])
    bent = some - linear @ np.linalg.lstsq(linear, some, rcond=None)[0]
    matrix = phasors(coordinates.temporal[rows] @ bent.T)
    if coordinates.decay:
        decay = coordinates.decay.of_voxels(voxels)
        sizes = remaining(coordinates.elapsed_s[rows], decay.r2star) * decay.gains
        matrix *= sizes / np.sqrt(np.mean(sizes**2, axis=1, keepdims=True))
    energies = np.cumsum(np.linalg.svd(matrix, compute_uv=False)[::-1] ** 2)
    spread = np.ptp(np.quantile(bent, [0.02, 0.98], axis=0), axis=0) * coordinates.reach
    return max(1, int(np.count_nonzero(energies > (tolerance / 2) ** 2 * matrix.size)), int(spread.max()))


@dataclass(frozen=True, eq=False)
class Block:
    voxels: np.ndarray | slice  # which of the problem's
    factors: Factors
    axes: list[Axis]
    coils: Coils
    batches: int
    factor_error: float
    voxel_count: int
    sample_count: int

    @classmethod
    def of(
        cls,
        problem: Problem,
        coordinates: Coordinates,
        voxels: np.ndarray | slice,
        tolerance: float,
        isa: str,
        slack: float = math.inf,
        voxel_count: int = 0,
    ) -> "Block | None":
        """None where the rank is too high, or over `slack` times the hope. `voxels` may stand for `voxel_count`."""
        coordinates = coordinates if isinstance(voxels, slice) else coordinates.of_voxels(voxels)
        sizes = voxel_count or len(coordinates.spatial), problem.times.size
        hoped, error = least_rank(coordinates, tolerance), _left_over(tolerance, _KERNEL_FRACTION * tolerance)
        most_rank = min(MOST_RANK, slack * WORST_VOXEL * hoped)
        blocks: list[Block] = []
        # Cartesian lines need no kernel, but what lies beside them adds to the rank.
        for periods in dict.fromkeys([cartesian_periods(coordinates), (0,) * coordinates.axes]):
            split = Split.of(coordinates, periods, tolerance)
            grids = _grids(split, _KERNEL_FRACTION * tolerance)
            grids = sorted(grids, key=lambda axes: _grid_seconds(axes, sizes[1], isa))[:_TRIED_GRIDS]
            if not grids or not (factors := Factors.of(split, error, hoped, most_rank)):
                continue
            (rank,) = factors.ranks(np.ones(1), error)
            coils = Coils(problem.sensitivities, voxels, rank)
            for axes in grids:
                left = _left_over(tolerance, math.hypot(*(axis.error for axis in axes)))
                ranks = factors.ranks(coils.likely_fractions, left)
                batches = max(1, int(np.ceil(ranks * coils.size / _native.BATCH).sum()))
                blocks.append(cls(voxels, factors, axes, coils, batches, left, *sizes))
            if rank <= 2 * hoped:
                break
        return min(blocks, key=lambda block: block.operation_seconds(isa), default=None)

    @property
    def points(self) -> int:
        return math.prod(axis.size for axis in self.axes)

    def operation_seconds(self, isa: str) -> float:
        """Of a normal operation on one core."""
        batch = _grid_seconds(self.axes, self.sample_count, isa) + VOXEL_SECONDS * self.voxel_count + _CALL_SECONDS
        mixing = 0 if isinstance(self.voxels, slice) else _MIXING_SECONDS * self.coils.rows.shape[1]
        return 2 * (self.batches * batch + mixing * self.sample_count)

    @property
    def entries(self) -> float:
        return self.batches * entries(self.points, self.sample_count, [axis.width for axis in self.axes])

    @property
    def table_bytes(self) -> int:
        return 8 * self.factors.rank * (self.voxel_count + self.sample_count) + 100 * self.sample_count

    def planning_seconds(self, isa: str) -> float:
        """For the factors and the order, on one core."""
        each = len(self.factors.samples) * (3 * self.factors.rank + 32) / _native.lanes(isa)
        return (self.voxel_count + self.sample_count) * (5e-7 + each * machine.VECTOR_SECONDS)


def cheapest_division(
    problem: Problem, coordinates: Coordinates, tolerance: float, isa: str, memory_bytes: int
) -> list[np.ndarray]:
    """The voxels of each block. Axes are halved for as long as that pays, as judged by a few voxels and samples."""
    rng = np.random.default_rng(0)
    thinned = coordinates.of_samples(rng.integers(coordinates.samples, size=_TRIED_SAMPLES))
    places = lattice_indices(coordinates) / lattice_extents(coordinates).round()  # from 0 to below 1

    def divided(counts: np.ndarray) -> list[np.ndarray]:
        labels = np.ravel_multi_index(tuple((places * counts).astype(int).T), tuple(counts), mode="clip")
        return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels))]

    def seconds(counts: np.ndarray) -> float:
        parts = divided(counts)
        largest = max(parts, key=len)
        edges = [*places[largest].argmin(axis=0), *places[largest].argmax(axis=0)]
        tried = largest[[*edges, *rng.integers(len(largest), size=_TRIED_VOXELS)]]
        block = Block.of(problem, thinned, tried, tolerance, isa, voxel_count=len(largest))
        if not block or len(parts) * block.table_bytes > memory_bytes:
            return math.inf
        return len(parts) * replace(block, voxels=tried if len(parts) > 1 else slice(None)).operation_seconds(isa)

    def halvings(counts: np.ndarray) -> Iterator[np.ndarray]:
        """The widest axis first."""
        widths = lattice_extents(coordinates) * coordinates.pitches[: coordinates.axes] / counts
        return (counts * (1 + (np.arange(len(counts)) == axis)) for axis in np.argsort(-widths, kind="stable"))

    counts = np.ones(coordinates.axes, int)
    best = seconds(counts)
    while counts.prod() < _MOST_BLOCKS:
        if best == math.inf:
            counts = next(halvings(counts))
            best = seconds(counts)
            continue
        time, finer = min(((seconds(finer), finer) for finer in halvings(counts)), key=lambda pair: pair[0])
        if time * _LEAST_GAIN > best:
            break
        best, counts = time, finer
    return divided(counts) if best < math.inf else []


def _left_over(tolerance: float, kernel_error: float) -> float:
    return math.sqrt((_WHOLE_FRACTION * tolerance) ** 2 - kernel_error**2)


def _grids(split: Split, error: float) -> list[list[Axis]]:
    each = error / max(1, split.periods.count(0)) ** 0.5
    choices: list[tuple[Axis, ...]] = [
        (CartesianAxis(extent, period),) if period else gridded_axes(extent, each)
        for extent, period in zip(split.extents.tolist(), split.periods, strict=True)
    ]
    return [
        list(axes)
        for axes in itertools.product(*choices)
        if math.prod(axis.amplification for axis in axes) < _MOST_AMPLIFICATION
        and math.prod(axis.size for axis in axes) < MOST_POINTS
    ]


def _grid_seconds(axes: list[Axis], samples: int, isa: str) -> float:
    """For one batch's FFT and its way to the samples. The FFT leaves out the lines that are still empty."""
    laid = [axes[number] for number in grid_order(axes) if number is not None]
    sizes, filled = [axis.size for axis in laid], [axis.occupied.stop - axis.occupied.start for axis in laid]
    fft = sum(math.prod(sizes[:at] + filled[at + 1 :]) * line_seconds(size) for at, size in enumerate(sizes))
    taps = math.prod(axis.width for axis in laid) * 2 * _native.BATCH / min(_native.lanes(isa), 8)
    return fft + samples * (SAMPLE_SECONDS + taps * machine.VECTOR_SECONDS)
