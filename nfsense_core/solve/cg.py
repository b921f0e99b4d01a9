"""Conjugate gradients, on whatever arrays the operator computes with."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nfsense_core.encoding.operator import Resident

_SINGLE_PRECISION_FLOOR = 1e-6  # of the first residual; further steps would only amplify rounding


@dataclass(frozen=True)
class Step:
    """The state of CG after `iteration` steps."""

    iteration: int
    solution: Resident
    explained: float  # bᴴx, by which the squared data residual of a least-squares problem has fallen


def inner(a: Resident, b: Resident) -> float:
    """Re aᴴb. Summed pairwise, and without waking BLAS threads that would spin beside the engine's."""
    return float((a.conj() * b).real.sum())


def conjugate_gradient(
    normal: Callable[[Resident], Resident],
    rhs: Resident,
    iterations: int,
    callback: Callable[[Step], str | None] | None = None,
) -> tuple[Step, str]:
    """Solve `normal(x) = rhs` from zero; `normal` is Hermitian and not negative.

    Returns the last step and why it is the last: "iterations", "converged", or what `callback` returned.
    """
    step = Step(0, np.zeros_like(rhs), 0.0)
    residual = direction = rhs
    energy = inner(residual, residual)
    floor = energy * _SINGLE_PRECISION_FLOOR**2
    while step.iteration < iterations:
        if energy <= floor:
            return step, "converged"
        product = normal(direction)
        curvature = inner(direction, product)
        if not curvature > 0:
            return step, "converged"
        length = energy / curvature
        step = Step(step.iteration + 1, step.solution + length * direction, step.explained + length * energy)
        if callback and (reason := callback(step)):
            return step, reason
        residual = residual - length * product
        previous, energy = energy, inner(residual, residual)
        direction = residual + energy / previous * direction
    return step, "iterations"
