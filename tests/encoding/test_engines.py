"""What every engine must do, on every instruction set."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from nfsense_core import encoding_operator
from tests.encoding import cases
from tests.encoding.cases import error, noise
from tests.encoding.engines import EXACT, engines_but, every_engine, every_engine_on

# Shots, samples, voxels, coils and terms of problems with no order in time or space.
SIZES = [
    (1, 1, 50, 2, 9),
    (5, 1, 3, 3, 16),
    (2, 47, 33, 17, 4),
    (1, 1, 1, 1, 4),
    (1, 49, 1, 5, 20),
    (3, 43, 129, 67, 20),
]
SIZES_TURNED_DOWN = {"fast": SIZES, "fourier": SIZES[3:]}
KINDS_TURNED_DOWN = {
    "fast": [cases.very_noisy_camera, cases.disorder],
    "fourier": [cases.scattered_points, cases.disorder],
}


def assert_adjoint(x, y, forward, adjoint):
    """Scaled by norms, since an inner product of noise can land near zero. √size keeps the test as sharp."""
    mismatch = abs(np.vdot(y.astype(complex), forward) - np.vdot(adjoint, x.astype(complex)))
    assert mismatch < 2e-5 * np.linalg.norm(forward) * np.linalg.norm(y) / np.sqrt(y.size)


@every_engine_on("kind", cases.KINDS, KINDS_TURNED_DOWN)
def test_it_matches_the_written_out_sum_and_its_own_adjoint(engine, kind):
    case, x, y, forward, adjoint, normal = cases.solved(kind)
    operator = engine(case)
    found = operator.forward(x), operator.adjoint(y), operator.normal(x)
    assert {array.dtype for array in found} == {np.dtype(np.complex64)}
    assert error(found[0], forward) < engine.error
    assert error(found[1], adjoint) < engine.error
    assert error(found[2], normal) < 2 * engine.error
    assert error(found[2], operator.adjoint(found[0])) < 2e-6
    assert_adjoint(x, y, *found[:2])


@pytest.mark.parametrize("threads", [1, 16])
@pytest.mark.parametrize("kind", [cases.radial, cases.uneven_and_unsorted_times, cases.noisy_camera])
@every_engine
def test_weights_go_between_the_two_passes(engine, kind, threads):
    case, x, y, forward, *_ = cases.solved(kind)
    weights = abs(noise(*y.shape[:2], 1))
    operator = engine(case, threads)
    with operator.session():
        product, signal = map(operator.download, operator.apply_weighted(*map(operator.upload, (x, weights))))
        compact = operator.download(operator.compact(operator.upload(forward.astype(np.complex64))))
    assert error(product, operator.adjoint(weights * forward)) < 2 * engine.error
    assert error(signal, compact) < engine.error
    assert np.linalg.norm(compact) == pytest.approx(np.linalg.norm(forward), rel=engine.error)


def assert_right(operator, case, limit):
    x, y = noise(len(case["positions"])), noise(*case["times"].shape, case["sensitivities"].shape[1])
    matrix = cases.written_out(case)
    assert error(operator.forward(x), cases.true_forward(case, x, matrix)) < limit
    assert error(operator.adjoint(y), cases.true_adjoint(case, y, matrix)) < limit


@every_engine_on("sizes", SIZES, SIZES_TURNED_DOWN)
def test_awkward_sizes_are_right(engine, sizes):
    case = cases.random_problem(*sizes)
    assert_right(engine(case), case, engine.error)


@pytest.mark.parametrize(
    ("name", "sizes"), [(name, sizes) for name, every in SIZES_TURNED_DOWN.items() for sizes in every], ids=str
)
def test_sizes_that_an_engine_turns_down_get_the_direct_sum_under_its_own_name(name, sizes):
    case = cases.random_problem(*sizes)
    operator = encoding_operator(**case, engine=name)
    assert operator.engine == "exact"
    assert_right(operator, case, EXACT)


@pytest.mark.parametrize("coils", [1, 2, 3, 6, 8, 9, 16, 20, 33, 64])
@every_engine
def test_any_number_of_coils_is_right(engine, coils):
    case = cases.scan(cases.spiral(20, 501, 3), cases.disc(20), coils=coils)
    assert_right(engine(case), case, engine.error)


@engines_but("fast", "fourier")
def test_one_voxel_gives_the_phase_worked_out_by_hand(engine):
    # 0.5 rad + 100 rad/m · 0.02 m + 2π · 25 Hz · 0.01 s = 2.5 rad + a quarter turn
    case = {
        "times": [[0.01]],
        "terms": [[[0.5, 100, 0, 0]]],
        "positions": [[0.02, 0, 0]],
        "b0_hz": [25],
        "sensitivities": [[2]],
    }
    assert engine(case).forward([3]).item() == pytest.approx(6j * np.exp(2.5j), rel=engine.error)


@engines_but("fast")
def test_no_field_at_all_gives_the_plain_sum(engine):
    case = cases.random_problem(2, 300, 200, 3)
    case |= {"times": 0 * case["times"], "terms": 0 * case["terms"]}
    x = noise(200)
    assert error(engine(case).forward(x), np.tile(x @ case["sensitivities"], (2, 300, 1))) < engine.error


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@every_engine
def test_the_scale_of_the_data_does_not_matter(engine, scale):
    case, x, _, forward, _, _ = cases.solved(cases.spiral_out)
    assert error(engine(case).forward(x * scale).astype(complex) / scale, forward) < engine.error


@every_engine
def test_results_repeat_to_the_bit_and_inputs_stay_as_they_were(engine):
    case, x, y, *_ = cases.solved(cases.stack_of_spirals)
    before = [array.copy() for array in (x, y, *case.values())]
    first, second = engine(case, threads=3), engine(case, threads=3)
    for one, other in (first.normal(x), second.normal(x)), (first.adjoint(y), first.adjoint(y)):
        assert np.array_equal(one, other) if engine.repeats else error(one, other) < 2e-6
    assert all(map(np.array_equal, before, (x, y, *case.values())))


@pytest.mark.parametrize("threads", [1, 7])
@every_engine
def test_any_number_of_threads_is_right(engine, threads):
    case, x, *_, normal = cases.solved(cases.spiral_out)
    assert error(engine(case, threads).normal(x), normal) < 2 * engine.error


@every_engine
def test_python_threads_may_share_operators(engine):
    jobs = [(engine(case), x, truth) for case, x, _, truth, _, _ in map(cases.solved, (cases.radial, cases.cones))]
    with ThreadPoolExecutor(4) as pool:
        errors = pool.map(lambda job: error(job[0].forward(job[1]), job[2]), 3 * jobs)
    assert max(errors) < engine.error
