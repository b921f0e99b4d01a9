"""Non-Fourier SENSE for one slice or volume."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nfsense_core.encoding import DEFAULT_TOLERANCE, plan, plan_on_cpu
from nfsense_core.encoding.cuda import DeviceError
from nfsense_core.encoding.operator import Resident
from nfsense_core.encoding.problem import Problem, checked_array
from nfsense_core.errors import InputError
from nfsense_core.maps.maps import Maps
from nfsense_core.resources import Resources
from nfsense_core.shots import Shots
from nfsense_core.solve.cg import Step, conjugate_gradient, inner
from nfsense_core.solve.kspace_filter import apply_filter, hull_filter, removed_share
from nfsense_core.solve.similarity import Similarity
from nfsense_core.solve.stopping import Criterion, LCurve, NoiseBalance, PeakSimilarity, Rule

log = logging.getLogger(__name__)

MOST_TIKHONOV = 100.0
_FAINTEST_SENSITIVITY = 1e-4  # of the strongest; intensity correction would blow up the noise of fainter voxels


@dataclass(frozen=True, eq=False)
class SolverOptions:
    iterations: int | Criterion = "auto"
    engine: str = "auto"
    tolerance: float = DEFAULT_TOLERANCE
    kspace_filter: bool = True
    tikhonov: float = 0.0  # relative to the diagonal of the normal matrix
    reference: np.ndarray | None = None  # (slice, phase, read), for "ssim"
    count_reason: str = "iterations"  # the stop reason once a fixed count is reached


@dataclass(frozen=True, eq=False)
class Reconstruction:
    image: np.ndarray  # (slice, phase, read), complex64
    iterations: int
    stop_reason: str
    residuals: tuple[float, ...]  # ‖data − E·x‖ / ‖data‖ after 0, 1, ... iterations, also those past the image's
    engine: str

    @property
    def residual(self) -> float:
        return self.residuals[self.iterations]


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

    def __init__(
        self, shots: Shots, maps: Maps, options: SolverOptions, resources: Resources, on_cpu: bool = False
    ) -> None:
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
        if on_cpu:
            self.operator = plan_on_cpu(problem, options.tolerance, resources)
        else:
            self.operator = plan(problem, options.engine, options.tolerance, resources)
        # After the intensity correction, each entry on the normal matrix's diagonal is the number of samples.
        self.damping = options.tikhonov * problem.times.size
        self.passed = hull_filter(problem.terms, maps.grid) if options.kspace_filter else None
        self._correction = correction

    def normal(self, x: Resident) -> Resident:
        product = self.operator.apply_normal(x)
        return product + self.damping * x if self.damping else product

    def image(self, solution: Resident) -> np.ndarray:
        """The image (slice, phase, read) that a solution (voxels,) of the scaled equations stands for."""
        image = np.zeros(self.mask.shape, np.complex64)
        image[self.mask] = self.operator.download(solution) * (self._correction * self.data_scale)
        return image if self.passed is None else apply_filter(image, self.passed)

    def removed_share(self, x: Resident) -> float:
        """The share of the energy of `x` (voxels,) that the k-space filter removes."""
        if self.passed is None or self.passed.all():
            return 0.0
        image = np.zeros(self.mask.shape, np.complex64)
        image[self.mask] = self.operator.download(x)
        return removed_share(image, self.passed)


def solve(
    shots: Shots, maps: Maps, options: SolverOptions, resources: Resources, callback: Callback | None = None
) -> Reconstruction:
    try:
        return _solve(SenseSystem(shots, maps, options, resources), options, callback)
    except DeviceError as error:
        log.warning("%s This image is solved on the CPU.", str(error))
    # Past the handler, whose traceback held the device's arrays.
    return _solve(SenseSystem(shots, maps, options, resources, on_cpu=True), options, callback)


def _solve(system: SenseSystem, options: SolverOptions, callback: Callback | None) -> Reconstruction:
    operator, rule = system.operator, _rule(system, options)
    energy = inner(system.data, system.data)
    residuals = [1.0 if energy else 0.0]
    interruption: str | None = None

    def shown(step: Step) -> str | None:
        nonlocal interruption
        if callback:
            iterate = Iterate(step.iteration, residuals[step.iteration], lambda: system.image(step.solution))
            interruption = callback(iterate)
        return interruption

    def judged(step: Step) -> str | None:
        size = inner(step.solution, step.solution)
        residuals.append(max(0.0, 1 - (step.explained + system.damping * size) / energy) ** 0.5)
        return shown(step) or rule.observe(step, residuals[-1] * energy**0.5, size**0.5)

    with operator.session():
        rhs = operator.apply_adjoint(operator.upload(system.data))
        last, reason = conjugate_gradient(system.normal, rhs, rule.limit, judged)
        chosen, reason = (last, reason) if interruption else rule.choice(last, reason)
        if isinstance(chosen, int):  # all iterates of a volume would take gigabytes, so this one is computed again
            chosen, _ = conjugate_gradient(system.normal, rhs, chosen, shown)
        image = system.image(chosen.solution)
    return Reconstruction(image, chosen.iteration, interruption or reason, tuple(residuals), operator.engine)


def _rule(system: SenseSystem, options: SolverOptions) -> Rule:
    match options.iterations:
        case "auto":
            removed = system.removed_share if options.kspace_filter else None
            return NoiseBalance(system.operator.problem.voxels, system.data.size, removed)
        case "lcurve":
            return LCurve()
        case "ssim":
            assert options.reference is not None
            similarity = Similarity(options.reference, system.mask)
            return PeakSimilarity(lambda solution: similarity(system.image(solution)))
        case count:
            return Rule(count, options.count_reason)
