"""The offset of the B0 map that leaves the least residual."""

from dataclasses import replace

import numpy as np

from nfsense_core.diagnosis.descent import descend
from nfsense_core.diagnosis.fits import misfit
from nfsense_core.maps.maps import Maps
from nfsense_core.resources import Resources
from nfsense_core.shots import Shots
from nfsense_core.solve.sense import SolverOptions

_STEP_RAD = 1.0  # RMS over the readout
_REACH_HZ = 1000.0
_MOST_TRIALS = 12


def best_offset_hz(shots: Shots, maps: Maps, options: SolverOptions, resources: Resources) -> float:
    """An offset shifts or blurs the image against the coils and the mask, so the residual has one wide minimum."""
    return descend(
        lambda offset_hz: misfit(shots, replace(maps, b0_hz=maps.b0_hz + offset_hz), options, resources),
        *(0.0, _STEP_RAD / max(2 * np.pi * float(shots.times.std()), 1e-9), (-_REACH_HZ, _REACH_HZ), _MOST_TRIALS),
    )
