"""Which tilings become the tree's levels: those that make a pass cheapest."""

from dataclasses import dataclass
from math import inf

import numpy as np

from nfsense_core.encoding.fast.coordinates import Coordinates
from nfsense_core.encoding.fast.nodes import Rate, find_rate
from nfsense_core.encoding.fast.tiles import Boxes

# Work counts multiply-adds of a real number and a coil's complex one.
_VOXEL_WORK = 2.5  # a phasor takes 2, and has to be fetched
_SHIFT_WORK = 5.0  # the same for a child, whose signal has to be fetched too
_TAP_WORK = 1.1


@dataclass(frozen=True, eq=False)
class Layout:
    coordinates: Coordinates
    order: np.ndarray  # (voxels,): each tile is a run of these
    rates: list[Rate]  # from the leaves up to the root's children
    work: float  # of one pass, for each coil

    @classmethod
    def of(cls, coordinates: Coordinates, boxes: Boxes, error: float, isa: str) -> "Layout":
        """`error` is what each level may add."""
        rates: list[Rate] = []
        for tiling in boxes.tilings() if coordinates.samples > 2 else []:
            rate = find_rate(coordinates, tiling, error, rates[-1].density if rates else None, isa)
            if rate.nodes > 0.8 * coordinates.samples:
                break
            rates.append(rate)
        work, chosen = _cheapest(rates, coordinates.samples, len(boxes.order))
        return cls(coordinates, boxes.order, chosen, work)


def _cheapest(rates: list[Rate], samples: int, voxels: int) -> tuple[float, list[Rate]]:
    """The cheapest way up to each tiling follows from those to the smaller ones. The root comes last."""
    ways: list[tuple[float, list[Rate]]] = []

    def way_to(nodes: float, covered: int) -> tuple[float, list[Rate]]:
        best: tuple[float, list[Rate]] = (_VOXEL_WORK * nodes * covered, [])
        for work, below in ways:
            work += _merge_work(below[-1], nodes) + _VOXEL_WORK * nodes * (covered - below[-1].tiling.covered)
            if work < best[0]:
                best = work, below
        return best

    for rate in rates:
        work, below = way_to(rate.nodes, rate.tiling.covered)
        ways.append((work, [*below, rate]))
    return way_to(samples, voxels)


def _merge_work(children: Rate, nodes: float) -> float:
    if nodes < children.nodes:
        return inf
    return len(children.tiling.starts) * (_SHIFT_WORK * nodes + _TAP_WORK * children.taps * (nodes - children.nodes))
