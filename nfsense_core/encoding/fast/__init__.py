"""The `fast` engine: a tree of tiles, each of whose signals is computed on a coarse time grid. See docs/engines.md."""

import logging

from nfsense_core.encoding import machine
from nfsense_core.encoding.fast.check import largest_error
from nfsense_core.encoding.fast.coordinates import Coordinates
from nfsense_core.encoding.fast.layout import Layout
from nfsense_core.encoding.fast.operator import FastOperator
from nfsense_core.encoding.fast.tiles import Boxes
from nfsense_core.encoding.fast.tree import Tree
from nfsense_core.encoding.problem import Problem
from nfsense_core.resources import Resources

log = logging.getLogger(__name__)

_LEVEL_SHARES = (0.25, 0.1, 0.04)  # of the tolerance, for each level: at first, and after a failed check
_PASS_MARK = 0.8  # of the tolerance; the check sees only a sample
_MOST_TABLE_BYTES = 2 * 10**9


def fast_operator(
    problem: Problem, tolerance: float, resources: Resources, instruction_set: str | None = None
) -> FastOperator | None:
    """None if no tree is both within the tolerance and cheaper than the direct sum."""
    isa = instruction_set or machine.instruction_set()
    coordinates = Coordinates.of(problem, tolerance)
    boxes = Boxes(coordinates)
    for share in _LEVEL_SHARES:
        layout = Layout.of(coordinates, boxes, share * tolerance, isa)
        if not layout.rates or layout.work > 1.2 * problem.times.size * problem.voxels:
            break
        tree = Tree(layout, tolerance, isa, resources.threads)
        stored = tree.store_tables(min(resources.memory_bytes, _MOST_TABLE_BYTES))
        error = largest_error(problem, layout, tree)
        log.debug("A tree of %d levels, with %.0f MB of tables, errs by %.1e", len(layout.rates), stored / 1e6, error)
        if error < _PASS_MARK * tolerance:
            return FastOperator(problem, coordinates, tree)
        del tree
    return None
