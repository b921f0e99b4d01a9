"""The `fourier` engine: an FFT for each of a few factors of all that is not linear. See docs/engines.md."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from nfsense_core.encoding import _native, machine
from nfsense_core.encoding.coordinates import Coordinates
from nfsense_core.encoding.fourier.factors import MOST_RANK, Factors
from nfsense_core.encoding.fourier.kernel import Axis, CartesianAxis, gridded_axis
from nfsense_core.encoding.fourier.operator import FourierOperator
from nfsense_core.encoding.fourier.plan import Coils, Plan, entries, grid_order, make_plan
from nfsense_core.encoding.fourier.split import Split, cartesian_periods, lattice_extents
from nfsense_core.encoding.operator import EncodingOperator
from nfsense_core.encoding.phase import phasors
from nfsense_core.encoding.problem import Problem
from nfsense_core.resources import Resources

log = logging.getLogger(__name__)

Operator = TypeVar("Operator", bound=EncodingOperator)

_KERNEL_FRACTION, _FACTOR_FRACTION = 0.5, 0.7  # of the tolerance; they add in quadrature
_OVERSAMPLINGS = (1.15, 1.25, 1.4, 1.6, 2.0, 3.0)
_MOST_AMPLIFICATION = 12.0  # of rounding errors, which the adjoint does not mirror
_MOST_POINTS_A_VOXEL = 100  # in the box around the voxels; beyond it they are no grid
_MOST_POINTS = 2**30
_CHECKED_SAMPLES = 512
_PROBED_VOXELS, _PROBED_SAMPLES = 150, 50
_WORST_VOXEL = 1.3  # needs so many times the rank of a typical one, or more
_DRAFT_SECONDS = 4e-5  # times the cube of the rank
# What a batch takes on one core.
_FFT_SECONDS = 4.5e-9  # for a point, and each halving of an axis
_VOXEL_SECONDS, _SAMPLE_SECONDS, _CALL_SECONDS = 9e-9, 1e-8, 1e-4


def draft_seconds(problem: Problem) -> float:
    """What making a `Draft` takes on one core, for a low rank."""
    return 0.03 + 1e-6 * (problem.voxels + problem.times.size)


def least_seconds(problem: Problem, coordinates: Coordinates, tolerance: float, operations: int = 1) -> float:
    """A hopeful guess at the sketch and so many normal operations on one core, which costs next to nothing."""
    extents = lattice_extents(coordinates)
    if not coordinates.axes or not extents.prod() < min(_MOST_POINTS_A_VOXEL * problem.voxels, _MOST_POINTS):
        return math.inf
    if (rank := _least_rank(coordinates, tolerance)) > MOST_RANK:
        return math.inf
    points = min(1.3 * extents.prod(), 4 * coordinates.samples)  # a Cartesian grid may be folded
    batch = _FFT_SECONDS * points * math.log2(points) + _VOXEL_SECONDS * problem.voxels
    coils = min(problem.coils, 8 + problem.coils / 4)  # the weaker ones need fewer factors
    batches = math.ceil(max(rank, _WORST_VOXEL * (rank - 1)) * coils / _native.BATCH)
    return _DRAFT_SECONDS * rank**3 + 2 * operations * batches * (batch + 3 * _SAMPLE_SECONDS * coordinates.samples)


def _least_rank(coordinates: Coordinates, tolerance: float) -> int:
    """That of a few samples at a few voxels, or else the product of duration and bandwidth."""
    rng = np.random.default_rng(0)
    some = coordinates.spatial[rng.integers(len(coordinates.spatial), size=_PROBED_VOXELS)]
    linear = np.column_stack([np.ones(len(some)), some[:, : coordinates.axes]])
    bent = some - linear @ np.linalg.lstsq(linear, some, rcond=None)[0]
    matrix = phasors(coordinates.temporal[rng.integers(coordinates.samples, size=_PROBED_SAMPLES)] @ bent.T)
    energies = np.cumsum(np.linalg.svd(matrix, compute_uv=False)[::-1] ** 2)
    spread = np.ptp(np.quantile(bent, [0.02, 0.98], axis=0), axis=0) * coordinates.reach
    return max(1, int(np.count_nonzero(energies > (tolerance / 2) ** 2 * matrix.size)), int(spread.max()))


@dataclass(frozen=True, eq=False)
class Draft:
    """The grid and the rank are chosen, and so the cost is known, but no large array is made yet."""

    problem: Problem
    chain: np.ndarray | slice
    tolerance: float
    isa: str
    factors: Factors
    axes: list[Axis]
    coils: Coils
    batches: int

    @classmethod
    def of(
        cls, problem: Problem, coordinates: Coordinates, tolerance: float, isa: str, slack: float = math.inf
    ) -> "Draft | None":
        """None where the voxels lie on no grid, or the rank is too high, or over `slack` times the hopeful guess."""
        if least_seconds(problem, coordinates, tolerance) == math.inf:
            return None
        least_rank, error = _least_rank(coordinates, tolerance), _FACTOR_FRACTION * tolerance
        most_rank = min(MOST_RANK, slack * _WORST_VOXEL * least_rank)
        drafts: list[Draft] = []
        # Cartesian lines need no kernel, but what lies beside them adds to the rank.
        for periods in dict.fromkeys([cartesian_periods(coordinates), (0,) * coordinates.axes]):
            split = Split.of(coordinates, periods, tolerance)
            grids = [axes for factor in _OVERSAMPLINGS if (axes := _axes(split, factor, _KERNEL_FRACTION * tolerance))]
            if not grids or not (factors := Factors.of(split, error, least_rank, most_rank)):
                continue
            (rank,) = factors.ranks(np.ones(1), error)
            coils = Coils(problem.sensitivities, rank)
            ranks = factors.ranks(coils.likely_fractions, error)
            batches = max(1, int(np.ceil(ranks * coils.size / _native.BATCH).sum()))
            drafts += [cls(problem, coordinates.chain, tolerance, isa, factors, axes, coils, batches) for axes in grids]
            if rank <= 2 * least_rank:
                break
        return min(drafts, key=lambda draft: draft.operation_seconds, default=None)

    @property
    def points(self) -> int:
        return math.prod(axis.size for axis in self.axes)

    @property
    def operation_seconds(self) -> float:
        """Of a normal operation on one core."""
        laid = [self.axes[number] for number in grid_order(self.axes) if number is not None]
        filled = [(axis.occupied.stop - axis.occupied.start) / axis.size for axis in laid]
        halvings = sum(math.log2(axis.size) * math.prod(filled[number + 1 :]) for number, axis in enumerate(laid))
        taps = math.prod(axis.width for axis in laid) * 2 * _native.BATCH / min(_native.lanes(self.isa), 8)
        sample = _SAMPLE_SECONDS + taps * machine.VECTOR_SECONDS
        batch = _FFT_SECONDS * self.points * halvings + _VOXEL_SECONDS * self.problem.voxels + _CALL_SECONDS
        return 2 * self.batches * (batch + sample * self.problem.times.size)

    @property
    def entries(self) -> float:
        """A measure of a pass's work, by which a card's timing is scaled."""
        return self.batches * entries(self.points, self.problem.times.size, [axis.width for axis in self.axes])

    @property
    def table_bytes(self) -> int:
        return 8 * (self.factors.rank * (self.problem.voxels + self.problem.times.size) + _native.BATCH * self.points)

    @property
    def planning_seconds(self) -> float:
        """For the factors and the order, on one core."""
        each = len(self.factors.samples) * (3 * self.factors.rank + 32) / _native.lanes(self.isa)
        return (self.problem.voxels + self.problem.times.size) * (5e-7 + each * machine.VECTOR_SECONDS)

    @property
    def build_seconds(self) -> float:
        return self.planning_seconds + self.operation_seconds / 2  # with the check

    def build(self, resources: Resources) -> FourierOperator | None:
        return self.checked(lambda plan: FourierOperator(self.problem, plan, self.isa, resources.threads), resources)

    def checked(self, operator_for: Callable[[Plan], Operator], resources: Resources) -> Operator | None:
        """The operator on whichever device, or None if it fails the self-check."""
        inputs = self.problem.sensitivities, self.chain, self.factors, self.axes, self.coils
        plan = make_plan(*inputs, _FACTOR_FRACTION * self.tolerance, self.isa, resources.threads)
        operator = operator_for(plan)
        error = self._error(operator)
        log.debug(
            "A grid of %s, widths of %s and batches of %s err by %.1e", plan.shape, plan.widths, plan.batches, error
        )
        return operator if error < self.tolerance else None

    def _error(self, operator: EncodingOperator) -> float:
        """Against the sum written out, for the voxels that the factors fit worst and those at the edges of the grid."""
        problem, factors, rng = self.problem, self.factors, np.random.default_rng(0)
        edges = [*factors.split.indices.argmin(axis=0), *factors.split.indices.argmax(axis=0)]
        voxels = np.unique([*factors.hardest_voxels, *edges])
        x = np.zeros(problem.voxels, np.complex64)
        x[voxels] = phasors(rng.random(len(voxels)))
        rows = rng.integers(problem.times.size, size=_CHECKED_SAMPLES)
        temporal, spatial = replace(
            problem,
            times=problem.times.reshape(1, -1)[:, rows],
            terms=problem.terms.reshape(1, problem.times.size, -1)[:, rows],
            positions=problem.positions[voxels],
            b0_hz=problem.b0_hz[voxels],
        ).phase_factors()
        sources = problem.sensitivities[voxels].astype(complex) * x[voxels, None]
        found = operator.forward(x).reshape(-1, problem.coils)[rows]
        missed = np.linalg.norm(found - np.exp(1j * temporal @ spatial.T) @ sources)
        return float(missed / max(np.linalg.norm(sources) * len(rows) ** 0.5, 1e-300))


def _axes(split: Split, oversampling: float, error: float) -> list[Axis] | None:
    each = error / max(1, split.periods.count(0)) ** 0.5
    found = [
        CartesianAxis(extent, period) if period else gridded_axis(extent, oversampling, each)
        for extent, period in zip(split.extents.tolist(), split.periods, strict=True)
    ]
    axes = [axis for axis in found if axis]
    is_sound = len(axes) == len(found) and math.prod(axis.amplification for axis in axes) < _MOST_AMPLIFICATION
    return axes if is_sound and math.prod(axis.size for axis in axes) < _MOST_POINTS else None
