"""The tile tree's error, measured on its whole matrix, and what happens where a tree cannot serve."""

import logging
from functools import cache

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from nfsense_core import encoding_operator
from nfsense_core.encoding import LEAST_TOLERANCE, fast, machine
from nfsense_core.encoding.coordinates import Coordinates
from nfsense_core.encoding.fast import Draft
from nfsense_core.encoding.problem import Problem
from nfsense_core.resources import Resources
from tests.encoding import cases
from tests.encoding.cases import error, noise
from tests.encoding.engines import every_instruction_set

WITHOUT_A_TREE = [cases.very_noisy_camera, cases.disorder]
WITH_A_TREE = [kind for kind in cases.KINDS if kind not in WITHOUT_A_TREE]


def draft(case, tolerance=1e-3, isa=None):
    problem = Problem.checked(**case)
    return Draft(problem, Coordinates.of(problem, tolerance), tolerance, isa or machine.instruction_set())


def tree(case, tolerance=1e-3, isa=None, threads=1, memory_bytes=10**9):
    return draft(case, tolerance, isa).build(Resources(threads, memory_bytes))


def worst_errors(case, tolerance, isa=None):
    """Of any single voxel forwards and any single sample backwards. Each voxel has a coil of its own."""
    voxels = len(case["positions"])
    operator = tree(case | {"sensitivities": np.eye(voxels)}, tolerance, isa)
    if operator is None:
        return None
    squared = abs(operator.forward(np.ones(voxels)).reshape(-1, voxels) - cases.written_out(case)) ** 2
    return np.sqrt([squared.mean(axis=0).max(), squared.mean(axis=1).max()])


@pytest.mark.parametrize("kind", WITH_A_TREE)
def test_every_voxel_and_every_sample_is_within_the_tolerance(kind):
    assert max(worst_errors(kind(), 1e-3)) < 1e-3


@pytest.mark.parametrize("kind", [cases.spiral_in_and_out, cases.epi_with_gaps, cases.oblique_and_far_off_centre])
@pytest.mark.parametrize("tolerance", [LEAST_TOLERANCE, 1e-4, 1e-2, 0.1])
def test_so_it_is_at_any_tolerance(kind, tolerance):
    assert max(worst_errors(kind(), tolerance)) < tolerance


@every_instruction_set
@pytest.mark.parametrize("tolerance", [LEAST_TOLERANCE, 0.1])
def test_both_directions_keep_the_extreme_tolerances(isa, tolerance):
    case, x, y, forward, adjoint, _ = cases.solved(cases.stack_of_spirals)
    operator = tree(case, tolerance, isa)
    assert error(operator.forward(x), forward) < tolerance
    assert error(operator.adjoint(y), adjoint) < tolerance


@st.composite
def scans(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    matrix, shots = draw(st.integers(4, 18)), draw(st.sampled_from([1, 1, 2, 7]))
    k = cases.spiral(matrix, draw(st.integers(3, 900 // shots)), draw(st.floats(0, 4)), shots)
    depths = draw(st.sampled_from([[0.0], [0.0, 0.003], [-0.04, 0.0, 0.05]]))
    positions = cases.disc(matrix, depths)
    positions += draw(st.sampled_from([0, 1e-8, 3e-3])) * rng.standard_normal(positions.shape)
    positions = Rotation.from_rotvec(draw(st.sampled_from([0, 1])) * rng.standard_normal(3)).apply(positions)
    return cases.scan(
        k[:, :: draw(st.sampled_from([1, -1]))],
        rng.permutation(positions),
        count=draw(st.sampled_from([4, 9, 16, 20])),
        b0_hz=draw(st.sampled_from([0.0, 50.0, 900.0])),
        roughness=draw(st.sampled_from([0.0, 0.0, 1e-4, 3e-3])),
    )


@settings(max_examples=40)
@given(scans(), st.sampled_from([LEAST_TOLERANCE, 1e-4, 1e-3, 1e-2, 0.1]))
def test_any_scan_gets_no_tree_or_a_right_one(case, tolerance):
    errors = worst_errors(case, tolerance)
    assume(errors is not None)
    assert max(errors) < tolerance


@pytest.mark.parametrize(
    "change",
    [
        lambda case: {"positions": 0 * case["positions"]},
        lambda case: {"positions": case["positions"] * [1, 0, 0]},
        lambda case: {"terms": 0 * case["terms"]},
        lambda case: {"times": 0 * case["times"]},
        lambda case: {"times": case["times"].T, "terms": case["terms"].transpose(1, 0, 2)},
        lambda case: {"times": np.tile(case["times"], 2), "terms": np.hstack([case["terms"], -case["terms"]])},
        lambda case: {"times": case["times"].repeat(4, 1), "terms": case["terms"].repeat(4, 1)},
    ],
    ids=["one place", "a line", "only B0", "no clock", "a sample a shot", "two shots in one", "repeated samples"],
)
def test_degenerate_input_still_gets_a_right_tree(change):
    case = cases.scan(cases.spiral(20, 700, 3), cases.disc(20))
    assert max(worst_errors(case | change(case), 1e-3)) < 1e-3


@cache
def long_readout():
    """Long enough for several segments."""
    case = cases.scan(cases.spiral(24, 5000, 20), cases.disc(24), coils=37)
    return case, noise(len(case["positions"]))


@every_instruction_set
def test_tables_stay_within_the_budget_and_do_not_change_the_result(isa, caplog):
    case, x = long_readout()
    with caplog.at_level(logging.DEBUG, fast.__name__):
        results = [tree(case, isa=isa, memory_bytes=budget).normal(x) for budget in (10**9, 800_000, 1)]
    whole, some, none = (record.args[1] for record in caplog.records)
    assert whole > 0.8 >= some > none == 0
    assert np.array_equal(results[0], results[1])
    assert np.array_equal(results[0], results[2])


@pytest.mark.parametrize("kind", [cases.b0_outliers, cases.scattered_points, cases.noisy_camera, cases.epi_with_gaps])
def test_threads_change_only_the_rounding(kind):
    case, x, y, *_ = cases.solved(kind)
    plan = draft(case)
    alone, *others = (plan.build(Resources(threads, 10**9)) for threads in (1, 2, 3, 7, 64))
    for together in others:
        assert error(together.forward(x), alone.forward(x)) < 1e-6
        assert error(together.adjoint(y), alone.adjoint(y)) < 1e-6


def test_a_looser_tolerance_takes_less_work():
    work = [draft(cases.spiral_out(), tolerance).layout.work for tolerance in (1e-5, 1e-3, 1e-1)]
    assert work[0] > work[1] > work[2]


def test_a_few_b0_outliers_cost_little():
    assert draft(cases.b0_outliers()).layout.work < 1.3 * draft(cases.spiral_out()).layout.work


def with_head_coil(coils):
    return cases.scan(cases.spiral(64, 2500, 8), cases.disc(64), coils=coils)


def test_small_tiles_take_few_coils_so_that_more_coils_cost_little():
    few, many = (draft(with_head_coil(coils)).layout.work for coils in (8, 64))
    assert many < 3 * few


@every_instruction_set
@pytest.mark.parametrize("tolerance", [LEAST_TOLERANCE, 1e-3, 0.1])
def test_every_voxel_keeps_its_sensitivities_within_the_tolerance(isa, tolerance):
    case = with_head_coil(32)
    case["sensitivities"][::211] *= 1e-4  # faint voxels count like any other
    case["sensitivities"][5::307] = noise(*case["sensitivities"][5::307].shape)  # and so do those that fit no tile
    operator = tree(case, tolerance, isa)
    for voxel in (0, 5, 211, 312, 1500, 2000):
        x = np.eye(1, len(case["positions"]), voxel)[0]
        alone = case | {name: case[name][[voxel]] for name in ("positions", "b0_hz", "sensitivities")}
        assert error(operator.forward(x), cases.true_forward(alone, x[[voxel]])) < tolerance


def test_tree_and_coils_together_keep_the_tolerance_at_every_voxel():
    case = cases.scan(cases.spiral(32, 900, 5), cases.disc(32), coils=24)
    operator, matrix, sensitivities = tree(case), cases.written_out(case), case["sensitivities"]
    errors = [
        error(operator.forward(x)[0], np.outer(matrix[:, voxel], sensitivities[voxel]))
        for voxel, x in enumerate(np.eye(len(sensitivities)))
    ]
    assert 5e-4 < max(errors) < 1e-3  # more care than that would only cost time


@every_instruction_set
@pytest.mark.parametrize("coils", [1, 2, 3, 4, 5, 9, 20, 33, 64, 130])
def test_any_count_of_coils_gives_the_sum_and_its_true_adjoint(isa, coils):
    case = cases.scan(cases.spiral(28, 900, 6), cases.disc(28), coils=coils)
    x, y = noise(len(case["positions"])), noise(1, 900, coils, seed=1)
    operator = tree(case, isa=isa)
    forward = operator.forward(x)
    assert error(forward, cases.true_forward(case, x)) < 1e-3
    assert abs(np.vdot(y, forward) - np.vdot(operator.adjoint(y), x)) < 1e-6 * np.linalg.norm(forward) * y.size**0.5
    assert error(operator.normal(x), operator.adjoint(forward)) < 1e-5


@pytest.mark.parametrize("kind", WITHOUT_A_TREE)
def test_where_no_tree_pays_the_sum_is_direct_and_says_so(kind):
    case, x, _, forward, *_ = cases.solved(kind)
    operator = encoding_operator(**case, engine="fast")
    assert operator.engine == "exact"
    assert error(operator.forward(x), forward) < 1e-5


@pytest.mark.parametrize(("shares", "engine"), [((30, 0.35), "fast"), ((30, 10), "exact")])
def test_the_self_check_turns_down_a_tree_that_is_too_coarse(monkeypatch, shares, engine):
    monkeypatch.setattr(fast, "_LEVEL_FRACTIONS", shares)
    case, x, _, forward, *_ = cases.solved(cases.spiral_out)
    operator = encoding_operator(**case, engine="fast")
    assert operator.engine == engine
    assert error(operator.forward(x), forward) < 1e-3


@pytest.mark.parametrize("recording", ["data", "spiral_third_order"])
def test_a_measured_camera_brain_and_b0_map_are_within_the_tolerance(shared, recording):
    folder = shared / "data" / "brain-7t-field-camera"
    brain, camera = np.load(folder / "data.npz"), np.load(folder / f"{recording}.npz")
    harmonics = np.pad(camera["kspha"], ((0, 0), (0, 16 - camera["kspha"].shape[1])))
    grid = np.broadcast_arrays(brain["x_m"][:, None], brain["y_m"], brain["z_m"])
    case = {
        "times": camera["t" if recording == "data" else "t_camera"][None],
        "terms": np.hstack([harmonics, camera["kconc"]])[None],
        "positions": np.stack(grid, -1).reshape(-1, 3),
        "b0_hz": brain["b0_hz"].ravel(),
        "sensitivities": brain["sens"][:4].reshape(4, -1).T,
    }
    operator, rows = tree(case, threads=2), slice(None, None, case["times"].size // 150)
    matrix = cases.written_out(case, rows)
    for x in brain["image"].ravel(), noise(brain["image"].size):
        assert error(operator.forward(x)[0, rows], matrix @ (case["sensitivities"] * x[:, None])) < 1e-3
