"""Conjugate gradients, on whatever arrays the operator computes with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from nfsense_core.encoding.operator import DeviceArray

_SINGLE_PRECISION_FLOOR = 1e-6  # of the first residual; further steps would only amplify rounding


@dataclass(frozen=True)
class Step:
    """The state of CG after `iteration` steps. The solution is a polynomial in the matrix A, applied to b."""

    iteration: int
    solution: DeviceArray
    explained: float  # bᴴx, by which the squared data residual of a least-squares problem has fallen
    inverse_damping: float  # that polynomial at 0: eigenvalues above its inverse are inverted, those below damped
    update_rate: float  # ‖dx / d ln inverse_damping‖: how fast the solution still changes
    alpha: float = 0.0  # the last step, in units of the vector that `normal` was last given
    beta: float = 0.0  # how much of that vector the next one keeps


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
    r = p = rhs
    rr = inner(r, r)
    floor = rr * _SINGLE_PRECISION_FLOOR**2
    p_at_zero = 1.0  # the value at 0 of the polynomial that gives p
    while step.iteration < iterations:
        if rr <= floor:
            return step, "converged"
        q = normal(p)
        pq = inner(p, q)
        if not pq > 0:
            return step, "converged"
        alpha = rr / pq
        x, inverse_damping = step.solution + alpha * p, step.inverse_damping + alpha * p_at_zero
        r = r - alpha * q
        explained = step.explained + alpha * rr
        beta = (next_rr := inner(r, r)) / rr
        p, p_at_zero, rr = r + beta * p, 1 + beta * p_at_zero, next_rr
        # The residuals are orthogonal, so ‖p‖² = rr · p_at_zero.
        update_rate = inverse_damping * (rr / p_at_zero) ** 0.5
        step = Step(step.iteration + 1, x, explained, inverse_damping, update_rate, alpha, beta)
        if callback and (reason := callback(step)):
            return step, reason
    return step, "iterations"


def largest_eigenvalue(coefficients: Sequence[tuple[float, float]]) -> float:
    """Of the matrix, as far as steps with these (alpha, beta) have seen it: CG is Lanczos' method in disguise."""
    if not coefficients:
        return 0.0
    alpha, beta = np.transpose(coefficients)
    diagonal = 1 / alpha + np.append(0, (beta / alpha)[:-1])
    return float(eigvalsh_tridiagonal(diagonal, (np.sqrt(beta) / alpha)[:-1])[-1])
