"""The wavelet penalty, against PyWavelets and against matrices that are written out."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import pywt

from nfsense_core import Grid, InputError, Maps, reconstruct
from nfsense_core.grid import Bands
from nfsense_core.solve import wavelet
from nfsense_core.solve.cg import conjugate_gradient, largest_eigenvalue
from nfsense_core.solve.haar import HaarShrinkage
from tests.solve.cases import error, noise, undersampled

WAVELET = {"regularizer": "wavelet"}


def shrunk(image, threshold, grid=None):
    grid, mask = grid or Grid(image.shape, (1e-3,) * 3), np.ones(image.shape, bool)
    shrink = HaarShrinkage(SimpleNamespace(grid=grid, mask=mask, operator=SimpleNamespace(upload=np.asarray)))
    return shrink(image.ravel().astype(np.complex64), threshold).reshape(image.shape)


@pytest.mark.parametrize(("shape", "axes"), [((1, 16, 12), (1, 2)), ((12, 12, 16), (0, 1, 2))])
def test_the_shrinkage_is_the_mean_over_all_shifts_of_an_orthonormal_transform(shape, axes):
    image = noise(*np.maximum(np.subtract(shape, 6), 1))
    image, expected = np.pad(image, [(3 * (axis in axes),) * 2 for axis in range(3)]), 0
    for shift in itertools.product(range(4), repeat=len(axes)):
        smooth, *levels = pywt.wavedecn(np.roll(image, shift, axes), "haar", "periodization", 2, axes)
        for level, threshold in zip(levels, (0.3 * 0.8, 0.8), strict=True):
            level.update(
                {key: band * (1 - threshold / np.maximum(abs(band), threshold)) for key, band in level.items()}
            )
        joined = pywt.waverecn([smooth, *levels], "haar", "periodization", axes)
        expected += np.roll(joined, np.negative(shift), axes) / 4 ** len(axes)
    assert error(shrunk(image, 0.8), expected) < 1e-5 < 0.3 < error(image, expected)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 7), (1, 5, 3), (2, 5, 7), (5, 4, 9)])
def test_the_faces_of_a_grid_are_no_edges_and_no_neighbours(shape):
    assert np.array_equal(shrunk(np.ones(shape), 5.0), np.ones(shape))
    corner = np.zeros(shape)
    corner[0, 0, 0] = 1
    assert shape[2] <= 4 or not shrunk(corner, 5.0)[..., 4:].any()


def test_bands_are_no_neighbours():
    image = noise(4, 6, 7)
    together = shrunk(image, 0.5, Bands(image.shape, (1e-3,) * 3, heights_m=(0, 0.02, 0.04, 0.06)))
    assert error(together, np.concatenate([shrunk(band[None], 0.5) for band in image])) < 1e-6


def test_cg_shows_the_largest_eigenvalue():
    values, seen = np.append(np.linspace(0.1, 3, 50), 7), []
    conjugate_gradient(lambda x: values * x, noise(51), 8, lambda step: seen.append((step.alpha, step.beta)))
    assert largest_eigenvalue(seen) == pytest.approx(7, rel=1e-4)


@pytest.fixture(scope="module")
def case():
    return undersampled()


@pytest.fixture(scope="module")
def result(case):
    return reconstruct(**case.inputs(), **WAVELET)


def test_it_beats_cg_in_three_times_the_steps(case, result):
    plain = reconstruct(**case.inputs())
    assert error(result.image, case.image) < 0.75 * error(plain.image, case.image)
    assert result.iterations == 3 * plain.iterations
    assert error(result.image, reconstruct(**case.inputs(), **WAVELET, iterations=200).image) < 0.02


def test_the_callback_sees_every_step_with_its_true_residual_and_may_end_it(case):
    inputs, seen = case.inputs(), []

    def watch(step):
        seen.append((step.iteration, step.residual, error(case.signal(step.image()), inputs["data"])))
        return "by hand" if step.iteration == 10 else None

    result = reconstruct(**inputs, **WAVELET, iterations=12, callback=watch)
    counts, reported, true = np.transpose(seen)
    assert (result.iterations, result.stop_reason, counts.tolist()) == (10, "by hand", list(range(1, 11)))
    np.testing.assert_allclose(reported, true, rtol=1e-3)
    assert result.residuals[1:] == tuple(reported)


@pytest.mark.parametrize("count", [1, 2, 7])
def test_a_count_is_kept(case, count):
    result = reconstruct(**case.inputs(), **WAVELET, iterations=count)
    assert (result.iterations, result.stop_reason) == (count, "iterations")


@pytest.mark.parametrize("scale", [1e-22, 1e22])
def test_the_scale_of_data_and_maps_drops_out(case, result, scale):
    inputs = case.inputs()
    maps = replace(inputs["maps"], sensitivities=inputs["maps"].sensitivities * 100)
    scaled = reconstruct(**inputs | {"data": inputs["data"] * scale, "maps": maps}, **WAVELET)
    assert error(scaled.image.astype(complex) * 100 / scale, result.image) < 2e-3


def test_the_noise_is_found_without_a_noise_scan_despite_a_misleading_one_and_past_a_misfit(case, result):
    def found(**changes):
        return reconstruct(**case.inputs() | changes, **WAVELET).penalty.noise / case.deviation

    assert result.penalty.noise == pytest.approx(case.deviation, rel=0.1)
    assert found(noise_variance=100 * case.deviation**2) == pytest.approx(1, rel=0.1)
    assert found(noise_variance=0.25 * case.deviation**2) == pytest.approx(0.5)
    spiked = case.inputs()["data"]
    spiked[:, :4] += 20 * case.deviation * noise(*spiked[:, :4].shape)
    assert found(data=spiked) < 1.5


def test_more_weight_is_smoother(case, result):
    light, heavy = (reconstruct(**case.inputs(), **WAVELET, regularizer_weight=weight) for weight in (0.2, 5))
    roughness = [abs(np.diff(each.image)).sum() for each in (light, result, heavy)]
    assert roughness[0] > 1.1 * roughness[1] > 1.2 * roughness[2]


def test_it_recovers_from_an_eigenvalue_that_cg_has_missed(case, result, monkeypatch):
    solver = wavelet.by_cg

    def hasty(*arguments):
        solution = solver(*arguments)
        return solution._replace(largest_eigenvalue=0.6 * solution.largest_eigenvalue)

    monkeypatch.setattr(wavelet, "by_cg", hasty)
    assert error(reconstruct(**case.inputs(), **WAVELET, iterations=100).image, result.image) < 0.02


def test_data_of_zeros_and_a_single_voxel_are_solved(case):
    inputs = case.inputs()
    assert not reconstruct(**inputs | {"data": 0 * inputs["data"]}, **WAVELET).image.any()
    one = np.ones((1, 1, 1))
    maps = Maps(Grid((1, 1, 1), (1e-3,) * 3), one[None], 0 * one, one > 0)
    found = reconstruct(np.full((1, 9, 1), 2), times=np.zeros((1, 9)), terms=np.zeros((1, 9, 4)), maps=maps, **WAVELET)
    assert found.image.item() == pytest.approx(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regularizer": "tv"}, 'give "none" or "wavelet"'),
        *(({**WAVELET, "regularizer_weight": bad}, "from 0.01 to 100") for bad in (0, -1, 101, np.nan, "high", None)),
        ({"regularizer_weight": 2}, 'give regularizer="wavelet"'),
        ({**WAVELET, "tikhonov": 0.1}, "Set tikhonov=0"),
        ({**WAVELET, "iterations": "lcurve"}, "Set iterations=auto"),
        ({"output_noise": True}, "needs noise_variance"),
        *(({"noise_variance": bad}, "above 0") for bad in (0, np.inf, np.nan, "1")),
    ],
)
def test_bad_options_are_refused(case, options, message):
    with pytest.raises(InputError, match=message):
        reconstruct(**case.inputs(), **options)
