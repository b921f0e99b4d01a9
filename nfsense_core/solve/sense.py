"""Non-Fourier SENSE for one slice or volume."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nfsense_core.encoding import DEFAULT_TOLERANCE, plan
from nfsense_core.encoding.problem import Problem, checked_array
from nfsense_core.errors import InputError
from nfsense_core.maps.maps import Maps
from nfsense_core.resources import Resources
from nfsense_core.shots import Shots
from nfsense_core.solve.cg import Step, conjugate_gradient, inner
from nfsense_core.solve.kspace_filter import apply_filter, hull_filter

_FAINTEST_SENSITIVITY = 1e-4  # of the strongest; intensity correction would blow up the noise of fainter voxels


@dataclass(frozen=True)
class SolverOptions:
    iterations: int = 12
    engine: str = "auto"
    tolerance: float = DEFAULT_TOLERANCE
    kspace_filter: bool = True
    count_reason: str = "iterations"  # the stop reason once a fixed count is reached


@dataclass(frozen=True, eq=False)
class Reconstruction:
    image: np.ndarray  # (slice, phase, read), complex64
    iterations: int
    stop_reason: str
    residuals: tuple[float, ...]  # ‖data − E·x‖ / ‖data‖ after 0, 1, ... iterations
    engine: str

    @property
    def residual(self) -> float:
        return self.residuals[-1]


@dataclass(frozen=True, eq=False)
class Iterate:
    """What a callback sees after each iteration."""

    iteration: int
    residual: float  # ‖data − E·x‖ / ‖data‖
    image: Callable[[], np.ndarray]  # the image so far, computed only on request


Callback = Callable[[Iterate], str | None]  # a text stops CG, and becomes the stop reason


def seen_voxels(maps: Maps) -> tuple[np.ndarray, np.ndarray]:
    """The part of the mask that some coil sees, and the paper's intensity correction j there: (voxels,)."""
    strength = np.linalg.norm(maps.sensitivities[:, maps.mask].astype(np.complex128), axis=0)
    if not np.isfinite(strength).all():
        raise InputError("The sensitivities hold values that are not finite inside the mask; remove or replace them.")
    seen = strength > _FAINTEST_SENSITIVITY * strength.max(initial=0)
    mask = np.zeros_like(maps.mask)
    mask[maps.mask] = seen
    return mask, 1 / strength[seen]


class SenseSystem:
    """The intensity-corrected equations of one image. The grid of `maps` is in scanner coordinates."""

    def __init__(self, shots: Shots, maps: Maps, options: SolverOptions, resources: Resources) -> None:
        self.mask, correction = seen_voxels(maps)
        if not self.mask.any():
            raise InputError("The mask is empty, or no coil is sensitive in it. Check the maps.")
        sensitivities = maps.sensitivities[:, self.mask].T * correction[:, None]
        positions = maps.grid.positions_m(self.mask)
        problem = Problem.checked(shots.times, shots.terms, positions, maps.b0_hz[self.mask], sensitivities)
        data = checked_array("data", shots.data, np.complex64, problem.data_shape)
        # Stored numbers may be of any size, and their squares must stay within float32.
        self.data_scale = float(np.abs(data.view(np.float32)).max()) or 1.0
        self.data = data / np.float32(self.data_scale)
        self.operator = plan(problem, options.engine, options.tolerance, resources)
        self.passed = hull_filter(problem.terms, maps.grid) if options.kspace_filter else None
        self._correction = correction

    def image(self, solution: np.ndarray) -> np.ndarray:
        """The image (slice, phase, read) that a solution (voxels,) of the scaled equations stands for."""
        image = np.zeros(self.mask.shape, np.complex64)
        image[self.mask] = solution * (self._correction * self.data_scale)
        return image if self.passed is None else apply_filter(image, self.passed)


def solve(
    shots: Shots, maps: Maps, options: SolverOptions, resources: Resources, callback: Callback | None = None
) -> Reconstruction:
    system = SenseSystem(shots, maps, options, resources)
    operator = system.operator
    energy = inner(system.data, system.data)
    residuals = [1.0 if energy else 0.0]

    def watch(step: Step) -> str | None:
        residuals.append(max(0.0, 1 - step.explained / energy) ** 0.5)
        if callback is None:
            return None
        return callback(Iterate(step.iteration, residuals[-1], lambda: system.image(operator.download(step.solution))))

    with operator.session():
        rhs = operator.apply_adjoint(operator.upload(system.data))
        last, reason = conjugate_gradient(operator.apply_normal, rhs, options.iterations, watch)
        solution = operator.download(last.solution)
    reason = options.count_reason if reason == "iterations" else reason
    return Reconstruction(system.image(solution), last.iteration, reason, tuple(residuals), operator.engine)
