"""The Fourier engine on stand-in cards, whose kernels are the real ones."""

from concurrent.futures import ThreadPoolExecutor
from math import inf

import numpy as np
import pytest

from nfsense_core import Grid, Maps, encoding_operator, reconstruct
from nfsense_core.encoding import choice, cuda, fourier
from nfsense_core.encoding.cuda import kernels
from nfsense_core.resources import Resources
from tests.cuda.cases import random_problem
from tests.cuda.standin import Card, CUDARuntimeError
from tests.encoding import cases
from tests.encoding import test_fourier as on_cpu
from tests.encoding.cases import error, noise

RESOURCES = Resources(1, 2**30)
SLOW_SUMS = {"fused": 100.0, "phase": 900.0, "matmul": 900.0, "gridding": 1e-4, "fft": 1e-4}


def small(coils=3):
    return cases.scan(cases.spiral(6, 12, 1, shots=3), cases.disc(6), coils=coils, count=4)


def on_card(case):
    draft = on_cpu.draft(case)
    return cuda.cuda_operator(draft.problem, RESOURCES, draft)


def thin_stack():
    kz = np.pi / 0.004 * np.array([[-1.0], [0.0]])
    return cases.scan(cases.spiral(4, 10, 1, shots=2), cases.disc(4, 0.004 * np.arange(4)), kz=kz, coils=1, count=4)


@pytest.mark.parametrize("case", [small(2), small(9), thin_stack()], ids=["2 coils", "9 coils", "a folded stack"])
def test_it_matches_the_float64_sum(cupy, case, monkeypatch):
    monkeypatch.setattr(kernels, "ROWS_PER_LAUNCH", 19)
    operator = on_card(case)
    x, y = noise(len(case["positions"])), noise(*operator.problem.data_shape)
    forward = cases.true_forward(case, x)
    assert operator.engine == "cuda"
    assert error(operator.forward(x), forward) < 1e-3
    assert error(operator.adjoint(y), cases.true_adjoint(case, y)) < 1e-3
    assert error(operator.normal(x), cases.true_adjoint(case, forward)) < 1e-3


def test_blocks_of_voxels_add_up_on_the_card(cupy, monkeypatch):
    case = small(2)
    monkeypatch.setattr(fourier, "_WORTH_DIVIDING_SECONDS", 0)
    monkeypatch.setattr(fourier, "cheapest_division", lambda problem, *_: np.array_split(np.arange(problem.voxels), 2))
    x = noise(len(case["positions"]))
    assert error(on_card(case).normal(x), cases.true_adjoint(case, cases.true_forward(case, x))) < 1e-3


def test_a_small_card_takes_one_batch_at_a_time_and_a_smaller_one_gives_up(install):
    card, case = install(Card()).cards[0], small(16)
    operator, x = on_card(case), noise(len(case["positions"]))
    card.peak = card.transfers = 0
    whole = operator.normal(x)
    assert card.transfers == 2
    card.capacity, card.transfers = card.peak - 1, 0
    assert error(operator.normal(x), whole) < 1e-5
    assert card.transfers > 10
    card.capacity = 3000
    with pytest.raises(cuda.DeviceMemoryError):
        operator.normal(x)
    assert card.used == 0


@pytest.fixture
def worth_planning(monkeypatch):
    monkeypatch.setattr(fourier, "draft_seconds", lambda _: 0.0)


@pytest.mark.parametrize(
    ("card", "work"),
    [
        ({"seconds": SLOW_SUMS}, {"gridding", "fft"}),
        ({"seconds": SLOW_SUMS | {"fused": 1e-6}}, {"fused"}),
        ({"seconds": SLOW_SUMS, "faults": {"gridding": 1.001}}, {"fused"}),
        ({"seconds": SLOW_SUMS, "faults": {"fft": ImportError("libcufft.so")}}, {"fused"}),
    ],
    ids=["quicker", "slower", "wrong", "no cuFFT"],
)
def test_a_card_takes_it_where_it_is_right_and_quicker(install, worth_planning, card, work):
    card = install(Card(**card)).cards[0]
    operator, x = encoding_operator(**small(), engine="cuda"), noise(len(small()["positions"]))
    card.log.clear()
    operator.normal(x)
    assert card.work() == work


def test_cg_stays_on_the_card(install, worth_planning):
    card = install(Card(seconds=SLOW_SUMS)).cards[0]
    grid, case = Grid((1, 4, 4), (0.002, 0.036, 0.036)), small()
    maps = Maps(grid, noise(3, *grid.shape), 20 * noise(*grid.shape).real, np.ones(grid.shape, bool))
    inputs = {"times": case["times"], "terms": case["terms"], "maps": maps, "kspace_filter": False}
    data, transfers = noise(3, 12, 3), []
    result = reconstruct(data, **inputs, engine="cuda", callback=lambda _: transfers.append(card.transfers))
    assert card.log[-1][0] == "gridding"
    assert len(transfers) > 2
    assert len(set(transfers)) == 1
    expected = reconstruct(data, **inputs, engine="reference")
    assert error(result.image, expected.image) < 1e-2
    np.testing.assert_allclose(result.residuals, expected.residuals, rtol=1e-2)


def test_a_card_takes_images_only_while_it_would_finish_them_before_the_cores(install):
    install(Card(seconds={"fused": 1.0, "phase": 9.0, "matmul": 9.0}))
    problem = random_problem()
    forecast = choice.Forecast(problem, 1e-3, RESOURCES)
    forecast.seconds = 2.5 * 16 * cuda.predicted_seconds(problem, RESOURCES)
    forecast.operator = lambda: "on the CPU"
    operators = [choice.cheapest(forecast) for _ in range(4)]
    assert [operator == "on the CPU" for operator in operators] == [False, False, True, True]
    del operators[0]
    assert choice.cheapest(forecast) != "on the CPU"


@pytest.mark.parametrize("status", [2, 46], ids=["full", "exclusive"])
def test_a_first_card_that_refuses_leaves_the_second_usable_from_any_thread(install, status):
    install(Card(refusal=CUDARuntimeError(status, "from the driver")), Card())
    problem = random_problem()

    def work(_):
        operator = cuda.cuda_operator(problem, RESOURCES)
        operator.normal(noise(problem.voxels))
        return operator.device.index

    with ThreadPoolExecutor(1) as thread:
        assert [*thread.map(work, range(2)), work(0)] == [1, 1, 1]
    assert cuda.predicted_seconds(problem) < inf
