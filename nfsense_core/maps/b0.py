"""Smoothing of the B0 map where it is uncertain, and only there."""

import numpy as np
from scipy import ndimage, sparse

from nfsense_core.grid import Grid
from nfsense_core.maps.echoes import FieldFit
from nfsense_core.maps.smoothing import SmoothFit, difference, extent_m, solve, stencils

_TREND_LENGTH = 0.02  # of the field of view: 4.4 mm in a head
_RINGING = 0.1
_LEAST_ERROR_HZ = 0.02
_DETAIL_HZ = 0.3
_EDGE = 2.0
_ROUNDS = 2


def smooth_b0(
    fit: FieldFit, magnitude: np.ndarray, trusted: np.ndarray, mask: np.ndarray, grid: Grid, strength: float = 1.0
) -> np.ndarray:
    """The fitted map, denoised within `trusted` and extended over the whole grid: (slice, phase, read), Hz."""
    error = standard_error_hz(fit, magnitude, trusted)
    typical = float(np.median(error[trusted]))
    weights = trusted * np.minimum(typical / error, 1) ** 2
    smooth = SmoothFit(grid, weights, mask, _TREND_LENGTH * extent_m(grid))
    trend = smooth.voxels(smooth.nodes([fit.b0_hz])[0])
    domain = mask | trusted
    detail = _smooth_detail((fit.b0_hz - trend)[domain], error[domain], trusted[domain], domain, grid, strength)
    trend[domain] += detail
    return np.ascontiguousarray(trend)


def standard_error_hz(fit: FieldFit, magnitude: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """How far each voxel's frequency may be off, by noise, by misfit and by ringing from brighter voxels."""
    precision = np.maximum(fit.precision, 1e-6 * fit.precision.max())
    noise = _noise_level(fit.b0_hz[trusted], precision[trusted], trusted) / precision
    brightest = ndimage.maximum_filter(magnitude, (1, 5, 5))
    dimness = brightest / np.maximum(magnitude, 1e-6 * magnitude.max()) - 1
    ringing = _RINGING * dimness * 10
    return np.sqrt(np.maximum(noise, fit.misfit_hz) ** 2 + ringing**2 + _LEAST_ERROR_HZ**2)


def _noise_level(b0_hz: np.ndarray, precision: np.ndarray, trusted: np.ndarray) -> float:
    """The echoes' noise, from the map's own roughness, so that it needs neither a noise scan nor spare echoes."""
    runs = np.hstack([stencils(trusted, axis, 3) for axis in (1, 2)])
    if runs.size == 0:
        return 0.0
    spread = np.sqrt(np.array([1, 4, 1], np.float32) @ precision[runs] ** -2)
    return float(np.median(abs(difference(runs, len(b0_hz)) @ b0_hz) / spread)) / 0.6745


def _smooth_detail(
    measured: np.ndarray, error: np.ndarray, trusted: np.ndarray, domain: np.ndarray, grid: Grid, strength: float
) -> np.ndarray:
    weights = np.where(trusted, error.astype(np.float64) ** -2, 0)
    measured = np.where(trusted, measured, 0)
    pairs = [stencils(domain, axis, 2) for axis in range(3)]
    finest = min(grid.spacing_m[1:])
    closeness = np.repeat([min(finest / step, 1) ** 2 for step in grid.spacing_m], [pair.shape[1] for pair in pairs])
    runs = np.hstack(pairs)
    steps = difference(runs, len(measured))
    stiffness = strength**2 / _DETAIL_HZ**2
    doubt = np.where(trusted, error, np.inf)
    allowed = _EDGE * np.hypot(*doubt[runs])
    anchor = np.where(trusted, 0, 0.05 * stiffness)
    detail = measured.astype(np.float64)
    for _ in range(_ROUNDS):
        links = stiffness * closeness / (1 + (steps @ detail / allowed) ** 2) ** 2
        matrix = sparse.diags_array(weights + anchor) + steps.T @ sparse.diags_array(links) @ steps
        detail = solve(matrix, (weights * measured)[:, None], detail[:, None])[:, 0]
    return detail
