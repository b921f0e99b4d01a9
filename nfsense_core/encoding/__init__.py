"""One encoding operator, several engines."""

from __future__ import annotations  # or help() spells out ArrayLike

from numbers import Real

from numpy.typing import ArrayLike

from nfsense_core.encoding import cuda
from nfsense_core.encoding.choice import Forecast, cheapest, on_gpu
from nfsense_core.encoding.exact import ExactOperator
from nfsense_core.encoding.operator import EncodingOperator
from nfsense_core.encoding.problem import Problem
from nfsense_core.encoding.reference import ReferenceOperator
from nfsense_core.errors import InputError
from nfsense_core.resources import Resources
from nfsense_core.units import warn_of_decay, warn_of_units

ENGINES = ("auto", "reference", "exact", "fast", "cuda", "fourier")
DEFAULT_TOLERANCE = 1e-3
LEAST_TOLERANCE = 1e-5


def encoding_operator(
    *,
    times: ArrayLike,
    terms: ArrayLike,
    positions: ArrayLike,
    b0_hz: ArrayLike,
    sensitivities: ArrayLike,
    r2star: ArrayLike | None = None,
    engine: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    threads: int | None = None,
    memory_gb: float | None = None,
) -> EncodingOperator:
    """Plan the operator of `s_c(t) = Σ_r x(r) · S_c(r) · exp(+i·[Σ_p k_p(t)·h_p(r) + 2π·b0(r)·t])`.

    Args:
        times: (shots, samples), s.
        terms: (shots, samples, 4 | 9 | 16 | 20), rad/mⁿ.
        positions: (voxels, 3), m from isocentre along the scanner's axes; any set of points.
        b0_hz: (voxels,).
        sensitivities: (voxels, coils).
        r2star: (voxels,), 1/s. Each voxel then also decays by `exp(−r2star·(t − t_c))`, where `t_c` is when the
            trajectory passes nearest to the centre of k-space.
        engine: "auto", "reference", "exact", "fast", "fourier" or "cuda". The operator's `engine` names the one used.
        tolerance: the relative L2 error that an approximating engine may make.
        threads: every core by default.
        memory_gb: what the engine may keep in tables; half of the machine's memory by default.

    Returns:
        An object with `forward`, `adjoint`, `normal`, `shape`, `as_linear_operator` and `engine`.

    Raises:
        InputError: for a wrong shape, a value that is not finite, an unknown engine or a tolerance out of reach.
    """
    problem = Problem.checked(times, terms, positions, b0_hz, sensitivities, r2star)
    warn_of_units(problem.times, problem.terms, problem.positions, problem.b0_hz, for_image=False)
    if problem.decay:
        warn_of_decay(problem.times, problem.decay.r2star)
    return plan(problem, engine, tolerance, Resources.of(threads, memory_gb))


def plan(problem: Problem, engine: str, tolerance: float, resources: Resources, solves: int = 1) -> EncodingOperator:
    if engine not in ENGINES:
        raise InputError(f"There is no engine {engine!r}; choose one of {', '.join(ENGINES)}.")
    _check_tolerance(tolerance)
    if engine == "cuda":
        cuda.require()
    forecast = Forecast(problem, tolerance, resources, solves=solves)
    if engine == "auto":
        return cheapest(forecast)
    if engine == "fast":
        return forecast.tree_or_exact()
    if engine == "fourier":
        return forecast.fourier_or_others()
    if engine == "cuda" and (operator := on_gpu(forecast)):
        return operator
    return ReferenceOperator(problem, resources) if engine == "reference" else ExactOperator(problem, resources)


def plan_on_cpu(problem: Problem, tolerance: float, resources: Resources) -> EncodingOperator:
    """What `auto` takes without a GPU. For a solver whose GPU has run out of memory."""
    _check_tolerance(tolerance)
    return Forecast(problem, tolerance, resources).operator()


def _check_tolerance(tolerance: float) -> None:
    if not isinstance(tolerance, Real) or not LEAST_TOLERANCE <= float(tolerance) < 1:
        raise InputError(
            f"The tolerance is {tolerance!r}; give a relative error below 1 and of at least {LEAST_TOLERANCE:g}, "
            "which is what float32 can reach."
        )
