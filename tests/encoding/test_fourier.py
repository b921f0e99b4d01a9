"""The Fourier engine's error, measured on its whole matrix, and what happens where it cannot serve."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from nfsense_core import encoding_operator
from nfsense_core.encoding import LEAST_TOLERANCE, _native, fourier, machine
from nfsense_core.encoding.coordinates import Coordinates
from nfsense_core.encoding.fourier import blocks
from nfsense_core.encoding.problem import Problem
from nfsense_core.resources import Resources
from tests.encoding import cases
from tests.encoding.cases import FOV, error, noise
from tests.encoding.engines import every_instruction_set

STEP = 2 * np.pi / FOV


def interleaves(**options):
    return cases.scan(cases.spiral(18, 70, 1.1, shots=8), cases.disc(18), **options)


def spokes():
    directions = np.exp(2j * np.pi * 0.381966 * np.arange(20))[:, None]
    return cases.scan(8 * STEP * directions * np.linspace(-1, 1, 32), cases.disc(16), count=4)


def lines(acceleration=1, oversampling=1):
    read = (np.arange(16 * oversampling) / oversampling - 8) * STEP
    return cases.scan(read + 1j * STEP * np.arange(-8, 8, acceleration)[:, None], cases.disc(16), count=4)


def undersampled_lines():
    return lines(acceleration=2, oversampling=2)


def stack():
    """Every second partition, each with its own turn of the spiral and its own eddy currents."""
    kz = np.pi / 0.004 * np.linspace(-1, 0.5, 4).repeat(2)[:, None]
    case = cases.scan(cases.spiral(8, 50, 2, shots=8), cases.disc(8, 0.004 * np.arange(8)), kz=kz, count=20)
    case["terms"] *= 1 + 0.002 * np.random.default_rng(0).standard_normal((8, 1, 20))
    return case


def cones():
    k = cases.spiral(7, 60, 1.5, shots=9)
    return cases.scan(k, cases.disc(7, FOV / 7 * np.arange(-3, 4)), kz=abs(k) * np.linspace(-1, 1, 9)[:, None])


def oblique_stack():
    case, rotation = stack(), Rotation.from_rotvec([0.5, -0.7, 0.3])
    case["positions"] = (rotation.apply(case["positions"]) + np.array([0.03, -0.02, 0.05])).astype(np.float32)
    case["terms"][..., 1:4] = case["terms"][..., 1:4] @ rotation.as_matrix().T
    case["terms"][..., 0] += 3e4 + 2e6 * case["times"]
    return case


def noisy_camera():
    case = interleaves(count=20, roughness=1.5e-3)
    case["terms"][3, 41, 4:9] += [30, 0, 0, 0, 20]  # a spike
    return case


def b0_outliers():
    case = interleaves()
    case["b0_hz"][::57] += np.random.default_rng(2).uniform(-3000, 3000, len(case["b0_hz"][::57]))
    return case


def beyond_the_grid():
    return cases.scan(cases.spiral(50, 70, 1.1, shots=8), cases.disc(14))


def uneven_slices():
    k = cases.spiral(10, 60, 2, shots=4)
    return cases.scan(k, cases.disc(10, [-0.05, 0.0, 0.031]), kz=20 * np.sin(np.arange(60) / 9))


KINDS = [interleaves, spokes, lines, undersampled_lines, stack, cones, oblique_stack]
KINDS += [noisy_camera, b0_outliers, beyond_the_grid, uneven_slices]


def draft(case, tolerance=1e-3, isa=None):
    problem = Problem.checked(**case)
    return fourier.Draft.of(problem, Coordinates.of(problem, tolerance), tolerance, isa or machine.instruction_set())


def built(case, tolerance=1e-3, isa=None, threads=1):
    found = draft(case, tolerance, isa)
    return found and found.build(Resources(threads, 10**9))


def worst_error(case, tolerance):
    """Of any single voxel forwards and any single sample backwards. Each voxel has a coil of its own."""
    voxels = len(case["positions"])
    if not (operator := built(case | {"sensitivities": np.eye(voxels)}, tolerance)):
        return None
    squared = abs(operator.forward(np.ones(voxels)).reshape(-1, voxels) - cases.written_out(case)) ** 2
    return max(squared.mean(axis=0).max(), squared.mean(axis=1).max()) ** 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_every_voxel_and_every_sample_is_within_the_tolerance(kind):
    assert worst_error(kind(), 1e-3) < 1e-3


@pytest.mark.parametrize("kind", [interleaves, stack])
@pytest.mark.parametrize("tolerance", [3e-5, 1e-4, 1e-2, 0.1])
def test_so_it_is_at_any_tolerance(kind, tolerance):
    assert worst_error(kind(), tolerance) < tolerance


@st.composite
def scans(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    matrix, shots = draw(st.integers(3, 9)), draw(st.sampled_from([1, 2, 7]))
    k = cases.spiral(matrix, draw(st.integers(3, 300 // shots)), draw(st.floats(0, 3)), shots)
    positions = cases.disc(matrix, draw(st.sampled_from([[0.0], [0.0, 0.003], [-0.04, 0.0, 0.04, 0.12]])))
    positions += draw(st.sampled_from([0, 1e-8, 1e-3])) * rng.standard_normal(positions.shape)
    return cases.scan(
        k,
        rng.permutation(positions),
        kz=draw(st.sampled_from([0, 30, 1000])) * rng.integers(-2, 3, (shots, 1)),
        count=draw(st.sampled_from([4, 9, 20])),
        b0_hz=draw(st.sampled_from([0.0, 50.0, 900.0])),
    )


@settings(max_examples=30)
@given(scans(), st.sampled_from([LEAST_TOLERANCE, 1e-3, 0.1]))
def test_any_scan_gets_no_plan_or_a_right_one(case, tolerance):
    found = worst_error(case, tolerance)
    assume(found is not None)
    assert found < tolerance


@every_instruction_set
@pytest.mark.parametrize(("kind", "coils"), [(stack, 1), (cones, 2), (interleaves, 3), (lines, 8), (stack, 21)])
def test_any_count_of_coils_gives_the_sum_and_its_true_adjoint(isa, kind, coils):
    case = kind()
    case["sensitivities"] = noise(len(case["positions"]), coils)
    x, y = noise(len(case["positions"]), seed=2), noise(*case["times"].shape, coils, seed=1)
    operator = built(case, isa=isa)
    forward, adjoint, weights = operator.forward(x), operator.adjoint(y), abs(y[..., :1])
    assert error(forward, cases.true_forward(case, x)) < 1e-3
    assert error(adjoint, cases.true_adjoint(case, y)) < 1e-3
    assert abs(np.vdot(y, forward) - np.vdot(adjoint, x)) < 1e-5 * np.linalg.norm(forward)
    assert error(operator.normal(x), operator.adjoint(forward)) < 2e-6
    product, signal = operator.apply_weighted(x, weights)
    assert error(product, operator.adjoint(weights * forward)) < 2e-6
    assert error(signal, operator.compact(forward)) < 2e-6


@pytest.mark.parametrize("kind", [interleaves, stack, cones])
def test_threads_change_no_bit(kind):
    case = kind()
    alone, *others = (built(case, threads=threads) for threads in (1, 2, 7))
    x = noise(len(case["positions"]))
    assert all(np.array_equal(together.normal(x), alone.normal(x)) for together in others)


def test_weak_coils_take_fewer_factors_and_every_voxel_stays_right():
    case = interleaves(coils=32, b0_hz=600.0)
    operator, matrix = built(case), cases.written_out(case)
    batches = operator._transform._plan.batches
    assert sum(batches) < 0.7 * batches[0] * 32 / operator._transform._plan.sensitivities.shape[-1]
    for x in np.eye(len(case["positions"]))[::7]:
        assert error(operator.forward(x), cases.true_forward(case, x, matrix)) < 1e-3


def test_cartesian_axes_need_no_kernel_and_fold_as_the_scan_does():
    assert min((axis.width, axis.size) for axis in draft(stack()).blocks[0].axes) == (1, 4)
    assert min((axis.width, axis.size) for axis in draft(undersampled_lines()).blocks[0].axes) == (1, 8)
    nominal = lines()
    nominal["terms"] = np.rint(nominal["terms"] / STEP) * STEP
    assert [(axis.width, axis.size) for axis in draft(nominal).blocks[0].axes] == [(1, 16), (1, 16)]


def test_four_times_the_partitions_take_little_more_than_four_times_as_long():
    def seconds(depth):
        kz = np.pi / 0.002 * np.linspace(-1, 1, depth, endpoint=False).repeat(2)[:, None]
        case = cases.scan(cases.spiral(32, 300, 8, shots=2 * depth), cases.disc(32, 0.002 * np.arange(depth)), kz=kz)
        return draft(case).operation_seconds

    assert seconds(32) < 6 * seconds(8)


@pytest.mark.parametrize(
    "case",
    [
        cases.scattered_points(),
        cases.disorder(),
        cases.spiral_out(b0_hz=30_000.0),
        interleaves() | {"positions": 0 * cases.disc(18)},
    ],
    ids=["no grid", "no order", "a high rank", "one place"],
)
def test_where_it_cannot_serve_another_engine_does_and_says_so(case):
    operator, x = encoding_operator(**case, engine="fourier"), noise(len(case["positions"]))
    assert operator.engine in ("fast", "exact")
    assert error(operator.forward(x), cases.true_forward(case, x)) < 1e-3


@pytest.mark.parametrize("kernel", [0.5, 30])
def test_the_self_check_turns_down_a_plan_that_is_too_coarse(monkeypatch, kernel):
    case = interleaves(b0_hz=600.0)
    assert built(case)
    monkeypatch.setattr(blocks, "_KERNEL_FRACTION", kernel)
    monkeypatch.setattr(blocks, "_WHOLE_FRACTION", 30.01)
    assert draft(case)
    assert not built(case)


def test_a_field_too_bent_for_one_grid_is_served_in_blocks(monkeypatch):
    case = interleaves(coils=3)
    case["terms"][..., 4] += 12 * case["terms"][..., 1]
    case["terms"][..., 8] += 12 * case["terms"][..., 2]
    monkeypatch.setattr(blocks, "MOST_RANK", 24)
    assert not draft(case)
    monkeypatch.setattr(fourier, "_WORTH_DIVIDING_SECONDS", 0)
    monkeypatch.setattr(blocks, "_TRIED_VOXELS", 200)
    found = draft(case)
    operator = found.build(Resources(1, 10**9))
    x, y = noise(operator.problem.voxels), noise(*operator.problem.data_shape)
    weights = np.random.default_rng(0).random((*y.shape[:2], 1), np.float32)
    forward = cases.true_forward(case, x)
    assert len(found.blocks) > 1
    assert error(operator.forward(x), forward) < 1e-3
    assert np.vdot(y, operator.forward(x)) == pytest.approx(np.vdot(operator.adjoint(y), x), rel=1e-4)
    product, signal = operator.apply_weighted(x, weights)
    assert error(product, cases.true_adjoint(case, weights * forward)) < 1e-3
    assert error(signal, operator.compact(forward)) < 1e-3


def test_tables_beyond_the_memory_budget_leave_it_to_the_others():
    assert encoding_operator(**interleaves(), engine="fourier").engine == "fourier"
    assert encoding_operator(**interleaves(), engine="fourier", memory_gb=1e-5).engine != "fourier"


def test_the_native_steps_refuse_arrays_that_do_not_fit():
    def steps(points=(0, 5), firsts=((1, 2, 0),), widths=(2, 2, 1)):
        arrays = np.array(points, np.int32), np.array(firsts, np.int32), np.ones((len(firsts), 5), np.float32)
        return _native.Gridding("baseline", (2, 3, 1), widths, *arrays, 1)

    grid = noise(2, 3, 1, 8)
    steps().place(noise(2), noise(2, 4), noise(2, 2), grid)
    for call in (
        lambda: steps(points=(0, 6)),
        lambda: steps(points=(5, 0)),
        lambda: steps(points=(-1, 0)),
        lambda: steps(firsts=((1, 3, 0),)),
        lambda: steps(widths=(3, 1, 1)),
        lambda: steps().place(noise(3), noise(2, 4), noise(2, 2), grid),
        lambda: steps().collect(grid, noise(2, 4), noise(2, 4), noise(2)),
        lambda: steps().interpolate(noise(2, 2, 1, 8), noise(1, 2), noise(1, 4)),
        lambda: steps().spread(noise(2, 4), noise(1, 2), grid),
    ):
        with pytest.raises(ValueError, match="do not fit"):
            call()


@every_instruction_set
@pytest.mark.parametrize("widths", [(1, 6, 6), (7, 1, 5), (3, 5, 9), (2, 2, 1)])
@pytest.mark.parametrize("samples", [40, 6000], ids=["scattered", "crowded"])
def test_spreading_adds_each_tap_once_also_across_the_edges(isa, widths, samples):
    rng, shape = np.random.default_rng(0), (7, 6, 40)
    firsts = np.array(np.unravel_index(np.sort(rng.integers(np.prod(shape), size=samples)), shape), np.int32).T.copy()
    weights = rng.standard_normal((samples, sum(widths)), np.float32)
    signal, factors, grid = noise(samples, 4), noise(samples, 2, seed=1), noise(*shape, 8)
    _native.Gridding(isa, shape, widths, np.zeros(1, np.int32), firsts, weights, 2).spread(signal, factors, grid)
    expected, values = np.zeros(grid.shape, complex), (factors.conj()[:, :, None] * signal[:, None]).reshape(-1, 8)
    for tap in np.ndindex(widths):
        weight = weights[:, np.cumsum([0, *widths[:2]]) + tap].prod(axis=1, dtype=float)
        np.add.at(expected, tuple(((firsts + tap) % shape).T), weight[:, None] * values)
    assert error(grid, expected) < 1e-6
