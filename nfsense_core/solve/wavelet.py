"""Least squares with a wavelet penalty: CG's image, then the proximal optimised gradient method (POGM).

CG also shows the noise, the largest eigenvalue, and how many steps the equations need.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nfsense_core.encoding.operator import DeviceArray
from nfsense_core.solve.cg import inner
from nfsense_core.solve.haar import HaarShrinkage
from nfsense_core.solve.least_squares import WeightedFit, by_cg
from nfsense_core.solve.model import Model, Penalty, Solution, SolverOptions, Watch

# Chosen on the exams of benchmarks/wavelet.py and on measured brains. Phantoms alone would take half as much again.
_THRESHOLD = 0.25  # of the noise in Eᴴ·data
_STEPS_FOR_EACH_OF_CG = 2
_MARGIN = 1.1  # on the largest eigenvalue, which is known only from below. POGM diverges without it
_MOST_FITTED = 0.5  # of the noise; where the image could take up more, the residual says little about it
_FIT_ENDED = "fit ended"


def wavelet_regularized(model: Model, data: np.ndarray, options: SolverOptions, watch: Watch) -> Solution:
    """`data` is (shots, samples, coils). Call it within the operator's session."""
    count = options.series_count or (options.iterations if isinstance(options.iterations, int) else 0)
    known, interruption = options.series_penalty, None

    def shown(iteration: int, residual: float, x: DeviceArray) -> str | None:
        nonlocal interruption
        interruption = watch(iteration, residual, x)
        is_last = count and not known and (1 + _STEPS_FOR_EACH_OF_CG) * iteration >= count
        return interruption or (_FIT_ENDED if is_last else None)

    cg_options = replace(options, iterations="auto", series_count=known.cg_iterations if known else 0)
    start = by_cg(model, data, cg_options, shown, model.weights)
    if not start.iterations:
        return start
    noise = known.noise if known else _noise_variance(model, data, start.x, options.noise_variance) ** 0.5
    weight = _THRESHOLD * (options.regularizer_weight or 1.0) * noise * model.operator.problem.times.size**0.5
    reason = "series" if options.series_count else "iterations" if count else start.stop_reason
    count = count or (1 + _STEPS_FOR_EACH_OF_CG) * start.iterations

    x, residuals = start.x, list(start.residuals[: start.iterations + 1])
    steps = _pogm(model, data, start, weight)
    while len(residuals) <= count and not interruption:
        x, residual = next(steps)
        residuals.append(residual)
        interruption = watch(len(residuals) - 1, residual, x)
    penalty = Penalty(start.iterations, noise)
    return Solution(x, len(residuals) - 1, interruption or reason, tuple(residuals), penalty=penalty)


def _pogm(model: Model, data: np.ndarray, start: Solution, weight: float) -> Iterator[tuple[DeviceArray, float]]:
    """Each step's x and relative residual, at one normal operation a step. The letters are Kim and Fessler's."""
    assert model.weights is not None
    fit, shrink = WeightedFit(model.operator, data, model.weights), HaarShrinkage(model)
    L = _MARGIN * start.largest_eigenvalue
    x = u = z = start.x
    gradient, t, zeta = fit.normal(x) - fit.rhs, 1.0, 1.0
    while True:
        next_t = (1 + (1 + 4 * t * t) ** 0.5) / 2
        beta, gamma = (t - 1) / next_t, t / next_t
        next_u = x - gradient / L
        z = next_u + beta * (next_u - u) + gamma * (next_u - x) + beta / (L * zeta) * (z - x)
        zeta = (1 + beta + gamma) / L
        next_x = shrink(z, weight * zeta)
        next_gradient = fit.normal(next_x) - fit.rhs
        seen = _eigenvalue_seen(next_x - x, next_gradient - gradient, x)
        x, u, t, gradient = next_x, next_u, next_t, next_gradient
        if seen > L:  # CG has missed it. The momentum holds what has grown meanwhile, and is dropped
            L, t = _MARGIN * seen, 1.0
        yield x, (fit.misfit() / fit.energy) ** 0.5


def _eigenvalue_seen(step: DeviceArray, product: DeviceArray, x: DeviceArray) -> float:
    """A lower bound of the largest one, from a step and the matrix times it. 0 for a step as small as x's rounding."""
    size = inner(step, step)
    return (inner(product, product) / size) ** 0.5 if size > 1e-10 * inner(x, x) else 0.0


def _noise_variance(model: Model, data: np.ndarray, x: DeviceArray, measured: float | None) -> float:
    """Of one sample, from what CG's image leaves of the data, and no more than a noise scan has `measured`.

    The median passes over the centre of k-space, where the errors of the model lie.
    """
    operator, coils = model.operator, data.shape[-1]
    acquired = data.any(axis=-1)
    fitted = operator.problem.voxels / (coils * np.count_nonzero(acquired))
    if measured and fitted > _MOST_FITTED:
        return measured
    power = np.square(np.abs(data - operator.download(operator.apply_forward(x)))).mean(axis=-1)[acquired]
    median_over_mean = 1 - 1 / (3 * coils)  # of a sum of so many squares
    found = float(np.median(power)) / median_over_mean / (1 - min(fitted, _MOST_FITTED))
    return min(found, measured or found)
