"""Non-Fourier SENSE for one slice or volume, in the symbols of the paper. See docs/method.md."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nfsense_core.encoding import plan, plan_on_cpu
from nfsense_core.encoding.cuda import DeviceError
from nfsense_core.encoding.operator import DeviceArray
from nfsense_core.encoding.problem import Problem
from nfsense_core.errors import InputError, checked_array
from nfsense_core.maps.maps import Maps
from nfsense_core.resources import Resources
from nfsense_core.solve.density import density_weights
from nfsense_core.solve.kspace_filter import hull_filter
from nfsense_core.solve.least_squares import least_squares
from nfsense_core.solve.memory import left_for_tables, working_bytes
from nfsense_core.solve.model import Model, Penalty, Shots, SolverOptions
from nfsense_core.solve.replicas import noise_maps
from nfsense_core.solve.series import planned_once
from nfsense_core.solve.wavelet import wavelet_regularized

log = logging.getLogger(__name__)

_FAINTEST_SENSITIVITY = 1e-4  # of the strongest; intensity correction would blow up the noise of fainter voxels
_STRONGEST_VOXEL = 1.5  # times a typical one's signal over the readout, with decay


@dataclass(frozen=True, eq=False)
class Reconstruction:
    image: np.ndarray  # (slice, phase, read), complex64
    iterations: int
    stop_reason: str
    residuals: tuple[float, ...]  # ‖data − E·x‖ / ‖data‖ after 0, 1, ... iterations, also those past the image's
    engine: str
    noise: np.ndarray | None = None  # (slice, phase, read), float32: the standard deviation of the magnitude
    gfactor: np.ndarray | None = None  # likewise
    penalty: Penalty | None = None

    @property
    def residual(self) -> float:
        return self.residuals[self.iterations]

    @property
    def cg_residuals(self) -> tuple[float, ...]:
        """These show how well the model fits. A penalty leaves signal unfitted on purpose."""
        return self.residuals[: self.penalty.cg_iterations + 1] if self.penalty else self.residuals

    def part(self, index: tuple[Any, ...]) -> "Reconstruction":
        """With that part of the image and of its noise maps."""
        noise, gfactor = (None if values is None else values[index] for values in (self.noise, self.gfactor))
        return replace(self, image=self.image[index], noise=noise, gfactor=gfactor)


@dataclass(frozen=True, eq=False)
class Iterate:
    """What a callback sees after each iteration."""

    iteration: int
    residual: float  # ‖data − E·x‖ / ‖data‖
    image: Callable[[], np.ndarray]  # the image so far, computed only on request
    replica: int = 0  # from 1 while the noise maps are made


Callback = Callable[[Iterate], str | None]  # a text ends the solve, and becomes the stop reason


def plan_model(shots: Shots, maps: Maps, options: SolverOptions, resources: Resources, on_cpu: bool = False) -> Model:
    """The steps that need no data. The grid of `maps` is in scanner coordinates."""
    mask, j, S = intensity_correction(maps)  # j = 1 / sqrt(Σ|S|²), and S comes times j
    r2star = maps.r2star[mask] if options.r2star and maps.r2star is not None else None
    problem = Problem.checked(shots.times, shots.terms, maps.grid.positions_m(mask), maps.b0_hz[mask], S, r2star)
    if problem.decay:
        S, evening = problem.sensitivities, decay_correction(problem.decay.rms(problem.times))
        S *= evening[:, None]
        j *= evening
    resources = left_for_tables(working_bytes(maps.grid, len(j), problem.coils, shots.times.size), resources)
    if on_cpu:
        E = plan_on_cpu(problem, options.tolerance, resources)
    else:
        # E·x = P·(S·x), with P = exp(i·K·R)
        E = plan(problem, options.engine, options.tolerance, resources, options.series_sharing)
    f = hull_filter(problem.terms, maps.grid) if options.kspace_filter else None
    weights = density_weights(problem.terms, maps.grid)[..., None] if options.is_weighted else None
    return Model(E, mask, j, f, weights, maps.grid)


def solve_model(model: Model, sigma: np.ndarray, options: SolverOptions, callback: Callback | None) -> Reconstruction:
    """The steps that take the samples `sigma` (shots, samples, coils)."""
    scale = float(_peak(sigma))  # stored numbers may be of any size, and their squares must stay within float32
    sigma, options = sigma / scale, options.scaled(1 / scale)
    solver = wavelet_regularized if options.regularizer == "wavelet" else least_squares  # EᴴE·x = Eᴴσ, by CG

    def image(x: DeviceArray) -> np.ndarray:
        return scale * model.image(x)  # j·x on the grid, through the k-space filter f

    def watch(iteration: int, residual: float, x: DeviceArray, replica: int = 0) -> str | None:
        return callback(Iterate(iteration, residual, lambda: image(x), replica)) if callback else None

    with model.operator.session():
        found = solver(model, sigma, options, watch)
        result = Reconstruction(
            *(image(found.x), found.iterations, found.stop_reason, found.residuals, model.operator.engine),
            penalty=found.penalty and found.penalty.scaled(scale),
        )
        if options.noise_maps and (maps := noise_maps(solver, model, sigma, options, found, watch)):
            return replace(
                result, noise=(scale * maps.noise).astype(np.float32), gfactor=maps.gfactor.astype(np.float32)
            )
        return result


def solve(
    shots: Shots, maps: Maps, options: SolverOptions, resources: Resources, callback: Callback | None = None
) -> Reconstruction:
    """Both halves. A time series does the first once, and the CPU takes over from a GPU that fails."""
    sigma = checked_array("data", shots.data, np.complex64, (*shots.times.shape, len(maps.sensitivities)))
    try:
        return solve_model(
            planned_once(lambda: plan_model(shots, maps, options, resources), shots, maps, options),
            sigma,
            options,
            callback,
        )
    except DeviceError as error:
        log.warning("%s This image is solved on the CPU.", str(error))
    # Past the handler, whose traceback held the device's arrays.
    return solve_model(plan_model(shots, maps, options, resources, on_cpu=True), sigma, options, callback)


def intensity_correction(maps: Maps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The part of the mask that some coil sees, j (voxels,) there, and the sensitivities (voxels, coils) times j."""
    # Coil by coil, since a volume's maps take gigabytes.
    strength = np.sqrt(sum(np.square(np.abs(coil[maps.mask]), dtype=float) for coil in maps.sensitivities))
    if not np.isfinite(strength).all():
        raise InputError("The sensitivities hold values that are not finite inside the mask; remove or replace them.")
    seen = strength > _FAINTEST_SENSITIVITY * np.max(strength, initial=0)
    if not seen.any():
        raise InputError("The mask is empty, or no coil is sensitive in it. Check the maps.")
    mask, strength = np.zeros_like(maps.mask), strength[seen]
    mask[maps.mask] = seen
    corrected = np.empty((len(strength), len(maps.sensitivities)), np.complex64)
    for column, coil in zip(corrected.T, maps.sensitivities, strict=True):
        column[:] = coil[mask] / strength
    return mask, 1 / strength, corrected


def decay_correction(rms: np.ndarray) -> np.ndarray:
    """A further factor (voxels,) on j, from each voxel's RMS signal over the readout. It changes only CG's path.

    Before the echo time a fast voxel is far stronger than the others, and CG would spend its steps on it. A weak voxel
    is not raised, since its noise would then come in before the others' detail.
    """
    return 1 / np.maximum(np.median(rms), rms / _STRONGEST_VOXEL)


def _peak(sigma: np.ndarray) -> np.float32:
    parts = sigma.view(np.float32)
    return max(parts.max(), -parts.min()) or np.float32(1)
