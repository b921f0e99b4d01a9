"""What the engine finds out about a card on first use."""

import json
from dataclasses import asdict
from math import inf

import numpy as np
import pytest

from nfsense_core import InputError
from nfsense_core.encoding import cuda
from nfsense_core.encoding.cuda import selfcheck, variants
from nfsense_core.resources import Resources
from tests.cuda.cases import error, noise, random_problem, true_normal
from tests.cuda.standin import Card

PROBLEM = random_problem()
ALL_VARIANTS = {*variants.VARIANTS, "fourier"}
RESOURCES = Resources(threads=1, memory_bytes=2**30)


def work_of_a_normal_operation(card, resources=RESOURCES):
    operator, x = cuda.cuda_operator(PROBLEM, resources), noise(PROBLEM.voxels)
    card.log.clear()
    assert error(operator.normal(x), true_normal(PROBLEM, x)) < 3e-6
    return card.work()


def test_every_form_passes_on_a_sound_card(cupy):
    description = cuda.describe()
    assert description.obstacle is description.advice is None
    assert description.cupy_version == cupy.__version__
    for device in description.devices:
        assert {
            variant.variant for variant in device.variants if variant.error < 3e-6 and not variant.failure
        } == ALL_VARIANTS


def test_the_description_of_a_full_check_is_plain_data(install):
    install(Card(), full_check=True)
    (device,) = json.loads(json.dumps(asdict(cuda.describe())))["devices"]
    assert (device["name"], device["compute_capability"], device["memory_bytes"]) == ("Stand-in", "8.9", 2**30)
    assert [variant["variant"] for variant in device["variants"] if variant["error"] < 3e-6] == [
        "fused",
        "stored",
        "split",
        "fourier",
    ]


@pytest.mark.parametrize(
    ("fused_s", "memory_bytes", "work"),
    [
        (0.01, 2**30, {"fused"}),
        (0.1, 2**30, {"matmul"}),
        (0.1, 10_000, {"phase", "matmul"}),
        (0.022, 10_000, {"fused"}),
    ],
)
def test_the_fastest_form_that_fits_is_used(install, fused_s, memory_bytes, work):
    card = Card(seconds={"fused": fused_s, "phase": 0.01, "matmul": 0.02})
    install(card)
    assert work_of_a_normal_operation(card, Resources(1, memory_bytes)) == work


@pytest.mark.parametrize("fault", [1.0001, np.nan, RuntimeError("an illegal instruction")])
def test_a_wrong_form_is_not_used_however_fast(install, fault):
    card = Card(faults={"fused": fault})
    install(card)
    assert work_of_a_normal_operation(card) == {"matmul"}
    assert [variant.variant for variant in cuda.describe().devices[0].variants if variant.failure] == ["fused"]


def test_the_fused_form_needs_no_cublas(install):
    card = Card(faults={"matmul": ImportError("libcublas.so.13")}, seconds={"fused": 9, "phase": 0, "matmul": 0})
    install(card)
    assert work_of_a_normal_operation(card) == {"fused"}


def test_a_phase_summed_in_plain_float32_fails_the_check(install, monkeypatch):
    def unsplit(problem):
        temporal, spatial = problem.phase_factors()
        pairs = [np.stack([each, 0 * each], axis=-1) for each in (temporal / (2 * np.pi), spatial)]
        return [np.ascontiguousarray(pair, np.float32) for pair in pairs]

    install(Card())
    monkeypatch.setattr(variants, "split_factors", unsplit)
    assert all("differs from the reference" in variant.failure for variant in cuda.describe().devices[0].variants[:3])


def test_a_card_with_no_right_form_is_refused_and_auto_warns_once(install, caplog):
    fault = RuntimeError("Failed to find CUDA headers.")
    install(Card(faults={"fused": fault, "phase": fault}))
    with pytest.raises(InputError, match=r"GPU 0 failed its self-check.*CUDA headers.*cuda12.*cuda13"):
        cuda.cuda_operator(PROBLEM, RESOURCES)
    assert cuda.predicted_seconds(PROBLEM) == cuda.predicted_seconds(PROBLEM) == inf
    assert len(caplog.records) == 1
    assert cuda.describe().obstacle == "no GPU passed its self-check"


def test_the_check_runs_once_and_leaves_nothing_behind(install):
    card = install(Card()).cards[0]
    cuda.predicted_seconds(PROBLEM)
    assert card.log
    assert card.used == 0
    card.log.clear()
    cuda.cuda_operator(random_problem(voxels=7), RESOURCES)
    assert not card.log


def test_a_card_that_was_too_full_is_checked_again(install):
    card = install(Card(capacity=100)).cards[0]
    assert cuda.predicted_seconds(PROBLEM) == inf
    assert "too little free memory" in cuda.describe().devices[0].failure
    with pytest.raises(cuda.DeviceMemoryError):
        cuda.cuda_operator(PROBLEM, RESOURCES)
    card.capacity = 2**30
    assert work_of_a_normal_operation(card) == {"fused"}


@pytest.mark.parametrize(("launch_s", "capacity", "side"), [(1.0, 2**30, 16), (1e-3, 2**30, 32), (1e-3, 20_000, 16)])
def test_the_prediction_scales_the_timing_of_the_largest_problem_needed(install, launch_s, capacity, side):
    install(Card(capacity, seconds={"fused": launch_s, "phase": 100, "matmul": 100}))
    assert selfcheck._TIMED_SIDES == (16, 32)
    two_launches_scaled = 2 * launch_s * (3 * 1000 * 2000 / side**2) * 2
    predicted = cuda.predicted_seconds(random_problem(1000, 2000, coils=32, shots=3))
    assert predicted == pytest.approx(two_launches_scaled, rel=1e-4)
