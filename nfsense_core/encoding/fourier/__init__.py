"""The `fourier` engine: an FFT for each of a few factors of what is not linear. See docs/development/algorithms.md."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from nfsense_core.encoding import _native
from nfsense_core.encoding.coordinates import Coordinates
from nfsense_core.encoding.fourier.blocks import (
    MOST_POINTS,
    SAMPLE_SECONDS,
    VOXEL_SECONDS,
    WORST_VOXEL,
    Block,
    cheapest_division,
    least_rank,
)
from nfsense_core.encoding.fourier.factors import MOST_RANK
from nfsense_core.encoding.fourier.kernel import COPY_SECONDS
from nfsense_core.encoding.fourier.operator import FourierOperator
from nfsense_core.encoding.fourier.plan import Plan, make_plan
from nfsense_core.encoding.fourier.split import lattice_extents
from nfsense_core.encoding.operator import EncodingOperator
from nfsense_core.encoding.phase import phasors
from nfsense_core.encoding.problem import Problem
from nfsense_core.resources import Resources

log = logging.getLogger(__name__)

Operator = TypeVar("Operator", bound=EncodingOperator)

_MOST_POINTS_A_VOXEL = 100  # in the box around the voxels; beyond it they are no grid
_CHECKED_SAMPLES = 512
_DRAFT_SECONDS = 4e-5  # times the cube of the rank
_WORTH_DIVIDING_SECONDS = 3.0  # of a hopeful operation; the search for blocks takes about a fifth as long


def draft_seconds(problem: Problem) -> float:
    """What making a `Draft` takes on one core, for a low rank."""
    return 0.03 + 1e-6 * (problem.voxels + problem.times.size)


def least_seconds(problem: Problem, coordinates: Coordinates, tolerance: float, operations: int = 1) -> float:
    """A hopeful guess at the draft and so many normal operations on one core, which costs next to nothing."""
    extents = lattice_extents(coordinates)
    if not coordinates.axes or not extents.prod() < min(_MOST_POINTS_A_VOXEL * problem.voxels, MOST_POINTS):
        return math.inf
    if (rank := least_rank(coordinates, tolerance)) > MOST_RANK:
        return math.inf
    points = min(1.3 * extents.prod(), 4 * coordinates.samples)  # a Cartesian grid may be folded
    batch = 1.3 * COPY_SECONDS * points * coordinates.axes + VOXEL_SECONDS * problem.voxels
    coils = min(problem.coils, 8 + problem.coils / 4)  # the weaker ones need fewer factors
    batches = math.ceil(max(rank, WORST_VOXEL * (rank - 1)) * coils / _native.BATCH)
    return _DRAFT_SECONDS * rank**3 + 2 * operations * batches * (batch + 3 * SAMPLE_SECONDS * coordinates.samples)


@dataclass(frozen=True, eq=False)
class Draft:
    """The grid and the rank are chosen, and so the cost is known, but no large array is made yet."""

    problem: Problem
    chain: np.ndarray | slice
    tolerance: float
    isa: str
    blocks: list[Block]

    @classmethod
    def of(
        cls,
        problem: Problem,
        coordinates: Coordinates,
        tolerance: float,
        isa: str,
        slack: float = math.inf,
        memory_bytes: int = 2**62,
    ) -> "Draft | None":
        """None where the voxels lie on no grid, or the rank is too high, or over `slack` times the hopeful guess."""
        if (hoped := least_seconds(problem, coordinates, tolerance)) == math.inf:
            return None
        parts: Sequence[np.ndarray | slice] = [slice(None)]
        if hoped - least_seconds(problem, coordinates, tolerance, operations=0) > _WORTH_DIVIDING_SECONDS:
            division = cheapest_division(problem, coordinates, tolerance, isa, memory_bytes)
            parts = parts if len(division) == 1 else division
        blocks = []
        for voxels in parts:
            if not (block := Block.of(problem, coordinates, voxels, tolerance, isa, slack)):
                return None
            blocks.append(block)
        draft = cls(problem, coordinates.chain, tolerance, isa, blocks)
        return draft if blocks and draft.table_bytes <= memory_bytes else None

    @property
    def batches(self) -> int:
        return sum(block.batches for block in self.blocks)

    @property
    def operation_seconds(self) -> float:
        """Of a normal operation on one core."""
        return sum(block.operation_seconds(self.isa) for block in self.blocks)

    @property
    def entries(self) -> float:
        """A measure of a pass's work, by which a card's timing is scaled."""
        return sum(block.entries for block in self.blocks)

    @property
    def table_bytes(self) -> int:
        grid_bytes = 8 * _native.BATCH * max(block.points for block in self.blocks)
        return grid_bytes + sum(block.table_bytes for block in self.blocks)

    @property
    def planning_seconds(self) -> float:
        return sum(block.planning_seconds(self.isa) for block in self.blocks)

    @property
    def build_seconds(self) -> float:
        return self.planning_seconds + self.operation_seconds / 2  # with the check

    def build(self, resources: Resources) -> FourierOperator | None:
        return self.checked(lambda plans: FourierOperator(self.problem, plans, self.isa, resources.threads), resources)

    def checked(self, operator_for: Callable[[list[Plan]], Operator], resources: Resources) -> Operator | None:
        """The operator on whichever device, or None if it fails the self-check."""
        plans = []
        for block in self.blocks:
            inputs = self.problem.sensitivities, block.voxels, self.chain, block.factors, block.axes, block.coils
            plans.append(plan := make_plan(*inputs, block.factor_error, self.isa, resources.threads))
            log.debug("A grid of %s, with widths of %s and batches of %s", plan.shape, plan.widths, plan.batches)
        operator = operator_for(plans)
        error = self._error(operator)
        log.debug("The Fourier engine errs by %.1e", error)
        return operator if error < self.tolerance else None

    def _error(self, operator: EncodingOperator) -> float:
        """Against the sum written out, for the voxels that the factors fit worst and those at the edges of the grid."""
        problem, rng, chosen = self.problem, np.random.default_rng(0), []
        for block in self.blocks:
            indices = block.factors.split.indices
            own = [*block.factors.hardest_voxels, *indices.argmin(axis=0), *indices.argmax(axis=0)]
            chosen += list(np.arange(problem.voxels)[block.voxels][own])
        voxels = np.unique(chosen)
        x = np.zeros(problem.voxels, np.complex64)
        x[voxels] = phasors(rng.random(len(voxels)))
        rows = rng.integers(problem.times.size, size=_CHECKED_SAMPLES)
        checked = replace(
            problem.of_voxels(voxels),
            times=problem.times.reshape(1, -1)[:, rows],
            terms=problem.terms.reshape(1, problem.times.size, -1)[:, rows],
        )
        (temporal, spatial), magnitudes = checked.phase_factors(), checked.magnitudes()
        sizes = np.sqrt(np.mean(np.square(magnitudes, dtype=float), axis=0))
        if checked.decay:  # so that each voxel counts alike
            x[voxels] /= sizes * checked.decay.gains
        sources = problem.sensitivities[voxels].astype(complex) * x[voxels, None]
        found = operator.forward(x).reshape(-1, problem.coils)[rows]
        missed = np.linalg.norm(found - (np.exp(1j * temporal @ spatial.T) * magnitudes) @ sources)
        return float(missed / max(np.linalg.norm(sources * sizes[:, None]) * len(rows) ** 0.5, 1e-300))
