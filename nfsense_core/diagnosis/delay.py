"""The delay between field terms and samples that leaves the least residual.

An EPI's residual has a narrow minimum among many false ones. So the whole range is surveyed on the centre of
k-space, which is cheap, and only the last step takes more.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nfsense_core.diagnosis.coarse import Centre, centre_residual, descend, misfit
from nfsense_core.fields.basis import basis
from nfsense_core.maps.maps import Maps
from nfsense_core.resources import Resources
from nfsense_core.solve.model import Shots, SolverOptions

# Steps, as the RMS phase that they change. An EPI's true minimum reaches about 0.6 rad to each side.
_SURVEY_STEP_RAD, _FINE_STEP_RAD = 0.6, 0.15
_SURVEY_STEPS = (4, 300)
_FINE_TRIALS = 5
_FINE_CELLS = 26
_FINE = SolverOptions(iterations=8, kspace_filter=False)
_LEAST_CONTRAST = 1.3
_DEEP, _MOST_DEEP = 0.5, 3  # of the median squared residual; how many such minima are followed down
_EDGE_S = 0.5e-6
_NUDGE_S = 1e-7
_PROBED = 200  # samples, and voxels, from which the phase's rate is taken
_LEAST_RESIDUAL = 1e-4  # no real model is that good, so smaller differences decide nothing
_THOROUGH_ITERATIONS = 20

Progress = Callable[[int, int], object]  # gets the trials done and their total
Sampler = Callable[[float], Shots]  # from a delay in s; the same samples whatever it is


@dataclass(frozen=True, eq=False)
class DelaySurvey:
    delay_s: float
    contrast: float  # the squared residual of the next best minimum, or else of the worst delay, over the best's
    _sampled: Sampler
    _maps: Maps
    _bounds_s: tuple[float, float]
    _progress: Progress

    @property
    def decides(self) -> bool:
        return self.contrast >= _LEAST_CONTRAST

    def is_at_edge(self, delay_s: float) -> bool:
        return not self._bounds_s[0] + _EDGE_S < delay_s < self._bounds_s[1] - _EDGE_S

    def refined_s(self, resources: Resources) -> float:
        """The delay that fits best on a wider part of k-space, which is all of a small scan's."""
        shots, trials = self._sampled(self.delay_s), itertools.count(1)
        is_large = max(self._maps.grid.shape) > 4 * _FINE_CELLS or self._maps.grid.shape[0] > 2 * _FINE_CELLS**0.77
        centre = Centre.of([shots], self._maps, cells=_FINE_CELLS) if is_large else None
        maps = centre.maps if centre else self._maps

        def sampled(delay_s: float) -> Shots:
            return centre.shots(self._sampled(delay_s)) if centre else self._sampled(delay_s)

        def cost(delay_s: float) -> float:
            self._progress(next(trials), _FINE_TRIALS)
            return misfit(sampled(delay_s), maps, _FINE, resources)

        rate = phase_rate(sampled, self._bounds_s[0], maps)
        return descend(cost, self.delay_s, _FINE_STEP_RAD / rate, self._bounds_s, _FINE_TRIALS)


def survey_delays(
    sampled: Sampler, maps: Maps, bounds_s: tuple[float, float], resources: Resources, progress: Progress
) -> DelaySurvey:
    low, high = bounds_s
    variants = [sampled(delay_s) for delay_s in (low, (low + high) / 2, high)]
    # A wrong delay pulls an EPI's odd and even lines apart. They must still overlap, or nothing would contradict it.
    centre = Centre.of(variants, maps, spread_s=1.5 * (high - low))
    rate = phase_rate(lambda delay_s: centre.shots(sampled(delay_s)), low, centre.maps)
    steps = int(np.clip(math.ceil((high - low) * rate / _SURVEY_STEP_RAD), *_SURVEY_STEPS))

    @functools.cache
    def cost(delay_s: float) -> float:
        progress(cost.cache_info().currsize, steps + 1 + _FINE_TRIALS)
        return centre_residual(centre, sampled(delay_s), resources)

    delays = np.linspace(low, high, steps + 1)
    costs = np.array([cost(delay_s) for delay_s in delays])
    step_s = (high - low) / steps * _FINE_STEP_RAD / _SURVEY_STEP_RAD
    # The true minimum may lie between two steps, and look shallower there than a false one.
    minima_s = [
        descend(cost, delays[index], step_s, bounds_s, _FINE_TRIALS) if is_deep else delays[index]
        for index, is_deep in _minima(costs)
    ]
    best_s, *others_s = sorted(minima_s, key=cost)
    rival_s = next((delay_s for delay_s in others_s if abs(delay_s - best_s) > step_s), delays[costs.argmax()])
    # Data that any delay would fit in the end may still fit one sooner than another.
    best, rival = (
        _LEAST_RESIDUAL + centre_residual(centre, sampled(delay_s), resources, _THOROUGH_ITERATIONS)
        for delay_s in (best_s, rival_s)
    )
    return DelaySurvey(float(best_s), rival / best, sampled, maps, bounds_s, progress)


def _minima(costs: np.ndarray) -> list[tuple[int, bool]]:
    """The local minima, and whether each is worth a closer look."""
    walled = np.pad(costs, 1, constant_values=np.inf)
    is_minimum = (costs <= walled[:-2]) & (costs <= walled[2:])
    indices = sorted(np.flatnonzero(is_minimum).tolist(), key=lambda index: costs[index])
    deep = _DEEP * np.median(costs)
    return [(index, rank == 0 or (rank < _MOST_DEEP and costs[index] < deep)) for rank, index in enumerate(indices)]


def phase_rate(sampled: Sampler, delay_s: float, maps: Maps) -> float:
    """How quickly a delay changes the phase, in rad/s RMS over samples and voxels."""
    shots, nudged = sampled(delay_s), sampled(delay_s + _NUDGE_S)
    rates = ((nudged.terms - shots.terms) / _NUDGE_S).reshape(-1, shots.terms.shape[-1])
    positions = maps.grid.positions_m(maps.mask)
    pick = np.random.default_rng(0).choice  # a stride could keep step with an EPI's lines
    phases = pick(rates, _PROBED) @ basis(pick(positions, _PROBED), rates.shape[1]).T
    return max(1.0, float(np.sqrt(np.mean(phases**2))))
