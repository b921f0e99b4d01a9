"""The solver's public face, for arrays in a notebook."""

from __future__ import annotations  # or help() spells out ArrayLike

from dataclasses import replace
from numbers import Integral, Real
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from nfsense_core.encoding import DEFAULT_TOLERANCE
from nfsense_core.errors import InputError, checked_array
from nfsense_core.maps.maps import Maps
from nfsense_core.maps.r2star import ECHOES_NEEDED
from nfsense_core.resources import Resources
from nfsense_core.sense import Callback, Iterate, Reconstruction, solve
from nfsense_core.solve.model import MOST_TIKHONOV, REGULARIZER_WEIGHTS, Regularizer, Shots, SolverOptions
from nfsense_core.solve.stopping import Criterion
from nfsense_core.units import warn_of_decay, warn_of_units


def reconstruct(
    data: ArrayLike,
    *,
    times: ArrayLike,
    terms: ArrayLike,
    maps: Maps,
    iterations: int | Criterion = "auto",
    ssim_reference: ArrayLike | None = None,
    tikhonov: float = 0.0,
    kspace_filter: bool = True,
    engine: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    threads: int | None = None,
    memory_gb: float | None = None,
    callback: Callback | None = None,
    regularizer: Regularizer = "none",
    regularizer_weight: float | Literal["auto"] = "auto",
    output_noise: bool = False,
    noise_variance: float | None = None,
    r2star: bool = False,
) -> Reconstruction:
    """Solve for one slice or volume, under the signal model of `encoding_operator`.

    Args:
        data: (shots, samples, coils). Whiten them, and the sensitivities, beforehand.
        times: (shots, samples), s.
        terms: (shots, samples, 4 | 9 | 16 | 20), rad/mⁿ.
        maps: on the image's grid, whose frame must be that of the terms.
        iterations: a count, "auto", "lcurve" for the L-curve's corner, or "ssim" for the peak of SSIM.
        ssim_reference: (slice, phase, read), at any scale: what "ssim" compares with.
        tikhonov: a weight on the image's energy. A fully sampled image shrinks by 1 / (1 + tikhonov).
        kspace_filter: removes what lies outside the convex hull of the trajectory.
        engine, tolerance, threads, memory_gb: as for `encoding_operator`.
        callback: gets the `iteration`, `residual` and `image()` of each step. A text that it returns ends the solve.
        regularizer: "wavelet" adds a penalty on the image's fine detail, with a weight that follows from the noise.
        regularizer_weight: a factor on that weight, from 0.01 to 100. "auto" is 1.
        output_noise: also make the maps `noise` and `gfactor`, by solving up to 32 times more. It needs noise_variance.
        noise_variance: the mean of |noise|² in one sample of `data`. The wavelet's weight can do without it.
        r2star: puts the decay of `maps.r2star` into the model. The image keeps the contrast of its echo time.

    Returns:
        An object with `image` (slice, phase, read), `iterations`, `stop_reason`, `residual`, `residuals` and `engine`.
        With output_noise, `noise` is the standard deviation of each voxel's magnitude, and `gfactor` the g-factor.

    Raises:
        InputError: for a wrong shape, a value that is not finite, or an empty mask.
    """
    if not (isinstance(tikhonov, Real) and 0 <= float(tikhonov) <= MOST_TIKHONOV):
        raise InputError(f"tikhonov is {tikhonov!r}; give a number from 0 to {MOST_TIKHONOV:g}.")
    _check_switches(kspace_filter=kspace_filter, output_noise=output_noise, r2star=r2star)
    if callback and not callable(callback):
        raise InputError(f"callback is a {type(callback).__name__}; give a function of one argument.")
    maps = _checked_maps(maps)
    sample_times = checked_array("times", times, np.float64, ("shots", "samples"))
    shots = Shots(
        sample_times,
        checked_array("terms", terms, np.float64, (*sample_times.shape, "terms")),
        checked_array("data", data, np.complex64, (*sample_times.shape, "coils")),
    )
    count = _checked_iterations(iterations)
    reference = _checked_reference(ssim_reference, count, maps)
    options = SolverOptions(
        *(count, engine, tolerance, kspace_filter, float(tikhonov), reference),
        r2star=bool(r2star),
        regularizer=regularizer,
        regularizer_weight=_checked_weight(regularizer, regularizer_weight),
        noise_variance=_checked_variance(noise_variance, output_noise),
        noise_maps=bool(output_noise),
    )
    if r2star:
        maps = replace(maps, r2star=(rates := _checked_r2star(maps)))
        warn_of_decay(shots.times, rates[maps.mask])
    warn_of_units(shots.times, shots.terms, maps.grid.positions_m(maps.mask), maps.b0_hz[maps.mask], for_image=True)

    def shown(step: Iterate) -> str | None:
        return callback(step) if callback and not step.replica else None

    return solve(shots, maps, options, Resources.of(threads, memory_gb), shown)


def _check_switches(**switches: bool) -> None:
    """The text "false" would count as true."""
    for name, value in switches.items():
        if isinstance(value, str) or np.ndim(value):
            where = " The map itself goes into maps: dataclasses.replace(maps, r2star=...)." * (name == "r2star")
            raise InputError(f"{name} is a {type(value).__name__}; give True or False.{where}")


def _checked_weight(regularizer: Regularizer, weight: float | Literal["auto"]) -> float | None:
    if not (isinstance(regularizer, str) and regularizer in get_args(Regularizer)):
        raise InputError(f'regularizer is {regularizer!r}; give "none" or "wavelet".')
    if isinstance(weight, str) and weight == "auto":
        return None
    low, high = REGULARIZER_WEIGHTS
    if not (isinstance(weight, Real) and low <= float(weight) <= high):
        raise InputError(f'regularizer_weight is {weight!r}; give "auto" or a number from {low:g} to {high:g}.')
    if regularizer == "none":
        raise InputError('regularizer_weight has nothing to weigh; give regularizer="wavelet" with it.')
    return float(weight)


def _checked_variance(variance: float | None, is_needed: bool) -> float | None:
    if variance is None and is_needed:
        raise InputError("output_noise needs noise_variance; give the mean of |noise|² in a whitened noise scan.")
    if variance is not None and not (isinstance(variance, Real) and 0 < float(variance) < np.inf):
        raise InputError(f"noise_variance is {variance!r}; give a number above 0.")
    return variance and float(variance)


def _checked_iterations(iterations: int | Criterion) -> int | Criterion:
    if isinstance(iterations, str) and iterations in get_args(Criterion):
        return iterations
    if not isinstance(iterations, Integral) or iterations < 1:
        raise InputError(f'iterations is {iterations!r}; give a whole number of 1 or more, "auto", "lcurve" or "ssim".')
    return int(iterations)


def _checked_reference(reference: ArrayLike | None, iterations: int | Criterion, maps: Maps) -> np.ndarray | None:
    if (reference is not None) != (iterations == "ssim"):
        raise InputError('iterations="ssim" and ssim_reference go together; give both or neither.')
    return None if reference is None else checked_array("ssim_reference", reference, np.complex128, maps.grid.shape)


def _checked_r2star(maps: Maps) -> np.ndarray:
    if maps.r2star is None:
        raise InputError(
            f"r2star=True needs maps.r2star, in 1/s. Calibrate from {ECHOES_NEEDED}, or give Maps a map of your own."
        )
    if np.shape(maps.r2star) != maps.grid.shape:
        raise InputError(f"maps.r2star has the shape {np.shape(maps.r2star)}; it must be {maps.grid.shape}.")
    return np.asarray(maps.r2star)


def _checked_maps(maps: Maps) -> Maps:
    if not isinstance(maps, Maps):
        raise InputError(
            f"maps is a {type(maps).__name__}; give Maps(grid, sensitivities, b0_hz, mask), or what `read` or "
            "`calibrate` has made."
        )
    sensitivities, b0_hz, mask = np.asarray(maps.sensitivities), np.asarray(maps.b0_hz), np.asarray(maps.mask, bool)
    shapes = (sensitivities.shape[1:], b0_hz.shape, mask.shape)
    if set(shapes) != {maps.grid.shape}:
        raise InputError(
            f"Each coil's sensitivity, b0_hz and mask have the shapes {shapes}; all must be {maps.grid.shape}, "
            "the grid's (slice, phase, read)."
        )
    return replace(maps, sensitivities=sensitivities, b0_hz=b0_hz, mask=mask)
