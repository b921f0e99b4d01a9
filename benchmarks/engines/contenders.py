"""The engines and their peers. Each is a function that sets up for a case, or raises `NotRun`."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np

from benchmarks.engines.cases import CENTRE_M, FOV_M, WHOLE_BRAIN, Case
from nfsense_core import denoise_terms
from nfsense_core.encoding import DEFAULT_TOLERANCE, cuda, machine, plan
from nfsense_core.encoding.choice import Forecast
from nfsense_core.encoding.exact import ExactOperator
from nfsense_core.encoding.operator import EncodingOperator
from nfsense_core.encoding.phase import phasors
from nfsense_core.encoding.problem import Problem
from nfsense_core.resources import Resources

_NUFFT_OPTIONS = {"eps": DEFAULT_TOLERANCE / 3, "upsampfac": 1.25}
_CROSS_SIZE = 500  # rows and columns from which the low-rank factors are found


class NotRun(Exception):
    pass


class Operator(NamedTuple):
    forward: Callable[[np.ndarray], np.ndarray] | None  # (voxels,) → (samples, coils), where it has the whole model
    normal: Callable[[np.ndarray], object]
    note: str = ""


def _of_engine(operator: EncodingOperator) -> Operator:
    return Operator(lambda x: np.vstack(operator.forward(x)), operator.normal, operator.engine)


def _instruction_set(case: Case) -> str:
    if case.instruction_set not in (None, *machine.instruction_sets()):
        raise NotRun(f"this machine lacks {case.instruction_set}")
    return case.instruction_set or machine.instruction_set()


def _denoised(case: Case) -> Problem:
    return replace(case.problem, terms=denoise_terms(case.problem.terms)) if case.camera_noise else case.problem


def _forecast(case: Case) -> Forecast:
    return Forecast(_denoised(case), DEFAULT_TOLERANCE, Resources.of(case.threads), _instruction_set(case))


def auto(case: Case) -> Operator:
    """On the CPU. Denoising counts as its set-up, while the peers get the played terms for nothing."""
    return _of_engine(_forecast(case).operator())


def forced(case: Case, engine: str) -> Operator:
    """They show whether `auto` chose well."""
    if case == WHOLE_BRAIN:
        raise NotRun("only auto takes this case")
    forecast = _forecast(case)
    operator = forecast.tree_or_exact() if engine == "fast" else forecast.fourier_or_others()
    if operator.engine != engine:
        raise NotRun(f"it gives way to {operator.engine}")
    return _of_engine(operator)


def exact(case: Case) -> Operator:
    if case.partitions > 1:
        raise NotRun("it would take minutes")
    return _of_engine(ExactOperator(case.problem, Resources.of(case.threads), _instruction_set(case)))


def gpu(case: Case) -> Operator:
    if not cuda.device_count():
        raise NotRun("there is no GPU")
    return _of_engine(plan(_denoised(case), "cuda", DEFAULT_TOLERANCE, Resources.of(case.threads)))


def paper(case: Case, stored: bool) -> Operator:
    if not case.paper:
        raise NotRun("only on the slice, for its time")
    matrix_bytes = 8 * case.problem.times.size * case.problem.voxels
    budget = Resources.of().memory_bytes if stored else min(10**8, matrix_bytes)
    if stored and budget < matrix_bytes + 10**8:
        raise NotRun("P does not fit in half of the memory")
    return _of_engine(plan(case.problem, "reference", DEFAULT_TOLERANCE, Resources(case.threads, budget)))


def library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise NotRun(f"{name} is missing; install nfsense[bench]") from None


def _on_grid(case: Case, values: np.ndarray) -> np.ndarray:
    """(voxels, ...) → (..., matrix, matrix), and the partitions of a volume"""
    grid = np.zeros((*values.shape[1:], *case.mask.shape), values.dtype)
    grid[..., case.mask] = values.T
    return grid


def _radians_a_voxel(case: Case) -> np.ndarray:
    """(samples, axes of the grid)"""
    if case.instruction_set:
        raise NotRun("it runs on its own choice of instructions")
    pitches = [FOV_M / case.matrix] * 2 + [case.partition_m] * (case.partitions > 1)
    return np.float32(np.vstack(case.played.terms)[:, 1 : 1 + len(pitches)] * pitches)


def _factorised(case: Case, k: np.ndarray, in_time: np.ndarray, in_space: np.ndarray) -> Operator:
    """One NUFFT of all coils for each pair of factors: (rank, samples) and (voxels, rank)."""
    options = {"isign": 1, "dtype": "complex64", "nthreads": case.threads, **_NUFFT_OPTIONS}
    nufft = library("finufft").Plan(2, case.mask.shape, case.coils, **options)
    nufft.setpts(*np.ascontiguousarray(k.T))
    coils, pairs = _on_grid(case, case.problem.sensitivities), list(zip(in_time, _on_grid(case, in_space), strict=True))

    def to_samples(x: np.ndarray) -> np.ndarray:
        image = _on_grid(case, x)
        return sum(nufft.execute(coils * (image * space)) * time for time, space in pairs)

    def normal(x: np.ndarray) -> np.ndarray:
        signal = to_samples(x)
        images = sum(nufft.execute_adjoint(signal * time.conj()) * space.conj() for time, space in pairs)
        return (images * coils.conj()).sum(axis=0)

    return Operator(lambda x: to_samples(x).T, normal, f"rank {len(pairs)}")


def _beyond_a_nufft(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The phase factors in turns, without the linear terms about the grid's middle."""
    temporal, spatial = case.played.phase_factors()
    spatial[:, 2:5] = CENTRE_M
    return temporal / (2 * np.pi), spatial


def low_rank(case: Case) -> Operator:
    """B0 and the higher orders as a sum of products, from the SVD of a sample of rows and columns."""
    if case.partitions > 1 and case.matrix > 128:
        raise NotRun("it would take minutes")
    k, (temporal, spatial) = _radians_a_voxel(case), _beyond_a_nufft(case)
    rng = np.random.default_rng(0)
    rows, columns = (rng.permutation(len(factor))[:_CROSS_SIZE] for factor in (temporal, spatial))
    left, values, right = np.linalg.svd(phasors(temporal[rows] @ spatial[columns].T))
    tails = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
    rank = np.count_nonzero(tails > DEFAULT_TOLERANCE * tails[0])
    in_time = _projected(temporal, spatial[columns], right[:rank].conj().T / values[:rank])
    return _factorised(case, k, in_time.T, _projected(spatial, temporal[rows], left[:, :rank].conj()))


def _projected(outputs: np.ndarray, inputs: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return np.vstack([phasors(some @ inputs.T) @ basis for some in np.array_split(outputs, 1 + len(outputs) // 20_000)])


def plain_nufft(case: Case) -> Operator:
    """It ignores B0, as its error shows."""
    if case.terms > 4:
        raise NotRun("it cannot model this case")
    k, (temporal, spatial) = _radians_a_voxel(case), _beyond_a_nufft(case)
    return _factorised(case, k, phasors(temporal @ spatial.mean(axis=0))[None], np.ones((len(spatial), 1), "c8"))


def mri_nufft(case: Case) -> Operator:
    """B0 by its own SVD. It has no model of the other terms, so its error is not measured."""
    if not case.b0_range_hz or case.shots > 1 or case.partitions > 1:
        raise NotRun("it is set up for single shots with B0")
    problem, k = case.played, _radians_a_voxel(case)
    rank = round(1.5 * case.b0_range_hz * problem.times.max()) + 2
    warnings.filterwarnings("ignore", module="mrinufft")
    coils = {"n_coils": case.coils, "n_trans": case.coils, "smaps": _on_grid(case, problem.sensitivities)}
    nufft = library("mrinufft").get_operator("finufft")(
        np.clip(-k / (2 * np.pi), -0.5, 0.5), case.mask.shape, nthreads=case.threads, **coils, **_NUFFT_OPTIONS
    )
    b0_hz = _on_grid(case, np.float32(problem.b0_hz))
    nufft = nufft.with_off_resonance_correction(
        np.float32(problem.times[0]), b0_hz, mask=case.mask, interpolator={"name": "svd", "L": rank}
    )
    return Operator(None, lambda x: nufft.adj_op(nufft.op(_on_grid(case, x))), f"rank {rank}")


CONTENDERS = {
    "auto": auto,
    "fast": partial(forced, engine="fast"),
    "fourier": partial(forced, engine="fourier"),
    "exact": exact,
    "cuda": gpu,
    "paper-stored": partial(paper, stored=True),
    "paper-split": partial(paper, stored=False),
    "mri-nufft": mri_nufft,
    "low-rank": low_rank,
    "nufft": plain_nufft,
}
LIBRARIES = {"mri-nufft": "mrinufft", "low-rank": "finufft", "nufft": "finufft"}
