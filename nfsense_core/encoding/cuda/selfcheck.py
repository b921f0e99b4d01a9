"""Each form against the CPU, and against the clock, on the current device."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil, inf, prod
from time import perf_counter

import numpy as np

from nfsense_core.encoding.cuda import kernels
from nfsense_core.encoding.cuda.fourier import FourierLayout
from nfsense_core.encoding.cuda.library import free_bytes, is_out_of_memory, runtime
from nfsense_core.encoding.cuda.variants import VARIANTS, Layout, layouts
from nfsense_core.encoding.decay import Decay
from nfsense_core.encoding.fourier.operator import CpuSteps
from nfsense_core.encoding.fourier.plan import Plan, entries
from nfsense_core.encoding.fourier.transform import Transform
from nfsense_core.encoding.problem import Problem
from nfsense_core.encoding.reference import ReferenceOperator
from nfsense_core.errors import one_line
from nfsense_core.fields.basis import ORDER_OF_TERM
from nfsense_core.resources import Resources

ERROR_LIMIT = 2e-5  # relative L2; a phase summed in plain float32 exceeds it

# Samples, voxels and coils: each is a little more than one block of threads takes.
_CHECKED_SHAPE = kernels.THREADS + 3, kernels.SEGMENT + 7, kernels.COILS + 1
_CHECKED_HEIGHT = kernels.TILE + 6
# A fast card needs a large problem to show its speed, and a slow one should not be given it.
_TIMED_SIDES = (192, 768, 3072, 12288)
_CHECKED_GRID, _TIMED_GRIDS = (4, 6, 10), (16, 40, 100)
_LONG_ENOUGH_S = 5e-3
_TIMED_RUNS = 2


@dataclass(frozen=True)
class Verdict:
    variant: str
    error: float | None = None  # relative L2, the worst of forward, adjoint and normal
    seconds_per_entry: float = inf  # in a normal operation: of P with 16 coils, or of a Fourier plan
    failure: str | None = None
    out_of_memory: bool = False

    def seconds(self, problem: Problem) -> float:
        """What a normal operation should take."""
        return self.seconds_per_entry * problem.times.size * problem.voxels * ceil(problem.coils / kernels.COILS)


def check_variants(terms: int, decays: bool = False) -> list[Verdict]:
    """Check the binaries for this many field terms, with or without decay. The fastest right form comes first."""
    verdicts = [
        _verdict(
            variant, partial(_error, variant, terms, decays), partial(_seconds, variant, terms, decays), _TIMED_SIDES
        )
        for variant in VARIANTS
    ]
    return sorted(verdicts, key=_rank)


def check_fourier() -> Verdict:
    return _verdict("fourier", _fourier_error, _fourier_seconds, _TIMED_GRIDS)


def _rank(verdict: Verdict) -> tuple[bool, float]:
    return verdict.failure is not None, verdict.seconds_per_entry


Timing = Callable[[int], tuple[float, float]]  # for a size: a normal operation's seconds, and its entries


def _verdict(variant: str, error_of: Callable[[], float], timing: Timing, sizes: tuple[int, ...]) -> Verdict:
    try:
        error = error_of()
        if not error <= ERROR_LIMIT:
            return Verdict(variant, error, failure=f"it differs from the reference by {error:.1e}")
        return Verdict(variant, error, _seconds_per_entry(timing, sizes))
    except Exception as failure:  # a missing library, a compiler that does not know the card, and so on
        return Verdict(variant, failure=one_line(failure), out_of_memory=is_out_of_memory(failure))


def _error(name: str, terms: int, decays: bool) -> float:
    cupy = runtime().cupy
    problem = _made_up_problem(*_CHECKED_SHAPE, terms, decays)
    reference = ReferenceOperator(problem, Resources(threads=1, memory_bytes=2**26))
    images = problem.sensitivities  # those of a uniform object
    signal = reference.forward(np.ones(problem.voxels))
    combined = reference.adjoint(signal)

    variant = Layout(name, _CHECKED_HEIGHT).build(problem)
    forward = variant.forward(cupy.asarray(images)).get()
    adjoint = variant.adjoint(cupy.asarray(signal[0])).get()
    normal = variant.normal(cupy.asarray(images)).get()
    with np.errstate(all="ignore"):  # a faulty card may return anything
        return _worst(
            (forward, signal[0]), *(((back * images.conj()).sum(axis=1), combined) for back in (adjoint, normal))
        )


def _fourier_error() -> float:
    cupy, plan = runtime().cupy, _made_up_plan(_CHECKED_GRID)
    on_cpu, on_card = Transform(plan, CpuSteps(plan, "baseline", 1)), FourierLayout([plan], True).build()
    image = plan.sensitivities[0, :, 0].copy()
    signal = on_cpu.forward(image)
    forward, adjoint = on_card.forward(cupy.asarray(image)).get(), on_card.adjoint(cupy.asarray(signal)).get()
    with np.errstate(all="ignore"):
        return _worst((forward, signal), (adjoint, on_cpu.adjoint(signal)))


def _worst(*pairs: tuple[np.ndarray, np.ndarray]) -> float:
    return float(np.max([np.linalg.norm(found - right) / np.linalg.norm(right) for found, right in pairs]))


def _seconds_per_entry(timing: Timing, sizes: tuple[int, ...]) -> float:
    """From the largest problem that was needed and that fits."""
    seconds_per_entry = inf
    for size in sizes:
        try:
            seconds, count = timing(size)
        except Exception as error:
            if is_out_of_memory(error) and seconds_per_entry < inf:
                break
            raise
        if seconds < inf:  # not the least: a small P lies in the cache, which flatters the forms that write it
            seconds_per_entry = seconds / count
        if seconds >= _LONG_ENOUGH_S:
            break
    return seconds_per_entry


def _seconds(name: str, terms: int, decays: bool, side: int) -> tuple[float, float]:
    """Infinite if the form has no room."""
    problem = _made_up_problem(side, side, kernels.COILS, terms, decays)
    if not (fitting := layouts(name, problem, free_bytes() // 2)):
        return inf, side**2
    variant, images = fitting[0].build(problem), runtime().cupy.asarray(problem.sensitivities)
    return _best_seconds(lambda: variant.normal(images)), side**2


def _fourier_seconds(side: int) -> tuple[float, float]:
    plan = _made_up_plan((side,) * 3)
    transform, image = FourierLayout([plan], True).build(), runtime().cupy.asarray(plan.sensitivities[0, :, 0].copy())
    count = sum(plan.batches) * entries(side**3, len(plan.firsts), plan.widths)
    return _best_seconds(lambda: transform.weighted(image, None)), count


def _best_seconds(work: Callable[[], object]) -> float:
    stamps = []
    for _ in range(1 + _TIMED_RUNS):  # the first run allocates
        work()
        runtime().cupy.cuda.runtime.deviceSynchronize()
        stamps.append(perf_counter())
    return float(np.diff(stamps).min())


def _made_up_plan(shape: tuple[int, ...]) -> Plan:
    """Random numbers throughout, with two groups of four coils."""
    random, rows, widths = np.random.default_rng(0), prod(shape) // 4, (2, 3, 4)

    def noise(*sizes: int) -> np.ndarray:
        return random.standard_normal((*sizes, 2), np.float32).view(np.complex64)[..., 0]

    points, firsts = np.sort(random.integers(prod(shape), size=(2, rows), dtype=np.int32))
    return Plan(
        shape=shape,
        widths=widths,
        occupied=(slice(None),) * 3,
        voxel_order=random.permutation(rows),
        sample_order=random.permutation(rows),
        points=points,
        firsts=np.column_stack(np.unravel_index(firsts, shape)).astype(np.int32),
        weights=random.random((rows, sum(widths)), np.float32),
        coils=noise(8, 7),
        sensitivities=noise(2, rows, 4),
        spatial=noise(2, rows, 2),
        temporal=noise(2, rows, 2),
        batches=(2, 1),
    )


def _made_up_problem(samples: int, voxels: int, coils: int, terms: int, decays: bool) -> Problem:
    """Off centre, with phases of some thousand radians, to which every term adds."""
    random = np.random.default_rng(0)
    return Problem(
        times=random.uniform(0, 0.05, (1, samples)),
        terms=random.uniform(-500, 500, (1, samples, terms)) * 5.0 ** ORDER_OF_TERM[:terms],
        positions=random.uniform(-0.05, 0.2, (voxels, 3)),
        b0_hz=random.uniform(-300, 300, voxels),
        sensitivities=random.standard_normal((voxels, 2 * coils), np.float32).view(np.complex64),
        decay=Decay(random.uniform(0, 60, voxels), 0.0, 0.0) if decays else None,
    )
