"""How much of the data is noise, and how much of a residual that leaves unexplained."""

import math
from collections.abc import Sequence

import numpy as np

MOSTLY_NOISE = 0.6  # a share above which data are taken to hold no signal
_STRETCHES = 32
_LEAST_VALUES = 200  # in a stretch, so that its power is known to some percent
_QUIETEST = 0.05  # as a quantile of the stretches
_STEPS_AHEAD = 10  # an early stop is no fault of the model
_NOISE_LEEWAY = 1.3  # a noise scan's bandwidth, and the quietest of many stretches, both understate the noise a little


def noise_share(data: Sequence[np.ndarray], variance: float | None = None) -> float:
    """The share of the energy of `data`, each (samples, channels), that noise may account for.

    Noise is no stronger than the quietest stretch of the readouts, which stands in where its `variance` is unknown.
    """
    power = np.concatenate([np.square(np.abs(shot), dtype=float).mean(axis=1) for shot in data])
    power = power[power > 0]  # zero-filled samples hold no noise
    if not power.size:
        return 1.0
    count = np.clip(power.size * data[0].shape[1] // _LEAST_VALUES, 1, min(_STRETCHES * len(data), power.size))
    quiet = np.quantile([stretch.mean() for stretch in np.array_split(power, count)], _QUIETEST)
    return float(min(quiet, math.inf if variance is None else variance) / power.mean())


def unexplained(residuals: Sequence[float], share: float) -> float:
    """What is left of CG's last relative residual beyond noise with this `share`, and beyond what CG may still gain."""
    before, last = np.square([1.0, *residuals][-2:])
    return math.sqrt(max(0.0, last - _STEPS_AHEAD * (before - last) - _NOISE_LEEWAY * share))
