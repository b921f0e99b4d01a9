"""Nodes: the samples at which a tile's signal is computed. Their density is found by trial."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfsense_core.encoding import _native
from nfsense_core.encoding.coordinates import Coordinates
from nfsense_core.encoding.fast.tiles import Tiling

_CRAWL = 0.8  # of the mean speed: where the phase moves slowly it still bends
_TRIAL_STENCILS = 10
_FEWEST_TAPS = 7
_FIRST_GUESS = 6.0  # nodes a turn
_GOLDEN = (5**0.5 - 1) / 2  # spreads trials so that they cannot fall in step with shots or lines


class Accuracy(NamedTuple):
    extent: np.ndarray  # (columns,)
    error: float  # RMS over the offsets within `extent`, at each interpolated sample
    node_error: float  # what the fit assumes of the nodes; it keeps weights from amplifying errors


class PhasePath:
    """How many turns a tile's edge has made against its centre, by each sample. Jumps split that path into pieces."""

    def __init__(self, coordinates: Coordinates, extent: np.ndarray) -> None:
        steps = coordinates.speeds(extent)
        steps += _CRAWL * steps.mean() + 1e-12
        jumps = coordinates.jumps(steps)
        steps[jumps] = steps.min()
        self.cycles = np.concatenate([[0], np.cumsum(steps)]) / (1 + _CRAWL)
        self.firsts = np.concatenate([[0], np.flatnonzero(jumps) + 1])
        self.lasts = np.concatenate([self.firsts[1:], [coordinates.samples]]) - 1
        self._between = (self.cycles[1:] + self.cycles[:-1]) / 2

    def nearest(self, cycles: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._between, cycles)

    def intervals(self, density: float) -> np.ndarray:
        """(pieces,): how many lie between a piece's ends, at `density` nodes a turn."""
        wanted = np.ceil(density * (self.cycles[self.lasts] - self.cycles[self.firsts]))
        return np.minimum(wanted, 4 * (self.lasts - self.firsts)).astype(int)

    def count(self, density: float) -> int:
        return int((np.minimum(self.intervals(density), self.lasts - self.firsts) + 1).sum())

    def samples_at(self, shares: np.ndarray, beside: np.ndarray, density: float) -> np.ndarray:
        """(shares, beside): the samples that lie `beside` node spacings from the nodes at `shares` of the way."""
        intervals = self.intervals(density)
        ends = np.cumsum(intervals + 1)
        nodes = np.clip(np.floor(shares * ends[-1])[:, None] + beside, 0, ends[-1] - 1)
        piece = np.searchsorted(ends, nodes, side="right")
        within = np.minimum((nodes - (ends - intervals - 1)[piece]) / np.maximum(intervals[piece], 1), 1)
        first, last = self.cycles[self.firsts[piece]], self.cycles[self.lasts[piece]]
        return self.nearest(first + within * (last - first))

    def refine(self, nodes: np.ndarray, density: float) -> np.ndarray:
        """`nodes`, with more spread evenly between them. They rise, and may repeat."""
        cycles = self.cycles[nodes]
        parts = np.clip(np.diff(np.rint(cycles * density)), 1, 4 * np.diff(nodes)).astype(int)
        places = np.concatenate([[0], np.cumsum(parts)])
        return self.nearest(np.interp(np.arange(places[-1] + 1), places, cycles))


@dataclass(frozen=True, eq=False)
class Rate:
    """How densely one tiling must be sampled."""

    tiling: Tiling
    phase_path: PhasePath
    accuracy: Accuracy
    density: float  # nodes a turn
    nodes: float  # expected in all
    taps: float  # expected of a stencil


def find_rate(coordinates: Coordinates, tiling: Tiling, error: float, guess: float | None, isa: str) -> Rate:
    """The lowest density at which stencils of a moderate length reach `error`."""
    phase_path = PhasePath(coordinates, tiling.extent)
    accuracy = Accuracy(tiling.extent, error, error / 1.5)
    good_taps = _FEWEST_TAPS - 3 * np.log10(error)
    shares = (np.arange(_TRIAL_STENCILS) + np.arange(1, _TRIAL_STENCILS + 1) * _GOLDEN % 1) / _TRIAL_STENCILS
    outputs, candidates = _native.STENCIL_OUTPUTS, _native.CANDIDATES
    beside = np.concatenate([np.arange(outputs) - (outputs - 1) / 2, np.arange(candidates) - candidates // 2 + 1])

    def attempt(density: float) -> Rate | None:
        count = phase_path.count(density)
        if count >= coordinates.samples:
            return Rate(tiling, phase_path, accuracy, density, coordinates.samples, 0)
        trials = phase_path.samples_at(shares, beside, density)
        needed = _native.taps_needed(isa, coordinates.temporal, accuracy, trials, *coordinates.decay_argument)
        failed = needed > candidates
        taps = np.where(failed, 0, needed).max(axis=1).mean()
        # Samples next to the end of a piece are expected to fail, and to become nodes.
        if taps > good_taps or failed.mean() > min(0.1 + 2 * len(phase_path.firsts) / count, 0.3):
            return None
        return Rate(tiling, phase_path, accuracy, density, min(count * (1 + failed.mean()), coordinates.samples), taps)

    low, density, factor = 0.0, guess or _FIRST_GUESS, 1.25
    while not (best := attempt(density)):
        low, density, factor = density, density * factor, min(factor**2, 4)
    while best.nodes > 2 * len(phase_path.firsts) and low < best.density / 1.04 and best.density > 1e-3:
        density = (low * best.density) ** 0.5 if low else best.density / factor
        factor = min(factor**2, 4)
        if found := attempt(density):
            best = found
        else:
            low = density
    return best


def lowest_levels(rates: list[Rate], cuts: np.ndarray) -> np.ndarray:
    """(samples,): the lowest level that has each sample among its nodes. Those above have it too."""
    lowest = np.full(cuts[-1], len(rates), np.uint8)
    lowest[cuts[:-1]] = lowest[cuts[1:] - 1] = 0
    for level, rate in enumerate(rates):
        ends = np.append(rate.phase_path.firsts, rate.phase_path.lasts)
        lowest[ends] = np.minimum(lowest[ends], level)
        nodes = rate.phase_path.refine(np.flatnonzero(lowest <= level), rate.density)
        lowest[nodes] = np.minimum(lowest[nodes], level)
    return lowest


def segment_cuts(phase_path: PhasePath, count: int) -> np.ndarray:
    """The first samples of up to `count` segments of equal work, and the end. A jump nearby is the best place."""
    even = np.linspace(0, phase_path.cycles[-1], count + 1)
    jump_cycles = phase_path.cycles[phase_path.firsts]
    nearest = np.searchsorted((jump_cycles[1:] + jump_cycles[:-1]) / 2, even[:-1])
    close = abs(jump_cycles[nearest] - even[:-1]) < even[1] / 4
    return np.unique(
        [*np.where(close, phase_path.firsts[nearest], phase_path.nearest(even[:-1])), len(phase_path.cycles)]
    )
