"""Which tilings become the tree's levels: those that make a pass cheapest."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from nfsense_core.encoding import _native
from nfsense_core.encoding.coordinates import Coordinates
from nfsense_core.encoding.fast.nodes import Rate, find_rate
from nfsense_core.encoding.fast.tiles import Boxes, Tiling

# Work counts multiply-adds of a real number and a coil's complex one.
VOXEL_WORK = 2.2  # a phasor takes 1.5, and has to be fetched
SHIFT_WORK = 5.0  # the same for a child, whose signal has to be fetched too
_ROW_WORK = 3.0  # a row of a parent's signal passes through the outer caches
_TAP_WORK = 1.25  # stencils come out a little longer than in trials
_TABLE_COILS = 1.0  # fetching tables and stencils takes as long as this many more coils would
_MOST_NODES = 0.6  # of the samples; a denser level saves nothing


@dataclass(frozen=True, eq=False)
class Layout:
    coordinates: Coordinates
    order: np.ndarray  # (voxels,): each tile is a run of these
    rates: list[Rate]  # from the leaves up to the root's children; none if no tile pays
    work: float  # of one direction, for all coils
    entries: float  # in its tables


def cheapest_layout(
    coordinates: Coordinates, boxes: Boxes, coils_of: Callable[[Tiling], int], error: float, isa: str
) -> Layout:
    """`error` is what each level may add, and `coils_of` gives the virtual coils that a size of tile needs."""
    rates: list[Rate] = []
    for tiling in boxes.tilings() if coordinates.samples > 2 else ():
        rate = find_rate(coordinates, tiling, error, rates[-1].density if rates else None, isa)
        if rate.nodes > _MOST_NODES * coordinates.samples:
            break
        rates.append(rate)
    root = Tiling(np.array([0]), np.array([len(boxes.order)]), 0 * coordinates.spatial[:1], coordinates.extent)
    counts = np.maximum.accumulate([coils_of(tiling) for tiling in (*(rate.tiling for rate in rates), root)]).tolist()
    ways: list[_Way] = []
    for rate, coils in zip(rates, counts, strict=False):
        way = _cheapest_way(ways, rate.tiling, rate.nodes, coils)
        ways.append(way._replace(rates=[*way.rates, rate]))
    way = _cheapest_way(ways, root, coordinates.samples, counts[-1])
    return Layout(coordinates, boxes.order, way.rates, way.work, way.entries)


class _Way(NamedTuple):
    work: float
    entries: float
    rates: list[Rate]
    coils: int  # of its top level


def _cheapest_way(ways: list[_Way], tiling: Tiling, nodes: float, coils: int) -> _Way:
    """Up to a tiling, given the cheapest ways to the smaller ones."""
    entries = nodes * tiling.covered
    best = _Way(VOXEL_WORK * entries * (coils + _TABLE_COILS), entries, [], coils)
    for way in ways:
        below = way.rates[-1]
        children, entries = len(below.tiling.starts), nodes * (tiling.covered - below.tiling.covered)
        work = way.work + (_merge_work(below, len(tiling.starts), nodes) + VOXEL_WORK * entries) * (
            coils + _TABLE_COILS
        )
        work += 2 * children * below.nodes * way.coils * coils * (way.coils < coils)
        if work < best.work:
            best = _Way(work, way.entries + entries + children * nodes, way.rates, coils)
    return best


def _merge_work(children: Rate, parents: int, nodes: float) -> float:
    added = nodes - children.nodes
    if added <= 0:
        return inf
    # The fewer nodes are added, the farther apart a stencil's outputs lie, and the fewer taps they share.
    taps = children.taps + min(children.taps, _native.STENCIL_OUTPUTS * (children.nodes / added - 1))
    each_child = SHIFT_WORK * nodes + _TAP_WORK * max(taps, children.taps / 2) * added
    return len(children.tiling.starts) * each_child + parents * _ROW_WORK * nodes
