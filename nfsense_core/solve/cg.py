"""Conjugate gradients, on whatever arrays the operator computes with."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nfsense_core.encoding.operator import DeviceArray

_SINGLE_PRECISION_FLOOR = 1e-6  # of the first residual; further steps would only amplify rounding


@dataclass(frozen=True)
class Step:
    """The state of CG after `iteration` steps. The solution is a polynomial in the matrix A, applied to b."""

    iteration: int
    solution: DeviceArray
    explained: float  # bᴴx, by which the squared data residual of a least-squares problem has fallen
    inverse_damping: (
        float  # that polynomial at 0: eigenvalues above about 1/gain are inverted, and those below are damped
    )
    update_rate: float  # ‖dx / d ln gain‖: how fast the solution still changes
    length: float = 0.0  # of the last step, in units of the vector that `normal` was last given


def inner(a: DeviceArray, b: DeviceArray) -> float:
    """Re aᴴb. Summed pairwise, and without waking BLAS threads that would spin beside the engine's."""
    return float((a.conj() * b).real.sum())


def conjugate_gradient(
    normal: Callable[[DeviceArray], DeviceArray],
    rhs: DeviceArray,
    iterations: int,
    callback: Callable[[Step], str | None] | None = None,
) -> tuple[Step, str]:
    """Solve `normal(x) = rhs` from zero; `normal` is Hermitian and not negative.

    Returns the last step and why it is the last: "iterations", "converged", or what `callback` returned.
    """
    step = Step(0, np.zeros_like(rhs), 0.0, 0.0, 0.0)
    residual = direction = rhs
    energy = inner(residual, residual)
    floor = energy * _SINGLE_PRECISION_FLOOR**2
    p_at_zero = 1.0  # the direction's own polynomial at 0
    while step.iteration < iterations:
        if energy <= floor:
            return step, "converged"
        product = normal(direction)
        curvature = inner(direction, product)
        if not curvature > 0:
            return step, "converged"
        length = energy / curvature
        solution, inverse_damping = step.solution + length * direction, step.inverse_damping + length * p_at_zero
        residual = residual - length * product
        previous, energy = energy, inner(residual, residual)
        direction = residual + energy / previous * direction
        p_at_zero = 1 + energy / previous * p_at_zero
        # The residuals are orthogonal, so ‖direction‖² = energy · direction_gain.
        update_rate = inverse_damping * (energy / p_at_zero) ** 0.5
        step = Step(
            step.iteration + 1, solution, step.explained + length * previous, inverse_damping, update_rate, length
        )
        if callback and (reason := callback(step)):
            return step, reason
    return step, "iterations"
