"""The criteria, judged by the error against the simulator's phantom."""

from dataclasses import replace

import numpy as np
import pytest
from skimage import metrics

from benchmarks.stopping import ScoredExam, evaluate, first_task
from gadgets.simulation import Protocol
from nfsense_core import Grid, Maps, encoding_operator, reconstruct
from nfsense_core.maps.masks import grown
from nfsense_core.solve.cg import Step
from nfsense_core.solve.ssim import Similarity
from nfsense_core.solve.stopping import NoiseBalance, corner


@pytest.fixture(scope="module")
def exam():
    return ScoredExam(Protocol(acceleration=4, coils=10, snr=30.0, readout_ms=5.0))


@pytest.fixture(scope="module")
def inputs(exam):
    task = first_task(exam)
    shots = task.shots()
    return {"data": shots.data, "times": shots.times, "terms": shots.terms, "maps": task.maps, "threads": 1}


@pytest.mark.parametrize(
    "protocol",
    [
        {"snr": 15.0},
        {"snr": 200.0, "acceleration": 2, "trajectory": "epi", "noise_scans": "neither"},
        {"snr": 20.0, "acceleration": 5, "coils": 12, "readout_ms": 4.0},
        {"snr": 100.0, "acceleration": 4, "coils": 12, "readout_ms": 4.0},
        {"snr": 40.0, "acceleration": 2, "trajectory": "stack", "slices": 4, "matrix": 24, "readout_ms": 4.0},
    ],
    ids=str,
)
def test_auto_stops_near_the_best_image(protocol):
    exam = ScoredExam(Protocol(**protocol))
    outcome = evaluate(first_task(exam), exam.array_nrmse)
    assert outcome.excess < 0.15
    assert outcome.extra_operations == 0


def test_auto_does_not_depend_on_the_scale_of_data_or_maps(inputs):
    maps = replace(inputs["maps"], sensitivities=inputs["maps"].sensitivities * 2.0**20)
    counts = [
        reconstruct(**inputs | change).iterations for change in ({}, {"data": inputs["data"] / 2**60}, {"maps": maps})
    ]
    assert counts == [counts[0]] * 3


def test_auto_returns_an_earlier_image_where_the_model_cannot_fit():
    exam = ScoredExam(Protocol(acceleration=2, coils=10, snr=200.0, readout_ms=8.0))
    task = first_task(exam)
    shots, maps = task.shots(), replace(task.maps, mask=grown(task.maps.mask, task.maps.grid, -0.015))
    outcome = evaluate(replace(task, maps=maps), exam.array_nrmse)
    assert outcome.excess < 0.15
    # Without the filter, only the rising slope gives this error away.
    errors = []
    inputs = {"times": shots.times, "terms": shots.terms, "maps": maps, "kspace_filter": False}
    unfiltered = reconstruct(shots.data, **inputs, callback=lambda step: errors.append(exam.array_nrmse(step.image())))
    assert unfiltered.stop_reason == "model error"
    assert len(unfiltered.residuals) - 1 > unfiltered.iterations
    assert exam.array_nrmse(unfiltered.image) < min(errors[-1], 1.15 * min(errors))


def test_auto_does_not_take_a_slowly_sharpening_image_for_noise():
    """Bright points, one coil and radial spokes: the centre of k-space is crowded, but holds little of the object."""
    grid, random = Grid((1, 32, 32), (0.004, 0.005, 0.005)), np.random.default_rng(0)
    spokes = np.outer(np.exp(1j * np.pi * np.arange(50) / 50), np.linspace(-1, 1, 40) * np.pi / 0.005)
    inputs = {
        "times": np.zeros(spokes.shape),
        "terms": np.stack([0 * spokes.real, spokes.real, spokes.imag, 0 * spokes.real], -1),
    }
    maps = Maps(grid, np.ones((1, *grid.shape)), np.zeros(grid.shape), np.ones(grid.shape, bool))
    points = (random.random(grid.shape) < 0.02) * np.exp(2j * np.pi * random.random(grid.shape))
    voxels = {"positions": grid.positions_m(maps.mask), "b0_hz": np.zeros(1024), "sensitivities": np.ones((1024, 1))}
    data = encoding_operator(**inputs, **voxels).forward(points.ravel())
    data += 0.1 * random.standard_normal((*data.shape, 2)) @ [1, 1j]
    errors = []
    reconstruct(
        data, **inputs, maps=maps, iterations=40, callback=lambda s: errors.append(np.linalg.norm(s.image() - points))
    )
    assert np.linalg.norm(reconstruct(data, **inputs, maps=maps).image - points) < 1.15 * min(errors)


@pytest.mark.parametrize(("residual", "reason"), [(0.95, "model error"), (0.3, None)])
def test_a_rising_slope_is_model_error_only_if_the_residual_has_stalled(residual, reason):
    """At high R, aliasing unfolds long after a calm step."""
    rule = NoiseBalance(unknowns=100, samples=10_100)
    assert rule.observe(Step(7, None, 0, inverse_damping=1.0, update_rate=1.0), residual=1.0, norm=20.0) is None
    assert (
        rule.observe(Step(150, None, 0, inverse_damping=400.0, update_rate=2.5), residual=residual, norm=20.0) == reason
    )


@pytest.mark.parametrize(("removed", "reason"), [(0.4, None), (0.6, "noise")])
def test_a_step_that_the_filter_mostly_removes_is_the_last_however_small_the_residual(removed, reason):
    rule = NoiseBalance(unknowns=100, samples=10_100, removed_fraction={3.0: removed}.get)
    assert rule.observe(Step(7, 17.0, 0, inverse_damping=1.0, update_rate=1.0), residual=0.01, norm=17.0) is None
    assert rule.observe(Step(8, 20.0, 0, inverse_damping=1.2, update_rate=1.0), residual=0.01, norm=20.0) == reason


def test_auto_spares_a_clean_thin_slab_the_steps_that_only_the_filter_would_see():
    exam = ScoredExam(
        Protocol(trajectory="stack", slices=4, matrix=24, acceleration=2, coils=12, snr=1000.0, readout_ms=4.0)
    )
    task = first_task(exam)
    outcome, shots = evaluate(task, exam.array_nrmse), task.shots()
    unfiltered = reconstruct(shots.data, times=shots.times, terms=shots.terms, maps=task.maps, kspace_filter=False)
    assert outcome.count < unfiltered.iterations
    assert outcome.excess < 0.05


def test_auto_gives_up_early_on_pure_noise(inputs):
    noise = np.random.default_rng(0).standard_normal((*inputs["data"].shape, 2)) @ [1, 1j]
    result = reconstruct(**inputs | {"data": noise})
    assert result.stop_reason == "noise"
    assert result.iterations < 30


@pytest.mark.parametrize("criterion", ["lcurve", "ssim"])
def test_a_criterion_gives_the_image_and_residual_of_its_count(exam, inputs, criterion):
    found = reconstruct(**inputs, iterations=criterion, ssim_reference=exam.truth() if criterion == "ssim" else None)
    fixed = reconstruct(**inputs, iterations=found.iterations)
    assert found.stop_reason == criterion
    assert found.residual == fixed.residual
    np.testing.assert_array_equal(found.image, fixed.image)


def test_ssim_finds_the_iteration_that_its_reference_came_from(inputs):
    reference = 1e-9 * reconstruct(**inputs, iterations=17).image
    assert reconstruct(**inputs, iterations="ssim", ssim_reference=reference).iterations == 17


def test_similarity_is_that_of_scikit_image(exam):
    mask = np.zeros((1, 32, 32), bool)
    mask[:, 5:-5, 5:-5] = True  # it leaves out a margin of its window's radius
    reference = exam.truth() / exam.truth()[mask].max()
    image = np.abs(reference + 0.1 * np.random.default_rng(0).standard_normal(mask.shape))
    image *= reference[mask].mean() / image[mask].mean()
    options = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False}
    expected = metrics.structural_similarity(reference[0], image[0], **options)
    assert Similarity(7 * reference, mask)(1e-6j * image) == pytest.approx(expected)


@pytest.mark.parametrize("knee", [8, 30, 70])
def test_the_corner_of_an_l_is_found(knee):
    steps = np.arange(1, 101)
    residuals = np.exp(3 * np.maximum(1 - steps / knee, 0) - 1e-4 * steps)
    norms = np.exp(np.maximum(steps - knee, 0) / (100 - knee) + 1e-4 * steps)
    assert corner(residuals, norms) == pytest.approx(knee, abs=1)


@pytest.mark.parametrize(
    "residuals", [np.geomspace(1, 0.01, 20), np.array([1, 0.5]), np.zeros(5)], ids=["straight", "short", "no residual"]
)
def test_a_curve_without_a_corner_has_none(residuals):
    assert corner(residuals, np.geomspace(1, 2, len(residuals))) is None
