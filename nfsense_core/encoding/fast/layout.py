"""Which tilings become the tree's levels: those that make a pass cheapest."""

from dataclasses import dataclass
from math import inf

import numpy as np

from nfsense_core.encoding import _native
from nfsense_core.encoding.fast.coordinates import Coordinates
from nfsense_core.encoding.fast.nodes import Rate, find_rate
from nfsense_core.encoding.fast.noise import Noise
from nfsense_core.encoding.fast.tiles import Boxes, Tiling

# Work counts multiply-adds of a real number and a coil's complex one.
_VOXEL_WORK = 2.5  # a phasor takes 2, and has to be fetched
_SHIFT_WORK = 5.0  # the same for a child, whose signal has to be fetched too
_ROW_WORK = 3.0  # a row of a parent's signal passes through the outer caches
_TAP_WORK = 1.25  # stencils come out a little longer than in trials
_NOISE_SHARE = 1.6  # what the noise's remainder may add, in units of a level's error
_MOST_NODES = 0.6  # of the samples; a denser level saves nothing


@dataclass(frozen=True, eq=False)
class Layout:
    coordinates: Coordinates
    order: np.ndarray  # (voxels,): each tile is a run of these
    rates: list[Rate]  # from the leaves up to the root's children; none if no tile pays
    work: float  # of one direction, for each coil
    noise: Noise | None = None  # what the tiles do not see of the coordinates' temporal factors


def cheapest_layout(coordinates: Coordinates, boxes: Boxes, error: float, isa: str) -> Layout:
    """`error` is what each level may add."""
    tilings = list(boxes.tilings()) if coordinates.samples > 2 else []
    layout = _layout(coordinates, boxes.order, tilings, error, isa)
    noise = Noise.of(coordinates, error) if tilings else None
    if noise is None:
        return layout
    small = list(noise.fitting(tilings, boxes.order, _NOISE_SHARE * error))
    quiet = _layout(coordinates.without(noise.temporal), boxes.order, small, error, isa)
    work = quiet.work * (1 + noise.axes)
    return Layout(coordinates, boxes.order, quiet.rates, work, noise) if work < layout.work else layout


def _layout(coordinates: Coordinates, order: np.ndarray, tilings: list[Tiling], error: float, isa: str) -> Layout:
    rates: list[Rate] = []
    for tiling in tilings:
        rate = find_rate(coordinates, tiling, error, rates[-1].density if rates else None, isa)
        if rate.nodes > _MOST_NODES * coordinates.samples:
            break
        rates.append(rate)
    work, chosen = _cheapest(rates, coordinates.samples, len(order))
    return Layout(coordinates, order, chosen, work)


def _cheapest(rates: list[Rate], samples: int, voxels: int) -> tuple[float, list[Rate]]:
    """The cheapest way up to each tiling follows from those to the smaller ones. The root comes last."""
    ways: list[tuple[float, list[Rate]]] = []

    def way_to(nodes: float, tiles: int, covered: int) -> tuple[float, list[Rate]]:
        best: tuple[float, list[Rate]] = (_VOXEL_WORK * nodes * covered, [])
        for work, below in ways:
            work += _merge_work(below[-1], tiles, nodes) + _VOXEL_WORK * nodes * (covered - below[-1].tiling.covered)
            if work < best[0]:
                best = work, below
        return best

    for rate in rates:
        work, below = way_to(rate.nodes, len(rate.tiling.starts), rate.tiling.covered)
        ways.append((work, [*below, rate]))
    return way_to(samples, 1, voxels)


def _merge_work(children: Rate, parents: int, nodes: float) -> float:
    added = nodes - children.nodes
    if added <= 0:
        return inf
    # The fewer nodes are added, the farther apart a stencil's outputs lie, and the fewer taps they share.
    taps = children.taps + min(children.taps, _native.STENCIL_OUTPUTS * (children.nodes / added - 1))
    each_child = _SHIFT_WORK * nodes + _TAP_WORK * max(taps, children.taps / 2) * added
    return len(children.tiling.starts) * each_child + parents * _ROW_WORK * nodes
