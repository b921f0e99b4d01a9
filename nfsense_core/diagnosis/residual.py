"""How much of a residual is noise, and how alike the images of two trials are."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

MOSTLY_NOISE = 0.6  # a share above which data are taken to hold no signal
_STRETCH = 16  # samples; short enough to lie between two echoes of an EPI
_STEPS_AHEAD = 10  # an early stop is no fault of the model
_NOISE_LEEWAY = 1.3  # a noise scan at another bandwidth can understate the noise by about this
_MIRRORED = 0.3  # mirroring leaves less than this share of the difference


# Pure noise stays below 0.63 of its mean in 5 % of such stretches, or in fewer where channels are independent.
_QUIETEST, _LEVEL_OF_QUIETEST = 0.05, 0.63


def noise_fraction(data: Sequence[np.ndarray], variance: float | None = None) -> float:
    """The share of the energy of `data`, each (samples, channels), that noise may account for.

    Noise is no stronger than the quietest stretches of the readouts, which stand in where its `variance` is unknown.
    """
    power = np.concatenate([np.square(np.abs(shot), dtype=float).mean(axis=1) for shot in data])
    power = power[power > 0]  # zero-filled samples hold no noise
    if power.size < _STRETCH:
        return 1.0
    stretches = power[: power.size // _STRETCH * _STRETCH].reshape(-1, _STRETCH).mean(axis=1)
    quiet = np.quantile(stretches, _QUIETEST) / _LEVEL_OF_QUIETEST
    return min(1.0, float(min(quiet, math.inf if variance is None else variance) / power.mean()))


def unexplained(residuals: Sequence[float], share: float) -> float:
    """What is left of CG's last relative residual beyond noise with this `share`, and beyond what CG may still gain."""
    before, last = np.square([1.0, *residuals][-2:])
    return math.sqrt(max(0.0, last - _STEPS_AHEAD * (before - last) - _NOISE_LEEWAY * share))


def difference(image: np.ndarray, other: np.ndarray) -> float:
    """Relative, in the L2 norm."""
    first, second = np.abs(image).astype(float), np.abs(other).astype(float)
    return float(np.linalg.norm(first - second) / (np.linalg.norm(second) or 1.0))


def is_mirror_image(image: np.ndarray, other: np.ndarray) -> bool:
    """Whether reversing some axes about the grid's centre, or swapping read and phase, turns one into the other."""
    forms = [image, image.swapaxes(1, 2)] if image.shape[1] == image.shape[2] else [image]
    orders = [(np.arange(size), (2 * (size // 2) - np.arange(size)) % size) for size in image.shape]
    least = min(difference(form[np.ix_(*order)], other) for form in forms for order in itertools.product(*orders))
    return least < _MIRRORED * difference(image, other)
