"""The offset of the B0 map that leaves the least residual."""

from dataclasses import replace

import numpy as np

from nfsense_core.diagnosis.coarse import descend, misfit
from nfsense_core.maps.maps import Maps
from nfsense_core.resources import Resources
from nfsense_core.solve.model import Shots, SolverOptions

_STEP_RAD = 1.0  # RMS over the readout
_REACH_HZ = 1000.0
_MOST_TRIALS = 12
_LEAST_CONTRAST = 1.01  # of squared residuals


def best_offset_hz(shots: Shots, maps: Maps, options: SolverOptions, resources: Resources) -> float | None:
    """None where the residual hardly depends on it.

    An offset shifts or blurs the image against the coils and the mask, so the residual has one wide minimum.
    """
    costs = []

    def cost(offset_hz: float) -> float:
        costs.append(misfit(shots, replace(maps, b0_hz=maps.b0_hz + offset_hz), options, resources))
        return costs[-1]

    step_hz = _STEP_RAD / max(2 * np.pi * float(shots.times.std()), 1e-9)
    offset_hz = descend(cost, 0.0, step_hz, (-_REACH_HZ, _REACH_HZ), _MOST_TRIALS)
    return offset_hz if max(costs) > _LEAST_CONTRAST * min(costs) else None
