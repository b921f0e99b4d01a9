"""Decay in every engine of the CPU, against the sum written out in float64."""

from functools import cache

import numpy as np
import pytest

from nfsense_core import InputError, encoding_operator
from nfsense_core.encoding import fast, fourier, machine
from nfsense_core.encoding.coordinates import Coordinates
from nfsense_core.encoding.decay import echo_time_s
from nfsense_core.encoding.fast import tree
from nfsense_core.encoding.fourier import factors
from nfsense_core.encoding.problem import Problem
from nfsense_core.resources import Resources
from tests.encoding import cases
from tests.encoding.cases import error, noise
from tests.encoding.engines import every_engine
from tests.encoding.test_engines import assert_adjoint

ECHO_SAMPLES = {cases.spiral_out: 0, cases.spiral_in_and_out: 999, cases.radial: 39, cases.stack_of_spirals: 0}


@cache
def decaying(kind):
    """A case whose voxels keep from all to e⁻¹⁰ of their signal, and its matrix."""
    case = kind()
    times, (x, y, _) = case["times"], case["positions"].T / cases.FOV
    lost = 1.5 + 2 * np.exp(-30 * (x**2 + (y - 0.2) ** 2)) + 0.3 * np.random.default_rng(0).random(len(x))
    lost[::53], lost[7::61] = 10, 0
    r2star = lost / np.ptp(times)
    echo_s = echo_time_s(times, case["terms"], case["positions"])
    assert echo_s == pytest.approx(times[0, ECHO_SAMPLES[kind]], abs=0.03 * np.ptp(times))
    return case | {"r2star": r2star}, cases.written_out(case) * np.exp(-np.outer(times - echo_s, r2star))


def built(draft_of, case, tolerance=1e-3, memory_bytes=10**9):
    problem = Problem.checked(**case)
    draft = draft_of(problem, Coordinates.of(problem, tolerance), tolerance, machine.instruction_set())
    return draft.build(Resources(1, memory_bytes))


@every_engine
def test_it_matches_the_written_out_sum_and_its_own_adjoint(engine):
    case, matrix = decaying(cases.spiral_in_and_out)
    x, y = noise(matrix.shape[1]), noise(*case["times"].shape, case["sensitivities"].shape[1], seed=1)
    operator = engine(case)
    forward, adjoint = operator.forward(x), operator.adjoint(y)
    assert operator.engine == engine.name.partition("-")[0]
    assert error(forward, cases.true_forward(case, x, matrix)) < engine.error
    assert error(adjoint, cases.true_adjoint(case, y, matrix)) < engine.error
    assert error(operator.normal(x), operator.adjoint(forward)) < 2e-6
    assert_adjoint(x, y, forward, adjoint)


@pytest.mark.parametrize(
    ("draft_of", "kind", "tolerance"),
    [
        *((draft_of, kind, 1e-3) for draft_of in (fast.Draft, fourier.Draft.of) for kind in ECHO_SAMPLES),
        (fast.Draft, cases.spiral_in_and_out, 1e-5),
    ],
)
def test_faint_voxels_and_late_samples_keep_the_tolerance_too(draft_of, kind, tolerance):
    case, matrix = decaying(kind)
    samples, voxels = matrix.shape
    operator = built(draft_of, case | {"sensitivities": np.ones((voxels, 1))}, tolerance)
    for voxel in (0, 7, 53, voxels // 2, voxels - 1):
        assert error(operator.forward(np.arange(voxels) == voxel).ravel(), matrix[:, voxel]) < tolerance
    for sample in np.linspace(0, samples - 1, 24).astype(int):
        row = operator.adjoint((np.arange(samples) == sample).reshape(*case["times"].shape, 1)).conj()
        assert error(row, matrix[sample]) < tolerance


def test_tables_that_are_not_stored_decay_alike():
    case, matrix = decaying(cases.spiral_out)
    x = noise(matrix.shape[1])
    assert np.array_equal(built(fast.Draft, case).normal(x), built(fast.Draft, case, memory_bytes=0).normal(x))


def test_the_self_checks_notice_a_wrong_decay(monkeypatch):
    case, _ = decaying(cases.spiral_out)
    levels, remaining = tree._levels, factors.remaining

    def too_fast(layout, tolerance):
        found = levels(layout, tolerance)
        for level in found[2]:
            level.offsets[:, layout.coordinates.decay_column] *= 1.01
        return found

    monkeypatch.setattr(tree, "_levels", too_fast)
    monkeypatch.setattr(factors, "remaining", lambda elapsed_s, r2star: remaining(elapsed_s, 1.01 * r2star))
    assert built(fast.Draft, case) is None
    assert built(fourier.Draft.of, case) is None


def line(kx):
    """Two voxels 10 cm apart, of which the second decays by 50/s. Samples are 10 ms apart."""
    terms = np.zeros((*np.shape(kx), 4))
    terms[..., 1], terms[..., 3] = kx, 1e3 * np.arange(terms.shape[1])[::-1]  # k through the slice does not count
    return {
        "times": np.broadcast_to(0.01 * np.arange(terms.shape[1]), terms.shape[:2]),
        "terms": terms,
        "positions": [[0.1, 0, 0], [0, 0, 0]],
        "b0_hz": [0, 0],
        "sensitivities": [[1], [1]],
        "r2star": [0, 50],
    }


@pytest.mark.parametrize(
    ("kx", "echo"),
    [
        ([[0, 30, 60, 90]], 0),
        ([[-60, -4, 1, 60]], 2),
        ([[60, 30.1, 60, -30]], 1),  # noise must not decide between two lines beside the centre
        ([[300, 330, 360, 390], [-60, -30, 0, 30]], 2),  # the outer shot has decayed as long as the inner one
    ],
)
def test_a_voxel_has_its_whole_signal_at_the_centre_of_k_space(kx, echo):
    signal = encoding_operator(**line(kx)).forward([0, 1])[..., 0]
    np.testing.assert_allclose(signal, [np.exp(-0.5 * (np.arange(4) - echo))] * len(kx), 1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"r2star": [1, 2, 3]}, r"r2star has the shape \(3,\); it must be \(2\)"),
        ({"r2star": [1, np.nan]}, "r2star holds values that are not finite"),
        ({"r2star": [1, -2]}, "r2star goes down to -2; .* clipped at 0"),
        ({"times": [[0.0, 10.0]]}, "nothing is left of the signal .* Give times in s"),
    ],
)
def test_an_unusable_map_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        encoding_operator(**line([[60, 0]]) | change)
