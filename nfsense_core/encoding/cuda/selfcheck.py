"""Each form against the reference engine, and against the clock, on the current device."""

from dataclasses import dataclass
from math import ceil, inf
from time import perf_counter

import numpy as np

from nfsense_core.encoding.cuda import kernels
from nfsense_core.encoding.cuda.forms import FORMS, Layout, layouts
from nfsense_core.encoding.cuda.library import free_bytes, is_out_of_memory, release_unused_memory, runtime
from nfsense_core.encoding.problem import Problem
from nfsense_core.encoding.reference import ReferenceOperator
from nfsense_core.error_text import one_line
from nfsense_core.fields.basis import ORDER_OF_TERM
from nfsense_core.resources import Resources

ERROR_LIMIT = 2e-5  # relative L2; a phase summed in plain float32 exceeds it

# Samples, voxels and coils: each is a little more than one block of threads takes.
_CHECKED_SHAPE = kernels.THREADS + 3, kernels.SEGMENT + 7, kernels.COILS + 1
_CHECKED_HEIGHT = kernels.TILE + 6
# A fast card needs a large problem to show its speed, and a slow one should not be given it.
_TIMED_SIDES = (192, 768, 3072, 12288)
_LONG_ENOUGH_S = 5e-3
_TIMED_RUNS = 2


@dataclass(frozen=True)
class Verdict:
    form: str
    error: float | None = None  # relative L2, the worst of forward, adjoint and normal
    seconds_per_entry: float = inf  # of P, in a normal operation with 16 coils
    failure: str | None = None
    out_of_memory: bool = False

    def seconds(self, problem: Problem) -> float:
        """What a normal operation should take."""
        return self.seconds_per_entry * problem.times.size * problem.voxels * ceil(problem.coils / kernels.COILS)


def check_forms(terms: int) -> list[Verdict]:
    """Check the binaries for this many field terms. The fastest right form comes first."""
    verdicts = sorted((_verdict(form, terms) for form in FORMS), key=_rank)
    release_unused_memory()
    return verdicts


def _rank(verdict: Verdict) -> tuple[bool, float]:
    return verdict.failure is not None, verdict.seconds_per_entry


def _verdict(form: str, terms: int) -> Verdict:
    try:
        error = _error(form, terms)
        if not error <= ERROR_LIMIT:
            return Verdict(form, error, failure=f"it differs from the reference by {error:.1e}")
        return Verdict(form, error, _seconds_per_entry(form, terms))
    except Exception as failure:  # a missing library, a compiler that does not know the card, and so on
        return Verdict(form, failure=one_line(failure), out_of_memory=is_out_of_memory(failure))


def _error(name: str, terms: int) -> float:
    cupy = runtime().cupy
    problem = _made_up_problem(*_CHECKED_SHAPE, terms)
    reference = ReferenceOperator(problem, Resources(threads=1, memory_bytes=2**26))
    images = problem.sensitivities  # those of a uniform object
    signal = reference.forward(np.ones(problem.voxels))
    combined = reference.adjoint(signal)

    form = Layout(name, _CHECKED_HEIGHT).build(problem)
    forward = form.forward(cupy.asarray(images)).get()
    adjoint = form.adjoint(cupy.asarray(signal[0])).get()
    normal = form.normal(cupy.asarray(images)).get()
    with np.errstate(all="ignore"):  # a faulty card may return anything
        pairs = [(forward, signal[0]), *(((back * images.conj()).sum(axis=1), combined) for back in (adjoint, normal))]
        return float(np.max([np.linalg.norm(found - right) / np.linalg.norm(right) for found, right in pairs]))


def _seconds_per_entry(form: str, terms: int) -> float:
    """From the largest problem that was needed and that fits."""
    seconds_per_entry = inf
    for side in _TIMED_SIDES:
        try:
            seconds = _seconds(form, _made_up_problem(side, side, kernels.COILS, terms))
        except Exception as error:
            if is_out_of_memory(error) and seconds_per_entry < inf:
                break
            raise
        if seconds < inf:  # not the least: a small P lies in the cache, which flatters the forms that write it
            seconds_per_entry = seconds / side**2
        if seconds >= _LONG_ENOUGH_S:
            break
    return seconds_per_entry


def _seconds(name: str, problem: Problem) -> float:
    """The best time of a normal operation; infinite if the form has no room."""
    cupy = runtime().cupy
    fitting = layouts(name, problem, free_bytes() // 2)
    if not fitting:
        return inf
    form, images = fitting[0].build(problem), cupy.asarray(problem.sensitivities)
    stamps = []
    for _ in range(1 + _TIMED_RUNS):  # the first run allocates
        form.normal(images)
        cupy.cuda.runtime.deviceSynchronize()
        stamps.append(perf_counter())
    return float(np.diff(stamps).min())


def _made_up_problem(samples: int, voxels: int, coils: int, terms: int) -> Problem:
    """Off centre, with phases of some thousand radians, to which every term adds."""
    random = np.random.default_rng(0)
    return Problem(
        times=random.uniform(0, 0.05, (1, samples)),
        terms=random.uniform(-500, 500, (1, samples, terms)) * 5.0 ** ORDER_OF_TERM[:terms],
        positions=random.uniform(-0.05, 0.2, (voxels, 3)),
        b0_hz=random.uniform(-300, 300, voxels),
        sensitivities=random.standard_normal((voxels, 2 * coils), np.float32).view(np.complex64),
    )
