"""The solver's public face, for arrays in a notebook."""

from __future__ import annotations  # or help() spells out ArrayLike

from dataclasses import replace
from numbers import Integral, Real
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from nfsense_core.encoding import DEFAULT_TOLERANCE
from nfsense_core.errors import InputError, checked_array
from nfsense_core.maps.maps import Maps
from nfsense_core.resources import Resources
from nfsense_core.sense import Callback, Reconstruction, solve
from nfsense_core.solve.model import Shots
from nfsense_core.solve.options import MOST_TIKHONOV, SolverOptions
from nfsense_core.solve.stopping import Criterion
from nfsense_core.units import warn_of_units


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
        callback: gets the `iteration`, `residual` and `image()` of each step. A text that it returns stops CG.

    Returns:
        An object with `image` (slice, phase, read), `iterations`, `stop_reason`, `residual`, `residuals` and `engine`.

    Raises:
        InputError: for a wrong shape, a value that is not finite, or an empty mask.
    """
    if not (isinstance(tikhonov, Real) and 0 <= float(tikhonov) <= MOST_TIKHONOV):
        raise InputError(f"tikhonov is {tikhonov!r}; give a number from 0 to {MOST_TIKHONOV:g}.")
    sample_times = checked_array("times", times, np.float64, ("shots", "samples"))
    shots = Shots(
        sample_times,
        checked_array("terms", terms, np.float64, (*sample_times.shape, "terms")),
        checked_array("data", data, np.complex64, (*sample_times.shape, "coils")),
    )
    count = _checked_iterations(iterations)
    reference = _checked_reference(ssim_reference, count, maps)
    options = SolverOptions(count, engine, tolerance, kspace_filter, float(tikhonov), reference)
    maps = _checked_maps(maps)
    warn_of_units(shots.times, shots.terms, maps.grid.positions_m(maps.mask), maps.b0_hz[maps.mask], for_image=True)
    return solve(shots, maps, options, Resources.of(threads, memory_gb), callback)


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


def _checked_maps(maps: Maps) -> Maps:
    sensitivities, b0_hz, mask = np.asarray(maps.sensitivities), np.asarray(maps.b0_hz), np.asarray(maps.mask, bool)
    shapes = (sensitivities.shape[1:], b0_hz.shape, mask.shape)
    if set(shapes) != {maps.grid.shape}:
        raise InputError(
            f"Each coil's sensitivity, b0_hz and mask have the shapes {shapes}; all must be {maps.grid.shape}, "
            "the grid's (slice, phase, read)."
        )
    return replace(maps, sensitivities=sensitivities, b0_hz=b0_hz, mask=mask)
