"""The R2* map: how fast the prescan's echoes decay, in as much detail as their noise allows."""

import numpy as np
from scipy import ndimage

from nfsense_core.maps.b0 import standard_error_hz
from nfsense_core.maps.combination import Combination, bright_tissue
from nfsense_core.maps.echoes import fit_decay

FEWEST_ECHOES = 3  # two leave no residual, so fat's beat or a slip would pass for decay
SHORTEST_SPAN_S = 3e-3  # in less time, tissue loses only a few percent of its signal
ECHOES_NEEDED = f"{FEWEST_ECHOES} or more echoes that span at least {SHORTEST_SPAN_S * 1e3:g} ms"
MOST_R2STAR = 200.0  # 1/s. A faster voxel is gone early in any readout, and more would only amplify its noise

_WINDOWS = (27, 9, 3, 1)  # voxels a side, from the coarsest detail to the finest
_LEAST_ERROR = 0.5  # 1/s
_RINGING_WINDOW = (1, 5, 5)
_RINGING = 0.02  # the error of a dim voxel's log magnitude, for each time that a neighbour is as bright again
_CAUTION = 1.5  # times the variance that noise would give; only what lies above that counts as detail


def shows_decay(times_s: np.ndarray) -> bool:
    return len(times_s) >= FEWEST_ECHOES and max(times_s) - min(times_s) >= 0.999 * SHORTEST_SPAN_S


def r2star_map(combination: Combination, times_s: np.ndarray, trusted: np.ndarray, unfolded: bool) -> np.ndarray:
    """(slice, phase, read), float32, 1/s, from 0 to `MOST_R2STAR`, and defined beyond `trusted` too."""
    magnitude = combination.magnitude
    bright = bright_tissue(magnitude, trusted)
    fit = fit_decay(combination.echoes, times_s, trusted)
    noise_level = None if unfolded else combination.noise_level(bright)
    error = 2 * np.pi * standard_error_hz(fit, combination.drowning_level(), noise_level, bright)
    # Ringing from a bright neighbour beats with a dim voxel's own signal, which looks like decay.
    excess = ndimage.maximum_filter(magnitude, _RINGING_WINDOW) / np.maximum(magnitude, 1e-30) - 1
    ringing = _RINGING * np.minimum(excess, 1e3) / np.ptp(times_s)
    weights = trusted / (error**2 + ringing**2 + _LEAST_ERROR**2)
    rates = np.clip(2 * np.pi * fit.b0_hz, -MOST_R2STAR, 2 * MOST_R2STAR)
    typical = float(np.median(rates[bright]))
    planes = [_shrunk(*plane, typical) for plane in zip(rates, weights, strict=True)]
    return np.clip(planes, 0, MOST_R2STAR).astype(np.float32)


def _shrunk(rates: np.ndarray, weights: np.ndarray, typical: float) -> np.ndarray:
    """One slice, built up from the `typical` value. Each size of detail comes in as far as it stands above the noise.

    `weights` are inverse variances. Where the fit is poor, the coarser map stays.
    """
    estimate, weights = np.full(rates.shape, typical), weights.astype(float)
    for size in _WINDOWS:
        precision = _sums(weights, size).clip(0) + 1e-9
        detail = _sums(weights * (rates - estimate), size) / precision
        # The detail's variance nearby, less what the noise adds to it.
        beyond_noise = _sums(weights * (detail**2 - _CAUTION / precision), 2 * size + 3)
        variance = beyond_noise.clip(0) / (_sums(weights, 2 * size + 3).clip(0) + 1e-9)
        estimate += detail * variance / (variance + 1 / precision)
    return estimate


def _sums(values: np.ndarray, size: int) -> np.ndarray:
    return ndimage.uniform_filter(values, size, mode="constant") * size**2
