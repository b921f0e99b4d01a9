"""The `fast` engine: a tree of tiles, each summed on a coarse time grid. See docs/development/algorithms.md."""

import logging
from math import inf

from nfsense_core.encoding import _native, machine
from nfsense_core.encoding.coordinates import Coordinates
from nfsense_core.encoding.fast.coil_rank import typical_count
from nfsense_core.encoding.fast.levels import Layout, cheapest_layout
from nfsense_core.encoding.fast.operator import FastOperator
from nfsense_core.encoding.fast.tiles import Boxes, Tiling
from nfsense_core.encoding.fast.tree import Tree, largest_error
from nfsense_core.encoding.problem import Problem
from nfsense_core.resources import Resources

log = logging.getLogger(__name__)

_LEVEL_FRACTIONS = (0.45, 0.2, 0.06)  # of the tolerance, for each level: at first, and after a failed check
_PASS_MARK = 0.8  # of the tolerance; the check sees only a sample
# The coils get what the tree leaves, in quadrature. Its worst sample may err twice as much as the check has seen.
_UNSEEN, _LEAST_COIL_FRACTION = 2.2, 0.55
_MOST_TABLE_BYTES = 2 * 10**9  # a table saves at most a fifth of a pass, so larger ones are not worth their memory


def draft_seconds(problem: Problem) -> float:
    """What making a `Draft` takes on one core."""
    return 0.03 + 2.5e-6 * (problem.voxels + problem.times.size)


class Draft:
    """A tree whose levels are chosen, and whose cost is therefore known, but which is not built yet."""

    def __init__(self, problem: Problem, coordinates: Coordinates, tolerance: float, instruction_set: str) -> None:
        self._problem, self._tolerance, self._isa = problem, tolerance, instruction_set
        coordinates = coordinates.with_decay_column()
        self._boxes = Boxes(coordinates)
        self.layout = self._layout(coordinates, _LEVEL_FRACTIONS[0])

    @property
    def operation_seconds(self) -> float:
        """Of a normal operation on one core; infinite if no tile pays."""
        operations = self.layout.work * 0.62 * 2 / _native.lanes(self._isa)
        return 2 * operations * machine.VECTOR_SECONDS if self.layout.rates else inf

    @property
    def build_seconds(self) -> float:
        """For the stencils and the coils, and for the tables and the check."""
        return (
            3e-6 * self._problem.times.size
            + 1.5e-7 * self._problem.sensitivities.size
            + 15 * self.layout.entries * machine.VECTOR_SECONDS
        )

    def build(self, resources: Resources) -> FastOperator | None:
        """None if no tree passes the self-check."""
        layout = self.layout
        for attempt, share in enumerate(_LEVEL_FRACTIONS):
            if attempt:
                layout = self._layout(layout.coordinates, share)
            if not layout.rates:
                break
            tree = Tree(layout, self._tolerance, self._isa, resources.threads)
            stored = tree.store_tables(min(resources.memory_bytes, _MOST_TABLE_BYTES))
            error = largest_error(self._problem, layout, tree)
            log.debug("A tree of %d levels with %.0f MB of tables errs by %.1e", len(layout.rates), stored / 1e6, error)
            if error < _PASS_MARK * self._tolerance:
                left = max(1 - (_UNSEEN * error / self._tolerance) ** 2, _LEAST_COIL_FRACTION**2) ** 0.5
                return FastOperator(self._problem, layout.coordinates, tree, left * self._tolerance)
            del tree  # and its tables, before the next is built
        return None

    def _layout(self, coordinates: Coordinates, share: float) -> Layout:
        def coils_of(tiling: Tiling) -> int:
            error, lanes = _LEAST_COIL_FRACTION * self._tolerance, _native.lanes(self._isa)
            return typical_count(self._problem.sensitivities, self._boxes.order, tiling, error, lanes)

        return cheapest_layout(coordinates, self._boxes, coils_of, share * self._tolerance, self._isa)
