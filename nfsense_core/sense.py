"""Non-Fourier SENSE for one slice or volume."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nfsense_core.encoding.cuda import DeviceError
from nfsense_core.encoding.operator import DeviceArray
from nfsense_core.encoding.problem import checked_array
from nfsense_core.maps.maps import Maps
from nfsense_core.resources import Resources
from nfsense_core.shots import Shots
from nfsense_core.solve.cg import Step, conjugate_gradient, inner
from nfsense_core.solve.options import SolverOptions
from nfsense_core.solve.ssim import Similarity
from nfsense_core.solve.stopping import LCurve, NoiseBalance, PeakSimilarity, Rule
from nfsense_core.solve.system import SenseSystem, system_for

log = logging.getLogger(__name__)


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


def solve(
    shots: Shots, maps: Maps, options: SolverOptions, resources: Resources, callback: Callback | None = None
) -> Reconstruction:
    data = checked_array("data", shots.data, np.complex64, (*shots.times.shape, len(maps.sensitivities)))
    try:
        return _solve(system_for(shots, maps, options, resources), data, options, callback)
    except DeviceError as error:
        log.warning("%s This image is solved on the CPU.", str(error))
    # Past the handler, whose traceback held the device's arrays.
    return _solve(SenseSystem(shots, maps, options, resources, on_cpu=True), data, options, callback)


class _Fit:
    """Plain least squares. CG's own scalars give the misfit."""

    def __init__(self, system: SenseSystem, data: np.ndarray) -> None:
        self.energy, self._system = inner(data, data), system
        self.samples = float(data.size)
        self.rhs = system.operator.apply_adjoint(system.operator.upload(data))

    def normal(self, x: DeviceArray) -> DeviceArray:
        return self._system.normal(x)

    def misfits(self, step: Step, size: float) -> tuple[float, float]:
        """‖data − E·x‖, and the same in the norm that is minimised. `size` is ‖x‖²."""
        misfit = max(0.0, self.energy - step.explained - self._system.damping * size) ** 0.5
        return misfit, misfit


class _WeightedFit(_Fit):
    """With less weight on crowded samples. The plain misfit then has to be followed among the samples."""

    def __init__(self, system: SenseSystem, data: np.ndarray, weights: np.ndarray) -> None:
        self._operator = operator = system.operator
        weighted = weights * data
        self.energy, self._weighted_energy = inner(data, data), inner(data, weighted)
        self.samples = float(weights.sum()) * data.shape[-1]
        self.rhs = operator.apply_adjoint(operator.upload(weighted))
        del weighted
        self._weights, self._residual = operator.upload(weights), operator.compact(operator.upload(data))
        self._unexplainable = self.energy - inner(self._residual, self._residual)
        self._signal: DeviceArray = None

    def normal(self, x: DeviceArray) -> DeviceArray:
        product, self._signal = self._operator.apply_weighted(x, self._weights)
        return product

    def misfits(self, step: Step, size: float) -> tuple[float, float]:
        self._signal *= -step.length
        self._signal += self._residual
        self._residual, self._signal = self._signal, None
        plain = self._unexplainable + inner(self._residual, self._residual)
        return max(0.0, plain) ** 0.5, max(0.0, self._weighted_energy - step.explained) ** 0.5


def _solve(system: SenseSystem, data: np.ndarray, options: SolverOptions, callback: Callback | None) -> Reconstruction:
    # Stored numbers may be of any size, and their squares must stay within float32.
    scale = float(np.abs(data.view(np.float32)).max()) or 1.0
    data = data / np.float32(scale)
    interruption: str | None = None

    def shown(step: Step) -> str | None:
        nonlocal interruption
        if callback:
            iterate = Iterate(step.iteration, residuals[step.iteration], lambda: system.image(step.solution, scale))
            interruption = callback(iterate)
        return interruption

    def judged(step: Step) -> str | None:
        size = inner(step.solution, step.solution)
        plain, minimised = fit.misfits(step, size)
        residuals.append(plain / fit.energy**0.5)
        return shown(step) or rule.observe(step, minimised, size**0.5)

    with system.operator.session():
        fit = _Fit(system, data) if system.weights is None else _WeightedFit(system, data, system.weights)
        rule, residuals = _rule(system, fit.samples, options), [1.0 if fit.energy else 0.0]
        last, reason = conjugate_gradient(fit.normal, fit.rhs, rule.limit, judged)
        chosen, reason = (last, reason) if interruption else rule.choice(last, reason)
        if isinstance(chosen, int):  # all iterates of a volume would take gigabytes, so this one is computed again
            chosen, _ = conjugate_gradient(fit.normal, fit.rhs, chosen, shown)
        image = system.image(chosen.solution, scale)
    return Reconstruction(image, chosen.iteration, interruption or reason, tuple(residuals), system.operator.engine)


def _rule(system: SenseSystem, samples: float, options: SolverOptions) -> Rule:
    if options.series_count:
        return Rule(options.series_count, "series")
    match options.iterations:
        case "auto":
            removed = system.removed_fraction if options.kspace_filter else None
            return NoiseBalance(system.operator.problem.voxels, samples, removed, options.is_weighted)
        case "lcurve":
            return LCurve()
        case "ssim":
            assert options.reference is not None
            similarity = Similarity(options.reference, system.mask)
            return PeakSimilarity(lambda solution: similarity(system.image(solution, 1.0)))
        case count:
            return Rule(count, "iterations")
