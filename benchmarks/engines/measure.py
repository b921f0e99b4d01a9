"""One contender on one case."""

import resource
import sys
from collections.abc import Callable
from time import perf_counter

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.engines.cases import Case
from benchmarks.engines.contenders import CONTENDERS, LIBRARIES, NotRun, library
from nfsense_core.encoding.phase import phasors

_REPEAT_SECONDS = 1.5
_CHECKED_PAIRS = 5_000_000  # of samples and voxels


def measure(case: Case, contender: str) -> dict:
    """Its figures, or why it was skipped. Call it in a process of its own, whose peak memory is reported."""
    problem = case.problem
    try:
        if contender in LIBRARIES:
            library(LIBRARIES[contender])  # importing is not part of the set-up
        with threadpool_limits(case.threads):
            if contender == "blas":
                return {
                    "setup": 0.0,
                    "normal": _seconds_a_product() * 2 * problem.times.size * problem.sensitivities.size,
                }
            return _run(case, contender)
    except NotRun as reason:
        return {"skipped": str(reason)}


def _run(case: Case, contender: str) -> dict:
    x = phasors(np.random.default_rng(1).random(case.problem.voxels))
    start = perf_counter()
    operator = CONTENDERS[contender](case)
    found = {
        "setup": perf_counter() - start,
        "normal": _least_seconds(lambda: operator.normal(x)),
        "note": operator.note,
    }
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found["gigabytes"] = peak / (1e9 if sys.platform == "darwin" else 1e6)
    if operator.forward:
        found["error"] = _error(case, x, operator.forward(x))
    return found


def _least_seconds(call: Callable[[], object]) -> float:
    seconds: list[float] = []
    while sum(seconds) < _REPEAT_SECONDS and len(seconds) < 12:
        start = perf_counter()
        call()
        seconds.append(perf_counter() - start)
    return min(seconds)


def _seconds_a_product() -> float:
    """For one complex multiply-add, at the best rate that this machine's BLAS reaches."""
    square = np.ones((1536, 1536), np.complex64)
    return _least_seconds(lambda: square @ square) / len(square) ** 3


def _error(case: Case, x: np.ndarray, signal: np.ndarray) -> float:
    """Relative, against the sum over the played field in float64, at random samples."""
    temporal, spatial = case.played.phase_factors()
    rows = np.random.default_rng(2).permutation(len(signal))[: max(30, _CHECKED_PAIRS // len(x))]
    parts = np.array_split(np.arange(len(x)), 1 + len(x) // 100_000)
    sources = (case.problem.sensitivities[part] * x[part, None].astype(complex) for part in parts)
    truth = sum(
        np.exp(1j * (temporal[rows] @ spatial[part].T)) @ each for part, each in zip(parts, sources, strict=True)
    )
    return float(np.linalg.norm(signal[rows] - truth) / np.linalg.norm(truth))
