"""The calibration's steps in order, from coil images to maps."""

from __future__ import annotations  # or help() spells out ArrayLike

import logging
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nfsense_core.coils import Whitening, active_channels_of, believed
from nfsense_core.errors import InputError, checked_array
from nfsense_core.grid import Grid
from nfsense_core.maps.b0 import smooth_b0
from nfsense_core.maps.combination import Combination, bright_tissue, combine, signal_fraction, unit_vectors
from nfsense_core.maps.echoes import fit_field, pool_dim_voxels, wrapped_fraction
from nfsense_core.maps.fat import remove_fat
from nfsense_core.maps.maps import Maps
from nfsense_core.maps.masks import grown, reconstruction_mask, trusted_mask
from nfsense_core.maps.r2star import r2star_map, shows_decay
from nfsense_core.maps.sensitivities import align_phases, smooth_sensitivities
from nfsense_core.maps.smoothing import nearest_filled
from nfsense_core.resources import Resources
from nfsense_core.units import warn_of_grid

log = logging.getLogger(__name__)

_MOST_WRAPPED = 1e-3  # of the neighbours in bright tissue: the rim of a spot that covers a few thousandths of it
_DIM = 0.75  # of a voxel's power that is surely signal
_SMOOTHING_BYTES = 330  # for each voxel, where the object fills half of the grid
_LATEST_ECHO_S = 1.0  # a later one was given in ms


@dataclass(frozen=True, kw_only=True)
class MapOptions:
    mask_threshold: float = 1.0
    sensitivity_smoothing: float = 1.0
    b0_smoothing: float = 1.0
    spatial_unwrapping: bool = False
    resonance_hz: float | None = None  # of water; without it, fat is not looked for
    unfolded: bool = False  # by parallel imaging, whose noise varies in space and looks like signal to the coils

    def __post_init__(self) -> None:
        if not 0 < self.mask_threshold < math.inf:
            raise InputError(f"mask_threshold is {self.mask_threshold}; give a positive factor, 1 by default.")
        for name in ("sensitivity_smoothing", "b0_smoothing"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"{name} is {getattr(self, name)}; give 0 for none or a positive factor.")


@dataclass(frozen=True, eq=False)
class Channels:
    """The way from the stored channels to whitened ones of about unit size, and back."""

    whitener: np.ndarray  # (channel, coil), complex64
    restorer: np.ndarray  # (coil, channel), complex64, up to a factor
    active: np.ndarray  # (coil,), bool

    @classmethod
    def of(cls, power: np.ndarray, covariance: np.ndarray | None) -> Channels:
        """From each coil's mean squared magnitude in the images, and the noise covariance at any scale."""
        active = active_channels_of(power)
        if covariance is not None:
            active &= active_channels_of(covariance.diagonal().real)
        if not active.any():
            raise InputError("The prescan holds only zeros. Convert its raw data again, or give another.")
        covariance = (np.eye(len(active)) if covariance is None else covariance) * np.outer(active, active)
        covariance = covariance / covariance.diagonal().real.max()
        matrix = Whitening.of(covariance).matrix
        size = np.sqrt((abs(matrix) ** 2 @ np.where(active, power, 0)).sum())
        return cls((matrix / size).astype(np.complex64), (covariance @ matrix.conj().T).astype(np.complex64), active)

    def restored(self, vectors: np.ndarray) -> np.ndarray:
        """Whitened vectors (channel, slice, phase, read) as unit vectors over the stored coils, in place if it fits."""
        coils, channels = self.restorer.shape
        stored = vectors if coils == channels else np.empty((coils, *vectors.shape[1:]), np.complex64)
        for index in range(vectors.shape[1]):
            stored[:, index] = unit_vectors(np.tensordot(self.restorer, vectors[:, index], 1))
        return stored


def calibrate(
    coil_images: ArrayLike,
    echo_times_s: ArrayLike,
    grid: Grid,
    *,
    noise_covariance: ArrayLike | None = None,
    mask_threshold: float = 1.0,
    mask_grow_m: float = 0.0,
    sensitivity_smoothing: float = 1.0,
    b0_smoothing: float = 1.0,
    spatial_unwrapping: bool = False,
    threads: int | None = None,
) -> Maps:
    """Masks, coil sensitivities, a B0 map and an R2* map from a gradient-echo prescan.

    Args:
        coil_images: (echo, coil, slice, phase, read), complex, with a phase that goes with exp(+i·2π·b0·TE).
        echo_times_s: (echo,), evenly spaced or not. One echo gives a B0 map of zero, and its time is not used.
        grid: where the voxels are.
        noise_covariance: (coil, coil), the mean of `n·nᴴ`, at any scale.
        mask_threshold: a factor on the level that parts signal from noise.
        mask_grow_m: widens the mask; a negative distance shrinks it, and `math.inf` turns it off.
        sensitivity_smoothing: a factor on the smoothing length; 0 keeps each voxel's own estimate.
        b0_smoothing: a factor on the B0 map's smoothing; 0 keeps each voxel's own fit.
        spatial_unwrapping: for a field beyond ±1/(2·echo spacing).
        threads: every core by default.

    Returns:
        Maps that are defined in every voxel. The sensitivities belong to the coils as given, not whitened, and have
        unit norm over them. `r2star` is None unless there are three or more echoes that span at least 3 ms.

    Raises:
        InputError: for a wrong shape, a value that is not finite, unusable echo times, or images without an object.
    """
    options = MapOptions(
        mask_threshold=mask_threshold,
        sensitivity_smoothing=sensitivity_smoothing,
        b0_smoothing=b0_smoothing,
        spatial_unwrapping=spatial_unwrapping,
    )
    if not isinstance(grid, Grid):
        raise InputError(f"grid is a {type(grid).__name__}; pass a Grid(shape, spacing_m).")
    warn_of_grid(grid)
    if math.isnan(mask_grow_m):
        raise InputError("mask_grow_m is not a number; give a distance in m.")
    images = checked_array("coil_images", coil_images, np.complex64, ("echo", "coil", *grid.shape))
    times = checked_array("echo_times_s", echo_times_s, np.float64, (len(images),))
    if len(times) > 1 and (len(set(times)) < len(times) or times.min() < 0 or times.max() >= _LATEST_ECHO_S):
        raise InputError(f"echo_times_s is {times.tolist()}; give each echo its own, different times, in seconds.")
    order = np.argsort(times)
    power = np.array([np.mean(np.square(abs(coil), dtype=np.float64)) for coil in images[order[0]]])
    rows = (row for plane in images[order[0]].swapaxes(0, 1) for row in plane.swapaxes(0, 1))
    covariance = believed(_checked_covariance(noise_covariance, len(power)), active_channels_of(power), rows)
    channels = Channels.of(power, covariance)
    workers = Resources.of(threads).threads
    combination = combine(
        lambda index: [images[echo, :, index] for echo in order], grid.shape, len(times), channels.whitener, workers
    )
    maps = estimate_maps(combination, times[order], grid, channels, options)
    return replace(maps, mask=grown(maps.mask, grid, mask_grow_m))


def working_bytes(grid: Grid, coils: int, echoes: int) -> int:
    """About what `estimate_maps` and its combination take."""
    return math.prod(grid.shape) * (8 * (coils + echoes) + _SMOOTHING_BYTES)


def estimate_maps(
    combination: Combination, times_s: np.ndarray, grid: Grid, channels: Channels, options: MapOptions
) -> Maps:
    """The maps of a `combination`, which it overwrites. `times_s` must rise. One echo gives B0 = 0."""
    magnitude = combination.magnitude
    trusted = trusted_mask(combination, options.mask_threshold)
    mask = reconstruction_mask(trusted, grid)

    vectors = align_phases(combination.vectors, trusted)
    if options.sensitivity_smoothing:
        vectors = smooth_sensitivities(vectors, magnitude, trusted, mask, grid, options.sensitivity_smoothing)
    else:
        vectors = nearest_filled(vectors, trusted, grid.spacing_m)

    r2star = r2star_map(combination, times_s, trusted, options.unfolded) if shows_decay(times_s) else None
    b0_hz = np.zeros(grid.shape, np.float32)
    if len(times_s) > 1:
        b0_hz = _b0_map(combination, times_s, trusted, mask, grid, options)
    return Maps(grid, channels.restored(vectors), b0_hz, mask, trusted, r2star, magnitude)


def _b0_map(
    combination: Combination,
    times_s: np.ndarray,
    trusted: np.ndarray,
    mask: np.ndarray,
    grid: Grid,
    options: MapOptions,
) -> np.ndarray:
    echoes, magnitude = combination.echoes, combination.magnitude
    bright = bright_tissue(magnitude, trusted)
    drowning_level, noise_level = combination.drowning_level(), combination.noise_level(bright)
    if options.b0_smoothing and math.isfinite(noise_level):
        drowning_level *= pool_dim_voxels(echoes, trusted & (signal_fraction(drowning_level, noise_level) < _DIM))
    fitted = trusted if options.b0_smoothing else np.ones_like(trusted)
    fit = fit_field(echoes, times_s, fitted, unwrap=options.spatial_unwrapping)
    if options.resonance_hz:
        known = remove_fat(echoes, times_s, fit.b0_hz, trusted, bright, grid, options.resonance_hz)
        if known is not None:
            fit = fit_field(echoes, times_s, fitted, unwrap=options.spatial_unwrapping)
            trusted, bright = known, bright & known
    if not options.spatial_unwrapping:
        _warn_of_wraps(fit.b0_hz, times_s, bright & (magnitude > np.median(magnitude[trusted]) / 2))
    if not options.b0_smoothing:
        return fit.b0_hz
    bound = None if options.unfolded else noise_level
    return smooth_b0(fit, magnitude, drowning_level, bound, trusted, mask, grid, options.b0_smoothing)


def _warn_of_wraps(b0_hz: np.ndarray, times_s: np.ndarray, tissue: np.ndarray) -> None:
    if wrapped_fraction(b0_hz, times_s, tissue) > _MOST_WRAPPED:
        log.warning(
            "The B0 map wraps: the echo spacing resolves ±%.0f Hz, and the field or fat goes beyond that. "
            "Set spatial_unwrapping=true, or acquire closer echoes.",
            0.5 / np.diff(times_s).min(),
        )


def _checked_covariance(covariance: ArrayLike | None, coils: int) -> np.ndarray | None:
    if covariance is None:
        return None
    matrix = checked_array("noise_covariance", covariance, np.complex128, (coils, coils))
    slack = 1e-4 * abs(matrix).max()
    if slack == 0 or abs(matrix - matrix.conj().T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
        raise InputError("noise_covariance is not Hermitian and positive; pass the mean of n·nᴴ over noise samples.")
    return matrix
