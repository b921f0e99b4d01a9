"""The operator: its results, its memory and its share of several cards."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from nfsense_core.encoding import cuda
from nfsense_core.resources import Resources
from tests.cuda.cases import error, noise, random_problem, true_adjoint, true_forward, true_normal
from tests.cuda.standin import Card, CUDARuntimeError

RESOURCES = Resources(threads=1, memory_bytes=2**30)
SMALL = random_problem()
LARGE = random_problem(samples=256, voxels=256, coils=2)
P_BYTES = 256 * 256 * 8


def cublas_card(**options):
    """One on which the paper's forms are the faster."""
    return Card(seconds={"fused": 1.0, "phase": 0.01, "matmul": 0.01}, **options)


def assert_right(operator):
    x = noise(operator.problem.voxels)
    assert error(operator.normal(x), true_normal(operator.problem, x)) < 3e-6


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_operator_matches_the_float64_sum_at_any_scale(cupy, scale):
    problem = random_problem(samples=37, voxels=141, coils=5, shots=2)
    operator = cuda.cuda_operator(problem, RESOURCES)
    x, y = scale * noise(problem.voxels), scale * noise(*problem.data_shape)
    assert operator.engine == "cuda"
    for found, right in [
        (operator.forward(x), true_forward(problem, x)),
        (operator.adjoint(y), true_adjoint(problem, y)),
        (operator.normal(x), true_normal(problem, x)),
    ]:
        assert found.dtype == np.complex64
        assert error(found, right) < 3e-6


@pytest.mark.parametrize("card", [Card, cublas_card])
def test_weights_go_between_the_two_passes(install, card):
    install(card())
    operator = cuda.cuda_operator(SMALL, RESOURCES)
    x, weights = noise(SMALL.voxels), abs(noise(*SMALL.times.shape, 1))
    with operator.session():
        product, signal = map(operator.download, operator.apply_weighted(operator.upload(x), operator.upload(weights)))
    assert error(signal, true_forward(SMALL, x)) < 3e-6
    assert error(product, true_adjoint(SMALL, weights * true_forward(SMALL, x))) < 3e-6


def test_a_resident_array_of_another_type_or_order_is_not_misread(cupy):
    operator = cuda.cuda_operator(SMALL, RESOURCES)
    y = np.asfortranarray(noise(*SMALL.data_shape), np.complex128)
    assert error(operator.download(operator.apply_adjoint(operator.upload(y))), true_adjoint(SMALL, y)) < 3e-6


def test_the_stand_in_refuses_to_mix_host_and_device_arrays_or_two_devices(install):
    install(Card(), Card())
    first, second = (cuda.cuda_operator(SMALL, RESOURCES) for _ in range(2))
    x = noise(SMALL.voxels)
    resident = first.upload(x)
    with first.session():
        for mistake in (lambda: resident + x, lambda: x * resident, lambda: np.asarray(resident)):
            with pytest.raises(TypeError):
                mistake()
    with pytest.raises(TypeError):
        first.apply_normal(x)
    with pytest.raises(ValueError, match="different from the current device"):
        second.apply_normal(resident)


def test_a_stored_p_is_written_once_and_never_transposed(install):
    card = install(cublas_card()).cards[0]
    operator = cuda.cuda_operator(SMALL, RESOURCES)
    card.log.clear()
    operator.adjoint(operator.forward(noise(SMALL.voxels)))
    assert_right(operator)
    assert len(card.log) == 4
    assert all(kind == "matmul" and (50, 60) in operands for kind, operands in card.log)


@pytest.mark.parametrize("limited_by", ["the card", "the pool"])
def test_blocks_are_sized_from_free_memory(install, limited_by):
    cupy = install(card := cublas_card())
    cuda.predicted_seconds(LARGE)
    if limited_by == "the card":
        card.capacity = P_BYTES
    else:
        cupy.pool_limit = P_BYTES
    card.log.clear()
    assert_right(cuda.cuda_operator(LARGE, RESOURCES))
    assert [kind for kind, _ in card.log] == ["phase", "matmul", "matmul"] * 2
    assert P_BYTES / 2 < card.peak < P_BYTES * 0.7


def test_a_shrinking_memory_leads_to_smaller_blocks_then_the_fused_form_then_the_cpu(install):
    card = install(cublas_card()).cards[0]
    operator = cuda.cuda_operator(LARGE, RESOURCES)
    assert card.used > P_BYTES
    for room, phase_launches, work in [
        (250_000, 4, {"phase", "matmul"}),
        (130_000, 16, {"phase", "matmul"}),
        (100_000, 0, {"fused"}),
    ]:
        card.hidden = card.capacity - room
        assert_right(operator)
        card.log.clear()
        assert_right(operator)
        assert card.work() == work
        assert sum(kind == "phase" for kind, _ in card.log) == phase_launches
    card.hidden = card.capacity - 80_000
    with pytest.raises(cuda.DeviceMemoryError):
        assert_right(operator)
    card.hidden = 0
    assert_right(operator)
    assert card.used > P_BYTES


def test_a_problem_with_no_room_is_refused_and_holds_nothing(install):
    card = install(Card(capacity=50_000)).cards[0]
    with pytest.raises(cuda.DeviceMemoryError):
        cuda.cuda_operator(LARGE, RESOURCES)
    assert card.used == 0
    assert_right(cuda.cuda_operator(SMALL, RESOURCES))


def test_running_out_in_the_solvers_arithmetic_has_the_same_name_and_frees_p(install):
    card = install(cublas_card()).cards[0]
    operator = cuda.cuda_operator(LARGE, RESOURCES)
    x = operator.upload(noise(LARGE.voxels))
    card.capacity = card.used
    with pytest.raises(cuda.DeviceMemoryError), operator.session():
        x + x
    assert card.used < P_BYTES / 10
    assert_right(operator)


@pytest.mark.parametrize(("status", "raised"), [(2, cuda.DeviceMemoryError), (700, cuda.DeviceError)])
def test_only_a_lack_of_memory_is_reported_as_one(install, status, raised):
    install(Card())
    with pytest.raises(raised) as caught, cuda.cuda_operator(SMALL, RESOURCES).session():
        raise CUDARuntimeError(status, "from the driver")
    assert caught.type is raised


@pytest.mark.parametrize("card", [Card, cublas_card])
def test_memory_is_level_over_a_series_without_the_garbage_collector(install, card):
    card = install(card()).cards[0]
    cuda.predicted_seconds(SMALL)
    peaks = set()
    gc.disable()
    try:
        for _ in range(20):
            card.peak = 0
            operator = cuda.cuda_operator(SMALL, RESOURCES)
            with operator.session():
                operator.normal(noise(SMALL.voxels))
            del operator
            assert card.used == 0
            peaks.add(card.peak)
    finally:
        gc.enable()
    assert len(peaks) == 1


def test_cards_share_the_slices_of_a_thread_pool(install):
    cupy = install(Card(), Card(), Card())
    all_planned = threading.Barrier(6, timeout=60)

    def plan(_):
        operator = cuda.cuda_operator(SMALL, RESOURCES)
        all_planned.wait()
        return operator

    def solve(operator):
        with operator.session():
            x = operator.upload(noise(SMALL.voxels))
            x += operator.apply_normal(x)
            assert x.card is cupy.cards[operator.device.index]
            return operator.download(x)

    with ThreadPoolExecutor(6) as threads:
        operators = list(threads.map(plan, range(6)))
        results = list(threads.map(solve, operators[::-1] * 2))
    assert cuda.device_count() == 3
    assert sorted(operator.device.index for operator in operators) == [0, 0, 1, 1, 2, 2]
    x = noise(SMALL.voxels)
    assert max(error(result, x + true_normal(SMALL, x)) for result in results) < 3e-6


def test_a_new_operator_goes_to_the_least_busy_card(install):
    install(Card(), Card())
    first, second = (cuda.cuda_operator(SMALL, RESOURCES) for _ in range(2))
    assert first.device is not second.device
    del second
    assert cuda.cuda_operator(SMALL, RESOURCES).device is not first.device


def test_faulty_and_full_cards_are_passed_over(install):
    install(Card(faults={"fused": 2, "phase": 2}), Card(capacity=100), Card(capacity=50_000), Card())
    operator = cuda.cuda_operator(LARGE, RESOURCES)
    assert operator.device.index == 3
    assert_right(operator)
