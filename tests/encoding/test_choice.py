"""What `auto` chooses."""

import logging
from functools import cache
from math import inf

import pytest

from nfsense_core import encoding_operator
from nfsense_core.encoding import choice, cuda, plan_on_cpu
from nfsense_core.encoding.problem import Problem
from nfsense_core.encoding.reference import ReferenceOperator
from nfsense_core.resources import Resources
from tests.encoding import cases


@cache
def large():
    return cases.scan(cases.spiral(64, 5000, 8), cases.disc(64), coils=16)


@pytest.fixture
def gpu(monkeypatch):
    """Call it with a normal operation's time. The stand-in's operator calls itself "reference"."""

    def install(seconds, build=ReferenceOperator):
        asked = []
        monkeypatch.setattr(cuda, "available", lambda: asked.append(True) or seconds is not None)
        monkeypatch.setattr(cuda, "require", lambda: None)
        monkeypatch.setattr(cuda, "predicted_seconds", lambda *_: seconds)
        monkeypatch.setattr(cuda, "cuda_operator", lambda problem, *_: build(problem, Resources(1, 10**6)))
        return asked

    return install


@pytest.mark.parametrize("resources", [{"threads": 1, "memory_gb": 1e-6}, {"threads": 16}])
def test_the_choice_follows_the_problem_and_not_the_resources(gpu, resources):
    gpu(None)
    assert encoding_operator(**large(), **resources).engine == "fast"
    assert encoding_operator(**cases.random_problem(1, 3000, 3000, 16), **resources).engine == "exact"


def test_a_series_takes_the_engine_whose_planning_would_not_pay_for_one_image():
    problem = Problem.checked(**cases.scan(cases.spiral(32, 1000, 8), cases.disc(32), coils=16, count=4))
    alone, series = (choice.Forecast(problem, 1e-3, Resources(1, 10**9), "baseline", solves) for solves in (1, 40))
    assert series.operator().engine == "fast" != alone.operator().engine


def test_the_predictions_are_logged(gpu, caplog):
    gpu(inf)
    with caplog.at_level(logging.DEBUG, choice.__name__):
        encoding_operator(**large(), threads=1)
    assert all(f"{engine} " in caplog.text for engine in ("exact", "fast", "cuda"))


@pytest.mark.parametrize(("seconds", "engine"), [(1e-5, "reference"), (10.0, "fast"), (inf, "fast")])
def test_a_gpu_is_taken_only_where_it_is_faster(gpu, seconds, engine):
    gpu(seconds)
    assert encoding_operator(**large(), threads=1).engine == engine


def test_a_full_gpu_gives_way_to_the_cpu(gpu):
    def full(*_):
        raise cuda.DeviceMemoryError

    gpu(1e-5, full)
    assert encoding_operator(**large(), threads=1).engine == "fast"
    with pytest.raises(MemoryError):
        encoding_operator(**large(), engine="cuda")


def test_tiny_problems_and_plans_for_the_cpu_never_touch_a_gpu(gpu):
    asked = gpu(1e-9)
    assert encoding_operator(**cases.random_problem(1, 50, 50, 2)).engine == "exact"
    assert plan_on_cpu(Problem.checked(**large()), 1e-3, Resources(1, 10**9)).engine == "fast"
    assert not asked
