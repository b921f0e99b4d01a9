"""Smoothing of the B0 map where it is uncertain, and only there.

The map is a smooth trend plus detail. The paper's first-derivative system acts on the detail alone, so that it does
not flatten slopes. Each link between neighbours is as stiff as the detail around it is small, which keeps edges.
"""

import numpy as np
from scipy import ndimage, sparse

from nfsense_core.grid import Grid
from nfsense_core.maps.combination import bright_tissue, signal_fraction
from nfsense_core.maps.echoes import FieldFit
from nfsense_core.maps.smoothing import SmoothFit, difference, extent_m, nearest_filled, solve, stencils

_TREND_LENGTH = 0.015  # of the field of view: 3.3 mm in a head
_RINGING_WINDOW = (1, 5, 5)
_RINGING = 0.2  # the share of a bright voxel that rings into its neighbours
_FULL_BRIGHTNESS = 0.8  # of the brightest voxel nearby
_LEAST_ERROR_HZ = 0.02
_NOISE_WINDOW = (1, 7, 7)
_MEDIAN_DEVIATION, _MEAN_DEVIATION = 0.6745, 0.798  # of a unit Gaussian

# The step that a link expects between its voxels, in typical standard errors: before the detail is known, and at least.
_FIRST_STEP = 1.2
_LEAST_STEP = 0.2
_EDGE = 3.0  # standard errors, beyond which a measured step is taken as true
_REGROWTH = 3.0  # smoothing shrinks the squared steps, by about this factor where detail and noise are equal
_DETAIL_WINDOW = (1, 3, 3)
_ANCHOR = 1e-4  # holds the detail at zero where no measured voxel is linked
_ROUNDS = 3
_TOLERANCE = 1e-3


def smooth_b0(
    fit: FieldFit,
    magnitude: np.ndarray,
    drowning_level: np.ndarray,
    noise_level: float | None,
    trusted: np.ndarray,
    mask: np.ndarray,
    grid: Grid,
    strength: float = 1.0,
) -> np.ndarray:
    """The fitted map, denoised within `trusted` and extended over the whole grid: (slice, phase, read), Hz.

    `noise_level` is an upper bound on the noise of the echoes that were fitted; it may be infinite.
    None says that the noise varies in space.
    """
    noise_hz = standard_error_hz(fit, drowning_level, noise_level, bright_tissue(magnitude, trusted))
    brightest = ndimage.maximum_filter(magnitude, _RINGING_WINDOW)
    brightness = np.maximum(magnitude / np.maximum(brightest, 1e-30), 1e-3)
    reliability = np.median(noise_hz[trusted]) / noise_hz * np.minimum(brightness / _FULL_BRIGHTNESS, 1)
    smooth = SmoothFit(grid, trusted * np.minimum(reliability, 1) ** 2, mask, _TREND_LENGTH * extent_m(grid))
    b0_hz = smooth.voxels(smooth.nodes([fit.b0_hz])[0])

    # Ringing brings a dim voxel the frequency of its bright neighbours, and leaves no residual in the fit.
    slope_hz = np.sqrt(sum(ndimage.correlate1d(b0_hz, [-0.5, 0, 0.5], axis, mode="nearest") ** 2 for axis in (1, 2)))
    error_hz = np.where(trusted, np.hypot(noise_hz, _RINGING * slope_hz * (1 / brightness - 1)), np.inf)
    domain = mask | trusted
    b0_hz[domain] += _smooth_detail((fit.b0_hz - b0_hz)[domain], error_hz[domain], _Links(domain, grid), strength)
    return np.ascontiguousarray(nearest_filled(b0_hz, domain, grid.spacing_m))


def standard_error_hz(
    fit: FieldFit, drowning_level: np.ndarray, noise_level: float | None, tissue: np.ndarray
) -> np.ndarray:
    """Each voxel's standard error, by the noise or by its own residual."""
    precision = np.maximum(fit.precision, 1e-6 * fit.precision.max())
    roughness, places = _roughness(fit.b0_hz[tissue], precision[tissue], tissue)
    level: float | np.ndarray = float(np.median(roughness)) / _MEDIAN_DEVIATION if len(places) else 0.0
    if noise_level is None:
        sums = np.zeros((2, *tissue.shape))
        sums[:, tissue] = [np.bincount(places, weights, tissue.sum()) for weights in (roughness, None)]
        total, count = ndimage.uniform_filter(sums, (1, *_NOISE_WINDOW))
        level = np.maximum(level, total / np.maximum(count, 1e-3) / _MEAN_DEVIATION)
    else:
        level = min(noise_level, float(level))
    # Near the noise the phase can be anything, and such an outlier must not pass for an edge.
    error_hz = np.maximum(level / precision, fit.residual_hz) / signal_fraction(drowning_level, level)
    return np.maximum(error_hz, _LEAST_ERROR_HZ)


def _roughness(b0_hz: np.ndarray, precision: np.ndarray, tissue: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Samples of the echoes' noise, if it were the only cause of the map's roughness; and the voxel of each.

    This works with one coil and two echoes.
    """
    runs = np.hstack([stencils(tissue, axis, 3) for axis in (1, 2)])
    spread = np.sqrt(np.array([1, 4, 1], np.float32) @ precision[runs] ** -2)
    return abs(difference(runs, len(b0_hz)) @ b0_hz) / spread, runs[1]


class _Links:
    """The pairs of neighbours in a domain."""

    def __init__(self, domain: np.ndarray, grid: Grid) -> None:
        pairs = [stencils(domain, axis, 2) for axis in range(3)]
        finest = min(grid.spacing_m[1:])
        closeness = np.array([min(finest / step, 1) ** 2 for step in grid.spacing_m], np.float32)
        self.closeness = np.repeat(closeness, [pair.shape[1] for pair in pairs])
        self.ends = np.hstack(pairs)  # (2, links)
        self.steps = difference(self.ends, int(domain.sum()))
        self._in_plane = slice(pairs[0].shape[1], None)
        self._domain = domain

    def local_mean(self, values: np.ndarray) -> np.ndarray:
        """For each link, the mean of `values` (links,) over the links of the slice around it."""
        plane = np.zeros(self._domain.shape, np.float32)
        for ends in self.ends[:, self._in_plane]:
            plane[self._domain] += np.bincount(ends, values[self._in_plane] / 4, self.steps.shape[1])
        means = ndimage.uniform_filter(plane, _DETAIL_WINDOW)[self._domain]
        return np.maximum(means[self.ends].mean(axis=0), 0)


def _smooth_detail(measured: np.ndarray, error: np.ndarray, links: _Links, strength: float) -> np.ndarray:
    """Minimise `Σ ((detail − measured) / error)² + Σ step² / expected`, and learn the expected squared steps."""
    known = np.isfinite(error)
    typical = float(np.median(error[known]))
    weights = np.where(known, error.astype(np.float64) ** -2, _ANCHOR / typical**2)
    detail = measured = np.where(known, measured, 0)
    beyond_noise = (links.steps @ measured) ** 2 - _EDGE**2 * (error[links.ends] ** 2).sum(axis=0)
    expected = (_FIRST_STEP * typical) ** 2 + np.maximum(beyond_noise, 0)
    for done in range(_ROUNDS):
        if done:
            squares = (links.steps @ detail) ** 2
            expected = (_LEAST_STEP * typical) ** 2 + _REGROWTH * (squares + links.local_mean(squares)) / 2
        stiffness = sparse.diags_array(strength**2 * links.closeness / expected.astype(np.float64))
        matrix = sparse.diags_array(weights) + links.steps.T @ stiffness @ links.steps
        detail = solve(matrix, (weights * measured)[:, None], detail[:, None], _TOLERANCE)[:, 0]
    return detail
