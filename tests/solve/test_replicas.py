"""Noise maps, against the closed form of SENSE and against the scatter of repeated scans."""

import numpy as np
import pytest

from nfsense_core import reconstruct, sense
from nfsense_core.resources import Resources
from nfsense_core.solve.model import Shots, SolverOptions
from nfsense_core.solve.replicas import rician_deviation
from tests.solve.cases import cartesian, head, noise, undersampled


def with_maps(case, **options):
    return reconstruct(**case.inputs() | options, output_noise=True, noise_variance=case.deviation**2)


def test_they_follow_the_closed_form_of_cartesian_sense():
    case = cartesian(15, step=2, snr=100)
    result, mask = with_maps(case, iterations=30), case.maps.mask
    matrix = case.matrix.reshape(-1, mask.sum())
    normal = matrix.conj().T @ matrix
    inverse = np.linalg.inv(normal).diagonal().real
    gfactor = np.sqrt(inverse * normal.diagonal().real)
    assert gfactor.max() > 1.25
    assert np.median(abs(result.gfactor[mask] / gfactor - 1)) < 0.05
    ratio, has_signal = result.noise[mask] / (case.deviation * np.sqrt(inverse / 2)), case.image[mask] != 0
    assert np.median(abs(ratio[has_signal] - 1)) < 0.05
    assert np.median(ratio[~has_signal]) == pytest.approx((2 - np.pi / 2) ** 0.5, rel=0.1)  # Rayleigh's
    assert not result.noise[~mask].any()
    assert not result.gfactor[~mask].any()


@pytest.mark.parametrize("kspace_filter", [False, True])
def test_an_even_disc_of_samples_has_a_g_factor_of_one(kspace_filter):
    cells = np.mgrid[-16:16, -16:16].reshape(2, -1).T
    case = head(32, cells[np.hypot(*cells.T) < 13], snr=30)
    result = with_maps(case, iterations=1, kspace_filter=kspace_filter)
    assert np.median(result.gfactor[case.maps.mask]) == pytest.approx(1, abs=0.08)  # they fill half of k-space


@pytest.mark.parametrize(
    "options",
    [
        {"iterations": 3},
        {"iterations": 14, "kspace_filter": True},
        {"iterations": 12, "tikhonov": 0.3},
        {"iterations": 18, "regularizer": "wavelet", "regularizer_weight": 2},
    ],
    ids=str,
)
def test_the_noise_is_the_scatter_of_repeated_scans(options):
    case = undersampled(16)
    scatter = np.std([abs(reconstruct(**case.inputs(seed) | options).image) for seed in range(2, 32)], axis=0, ddof=1)
    mask = case.maps.mask
    ratio = with_maps(case, **options).noise[mask] / scatter[mask]
    assert np.median(ratio) == pytest.approx(1, abs=0.07)
    assert np.median(abs(ratio - 1)) < 0.16  # 30 scans leave 0.09 by themselves


@pytest.mark.parametrize("signal", [0, 1, 3, 1000])
def test_the_rician_deviation(signal):
    magnitudes = abs(signal + 2 * noise(100_000))
    assert rician_deviation(np.sqrt(np.mean(magnitudes**2)), np.array(4.0)) == pytest.approx(magnitudes.std(), rel=0.02)


def test_the_image_and_a_callback_are_as_without_them():
    case, seen = undersampled(12), []
    result = with_maps(case, callback=lambda step: seen.append(step.iteration))
    assert np.array_equal(result.image, reconstruct(**case.inputs()).image)
    assert seen == list(range(1, len(result.residuals)))


def test_replicas_keep_the_count_and_a_host_can_abandon_them():
    case, seen = undersampled(12), []
    inputs, options = case.inputs(), SolverOptions(noise_variance=100 * case.deviation**2, noise_maps=True)

    def watch(step):
        seen.append(step.replica)
        return "abandoned" if step.replica == 3 else None

    shots = Shots(inputs["times"], inputs["terms"], inputs["data"])
    result = sense.solve(shots, case.maps, options, Resources(1, 2**30), watch)
    assert np.bincount(seen)[1:].tolist() == [result.iterations, result.iterations, 1]
    assert result.noise is None
