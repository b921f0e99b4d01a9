"""Each engine on a made-up spiral slice, against the sum in float64 and against the clock."""

import time
from dataclasses import dataclass
from math import inf

import numpy as np

from nfsense_core.encoding import DEFAULT_TOLERANCE, plan
from nfsense_core.encoding.problem import Problem
from nfsense_core.errors import InputError, one_line
from nfsense_core.fields.basis import HARMONICS, LINEAR, ORDER_OF_TERM
from nfsense_core.resources import Resources

MATRIX, SAMPLES, COILS = 80, 6000, 16

_FOV_M, _READOUT_S = 0.22, 0.02
_SUMMED = 200  # samples and voxels whose sums are written out
_EXACT_ENGINES, _EXACT_ERROR = ("reference", "exact", "cuda"), 2e-5
_TIMED_RUNS = 3


@dataclass(frozen=True)
class Trial:
    engine: str  # that which ran
    error: float = inf  # relative L2, the worse of forward and adjoint
    planning_s: float = inf
    normal_s: float = inf
    failure: str | None = None


def spiral_slice() -> Problem:
    """A disc off centre, under B0 and fields up to third order."""
    random = np.random.default_rng(0)
    progress = np.linspace(0, 1, SAMPLES)
    k = np.pi * MATRIX / _FOV_M * np.sqrt(progress) * np.exp(0.5j * np.pi * MATRIX * np.sqrt(progress))
    strengths = 1e-3 * random.standard_normal(HARMONICS) * 5.0 ** (ORDER_OF_TERM[:HARMONICS] - 1)
    terms = np.outer(k.real, strengths)
    terms[:, LINEAR] += np.column_stack([k.real, k.imag, 0 * progress])
    x, y = (np.indices((MATRIX, MATRIX)).reshape(2, -1) - MATRIX // 2) / MATRIX
    x, y = (axis[np.hypot(x, y) < 0.5] for axis in (x, y))
    positions = np.column_stack([x * _FOV_M, y * _FOV_M, np.full_like(x, 0.03)])
    coils = 0.6 * np.exp(2j * np.pi * np.arange(COILS) / COILS)
    sensitivities = 1 / ((x + 1j * y)[:, None] - coils)
    return Problem.checked(_READOUT_S * progress[None], terms[None], positions, 400 * x * y + 60 * y, sensitivities)


def try_engine(name: str, problem: Problem, resources: Resources) -> Trial:
    """Reports a failure in place of raising it."""
    try:
        return _trial(name, problem, resources)
    except Exception as error:
        return Trial(name, failure=str(error) if isinstance(error, InputError) else one_line(error))


def _trial(name: str, problem: Problem, resources: Resources) -> Trial:
    random = np.random.default_rng(1)
    x, y = (random.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((problem.voxels,), problem.data_shape))
    start = time.perf_counter()
    operator = plan(problem, name, DEFAULT_TOLERANCE, resources)
    planning_s = time.perf_counter() - start
    error = _error(problem, x, operator.forward(x), y, operator.adjoint(y))
    limit = _EXACT_ERROR if operator.engine in _EXACT_ENGINES else DEFAULT_TOLERANCE
    stamps = [time.perf_counter()]
    for _ in range(_TIMED_RUNS):
        operator.normal(x)
        stamps.append(time.perf_counter())
    failure = None if error <= limit else f"its error is {error:.1e}, and may be {limit:.0e}"
    return Trial(operator.engine, error, planning_s, float(np.diff(stamps).min()), failure)


def _error(problem: Problem, x: np.ndarray, forward: np.ndarray, y: np.ndarray, adjoint: np.ndarray) -> float:
    temporal, spatial = problem.phase_factors()
    samples, voxels = (np.linspace(0, len(factor) - 1, _SUMMED).astype(int) for factor in (temporal, spatial))
    signal = np.exp(1j * (temporal[samples] @ spatial.T)) @ (problem.sensitivities * x[:, None])
    images = np.exp(-1j * (spatial[voxels] @ temporal.T)) @ y[0]
    image = (images * problem.sensitivities[voxels].conj()).sum(axis=1)
    pairs = (forward[0, samples], signal), (adjoint[voxels], image)
    return float(np.max([np.linalg.norm(found - right) / np.linalg.norm(right) for found, right in pairs]))
