"""The paper's solver: CG on the normal equations, until its stopping rule ends it."""

import numpy as np

from nfsense_core.encoding.operator import DeviceArray, EncodingOperator
from nfsense_core.solve.cg import Step, conjugate_gradient, inner, largest_eigenvalue
from nfsense_core.solve.model import Model, Solution, SolverOptions, Watch
from nfsense_core.solve.ssim import Similarity
from nfsense_core.solve.stopping import LCurve, NoiseBalance, PeakSimilarity, Rule

MOST_WEIGHTED_STEPS = 35
_LANCZOS_STEPS = 50  # the largest eigenvalue is the first to be found


def least_squares(model: Model, data: np.ndarray, options: SolverOptions, watch: Watch) -> Solution:
    """`data` is (shots, samples, coils). Call it within the operator's session.

    Density weights are the quick road. A scan that needs many steps even with them is limited by its undersampling,
    and there they raise the error, so it starts again without. Thus a series' count tells whether it has weights.
    """
    if model.weights is None or options.series_count > MOST_WEIGHTED_STEPS:
        return by_cg(model, data, options, watch, None)
    quick = by_cg(model, data, options, watch, model.weights, MOST_WEIGHTED_STEPS)
    if quick.stop_reason != "limit":
        return quick
    plain = by_cg(model, data, options, watch, None)
    return plain if plain.iterations > MOST_WEIGHTED_STEPS else quick._replace(stop_reason=plain.stop_reason)


def by_cg(
    model: Model,
    data: np.ndarray,
    options: SolverOptions,
    watch: Watch,
    weights: np.ndarray | None,
    most_steps: int | None = None,
) -> Solution:
    operator = model.operator
    fit = _Fit(operator, data, options.tikhonov) if weights is None else WeightedFit(operator, data, weights)
    rule, residuals = _rule(model, fit.samples, options, weights is not None), [1.0 if fit.energy else 0.0]
    interruption: str | None = None
    coefficients: list[tuple[float, float]] = []

    def shown(step: Step) -> str | None:
        nonlocal interruption
        interruption = watch(step.iteration, residuals[step.iteration], step.solution)
        return interruption

    def judged(step: Step) -> str | None:
        coefficients.append((step.alpha, step.beta))
        size = inner(step.solution, step.solution)
        plain, minimised = fit.residuals(step, size)
        residuals.append(plain / fit.energy**0.5)
        return shown(step) or rule.observe(step, minimised, size**0.5)

    last, reason = conjugate_gradient(fit.normal, fit.rhs, min(rule.limit, most_steps or rule.limit), judged)
    chosen, reason = (last, reason) if interruption else rule.choice(last, reason)
    if isinstance(chosen, int):  # all iterates of a volume would take gigabytes, so this one is computed again
        chosen, _ = conjugate_gradient(fit.normal, fit.rhs, chosen, shown)
    largest = largest_eigenvalue(coefficients[:_LANCZOS_STEPS])
    return Solution(chosen.solution, chosen.iteration, interruption or reason, tuple(residuals), largest)


class _Fit:
    """Plain least squares. CG's own scalars give the residual."""

    def __init__(self, operator: EncodingOperator, data: np.ndarray, tikhonov: float) -> None:
        self.energy, self._operator = inner(data, data), operator
        self.samples = float(data.size)
        self.rhs = operator.apply_adjoint(operator.upload(data))
        # After the intensity correction, each entry on the normal matrix's diagonal is the number of samples.
        self._damping = tikhonov * operator.problem.times.size

    def normal(self, x: DeviceArray) -> DeviceArray:
        product = self._operator.apply_normal(x)
        return product + self._damping * x if self._damping else product

    def residuals(self, step: Step, size: float) -> tuple[float, float]:
        """‖data − E·x‖, and the same in the norm that is minimised. `size` is ‖x‖²."""
        residual = max(0.0, self.energy - step.explained - self._damping * size) ** 0.5
        return residual, residual


class WeightedFit(_Fit):
    """With less weight on crowded samples. The plain residual then has to be followed among the samples."""

    def __init__(self, operator: EncodingOperator, data: np.ndarray, weights: np.ndarray) -> None:
        self._operator = operator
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

    def misfit(self) -> float:
        """‖data − E·x‖² for the x that `normal` was last given. It is for solvers that do not call `residuals`."""
        self._signal -= self._residual
        return max(0.0, self._unexplainable + inner(self._signal, self._signal))

    def residuals(self, step: Step, size: float) -> tuple[float, float]:
        self._signal *= -step.alpha
        self._signal += self._residual
        self._residual, self._signal = self._signal, None
        plain = self._unexplainable + inner(self._residual, self._residual)
        return max(0.0, plain) ** 0.5, max(0.0, self._weighted_energy - step.explained) ** 0.5


def _rule(model: Model, samples: float, options: SolverOptions, is_weighted: bool) -> Rule:
    if options.series_count:
        return Rule(options.series_count, "series")
    match options.iterations:
        case "auto":
            removed = model.removed_fraction if options.kspace_filter else None
            return NoiseBalance(model.operator.problem.voxels, samples, removed, is_weighted)
        case "lcurve":
            return LCurve()
        case "ssim":
            assert options.reference is not None
            similarity = Similarity(options.reference, model.mask)
            return PeakSimilarity(lambda solution: similarity(model.image(solution)))
        case count:
            return Rule(count, "iterations")
