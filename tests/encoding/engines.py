"""Every engine under test. A row added to `VARIANTS` puts an engine through the whole of test_engines.py."""

from collections.abc import Callable
from dataclasses import dataclass

import pytest

from nfsense_core.encoding import cuda, fast, fourier
from nfsense_core.encoding.coordinates import Coordinates
from nfsense_core.encoding.exact import ExactOperator
from nfsense_core.encoding.machine import instruction_sets
from nfsense_core.encoding.problem import Problem
from nfsense_core.encoding.reference import ReferenceOperator
from nfsense_core.resources import Resources

EXACT = 1e-5
TOLERANCE = 1e-3
INSTRUCTION_SETS = ("avx512", "avx2", "baseline")


@dataclass(frozen=True)
class Variant:
    name: str
    build: Callable  # (problem, resources) → operator
    error: float = EXACT  # the relative L2 error that it may make
    memory_bytes: int = 10**9
    missing: str = ""  # why it cannot run here
    repeats: bool = True  # to the bit

    def __call__(self, case, threads=2):
        operator = self.build(Problem.checked(**case), Resources(threads, self.memory_bytes))
        assert operator is not None, f"{self.name} turned the problem down"
        assert operator.engine == self.engine
        return operator

    @property
    def engine(self):
        return self.name.partition("-")[0]

    @property
    def marks(self):
        return pytest.mark.skipif(bool(self.missing), reason=self.missing)


def for_each_instruction_set(name, build, **options):
    return [
        Variant(
            f"{name}-{isa}",
            lambda problem, resources, isa=isa: build(problem, resources, isa),
            missing="" if isa in instruction_sets() else f"this machine lacks {isa}",
            **options,
        )
        for isa in INSTRUCTION_SETS
    ]


def tree_wherever_possible(problem, resources, isa):
    """On problems this small the engine itself would often take the direct sum."""
    return _built(fast.Draft, problem, resources, isa)


def fourier_wherever_possible(problem, resources):
    return _built(fourier.Draft.of, problem, resources, instruction_sets()[0])


def _built(draft_of, problem, resources, isa):
    draft = draft_of(problem, Coordinates.of(problem, TOLERANCE), TOLERANCE, isa)
    return draft and draft.build(resources)


VARIANTS = [
    Variant("reference-stored", ReferenceOperator),
    Variant("reference-split", ReferenceOperator, memory_bytes=2 * 10**6),
    *for_each_instruction_set("exact", ExactOperator),
    *for_each_instruction_set("fast", tree_wherever_possible, error=TOLERANCE),
    Variant("fourier", fourier_wherever_possible, error=TOLERANCE),
    Variant("cuda", cuda.cuda_operator, missing="" if cuda.device_count() else "needs an NVIDIA GPU", repeats=False),
]


def every_engine_on(name, values, turned_down):
    """Each engine with each of `values`, but for those that `turned_down` lists under its name."""
    pairs = [(v, value) for value in values for v in VARIANTS if value not in turned_down.get(v.engine, ())]
    return pytest.mark.parametrize(
        ("engine", name),
        [pytest.param(v, each, id=f"{getattr(each, '__name__', each)}-{v.name}", marks=v.marks) for v, each in pairs],
    )


def engines_but(*names):
    chosen = [pytest.param(v, id=v.name, marks=v.marks) for v in VARIANTS if v.engine not in names]
    return pytest.mark.parametrize("engine", chosen)


every_engine = engines_but()
every_instruction_set = pytest.mark.parametrize(
    "isa",
    [
        pytest.param(isa, marks=pytest.mark.skipif(isa not in instruction_sets(), reason=f"this machine lacks {isa}"))
        for isa in INSTRUCTION_SETS
    ],
)
