"""The delay between field terms and samples that leaves the least residual.

An EPI's residual has a narrow minimum among many false ones. So the whole range is surveyed on the centre of
k-space, which is cheap, and only the last step takes all the data.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nfsense_core.diagnosis.centre import Centre
from nfsense_core.diagnosis.descent import descend
from nfsense_core.diagnosis.fits import centre_misfit, misfit
from nfsense_core.fields.basis import basis
from nfsense_core.maps.maps import Maps
from nfsense_core.resources import Resources
from nfsense_core.shots import Shots
from nfsense_core.solve.sense import SolverOptions

# Steps, as the RMS phase that they change. An EPI's true minimum reaches about 0.6 rad to each side.
_SURVEY_STEP_RAD, _FINE_STEP_RAD = 0.6, 0.15
_SURVEY_STEPS = (4, 300)
_FINE_TRIALS = 5
_FINE = SolverOptions(iterations=8, kspace_filter=False)
_LEAST_CONTRAST = 1.3
_NUDGE_S = 1e-7
_PROBED = 200  # samples, and voxels, from which the phase's rate is taken
_LEAST_MISFIT = 1e-6  # float32 resolves no less

Sampler = Callable[[float], Shots]  # from a delay in s; the same samples whatever it is


@dataclass(frozen=True, eq=False)
class DelaySurvey:
    delay_s: float
    contrast: float  # the squared residual of the next best minimum, or else of the worst delay, over the best's
    _sampled: Sampler
    _maps: Maps
    _bounds_s: tuple[float, float]

    @property
    def decides(self) -> bool:
        return self.contrast >= _LEAST_CONTRAST

    def refined_s(self, resources: Resources) -> float:
        """The delay that fits all the samples best."""
        rate = _phase_rate(self._sampled(self.delay_s), self._sampled(self.delay_s + _NUDGE_S), self._maps)
        return descend(
            lambda delay_s: misfit(self._sampled(delay_s), self._maps, _FINE, resources),
            *(self.delay_s, _FINE_STEP_RAD / rate, self._bounds_s, _FINE_TRIALS),
        )


def survey_delays(sampled: Sampler, maps: Maps, bounds_s: tuple[float, float], resources: Resources) -> DelaySurvey:
    low, high = bounds_s
    variants = [sampled(delay_s) for delay_s in (low, (low + high) / 2, high)]
    centre = Centre.of(variants, maps)
    rate = _phase_rate(centre.shots(variants[0]), centre.shots(sampled(low + _NUDGE_S)), centre.maps)
    steps = int(np.clip(math.ceil((high - low) * rate / _SURVEY_STEP_RAD), *_SURVEY_STEPS))

    def cost(delay_s: float) -> float:
        return max(centre_misfit(centre, sampled(delay_s), resources), _LEAST_MISFIT)

    delays = np.linspace(low, high, steps + 1)
    costs = np.array([cost(delay_s) for delay_s in delays])
    best = int(costs.argmin())
    step_s = (high - low) / steps * _FINE_STEP_RAD / _SURVEY_STEP_RAD
    delay_s = descend(cost, delays[best], step_s, bounds_s, _FINE_TRIALS)
    return DelaySurvey(delay_s, _rival(costs, best) / cost(delay_s), sampled, maps, bounds_s)


def _rival(costs: np.ndarray, best: int) -> float:
    walled = np.pad(costs, 1, constant_values=np.inf)
    is_minimum = (costs <= walled[:-2]) & (costs <= walled[2:])
    is_minimum[best] = False
    return float(costs[is_minimum].min(initial=costs.max()))


def _phase_rate(shots: Shots, nudged: Shots, maps: Maps) -> float:
    """How quickly a delay changes the phase, in rad/s RMS over samples and voxels."""
    rates = ((nudged.terms - shots.terms) / _NUDGE_S).reshape(-1, shots.terms.shape[-1])
    positions = maps.grid.positions_m(maps.mask)
    pick = np.random.default_rng(0).choice  # a stride could keep step with an EPI's lines
    phases = pick(rates, _PROBED) @ basis(pick(positions, _PROBED), rates.shape[1]).T
    return max(1.0, float(np.sqrt(np.mean(phases**2))))
