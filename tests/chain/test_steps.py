"""Each numerical step by its own right value. An image's NRMSE hardly moves when one of them is lost."""

import numpy as np
import pytest
from scipy.sparse.linalg import cg

from gadgets.calibration.external import load_external_maps
from gadgets.simulation import Stream
from nfsense_core.solve.density import density_weights
from tests.encoding.cases import error, noise, written_out
from tests.support import (
    calibrated,
    calibration_of,
    changed,
    exam_of,
    images_of,
    results_of,
    tasks_of,
    with_readouts,
)

TINY = {"matrix": 16, "coils": 4, "readout_ms": 4.0, "dwell_us": 8.0}  # the noise scans have 5 µs
either_sign = pytest.mark.parametrize("vendor", ["Siemens", "GE"])


def test_the_filter_removes_what_lies_beyond_the_spiral_and_nothing_else():
    exam, cells = exam_of(**TINY), np.fft.fftfreq(16, 1 / 16)
    filtered, plain = (
        np.fft.fft2(images_of(exam, output="complex", **settings)[0].data[0, 0])
        for settings in ({}, {"kspace_filter": False})
    )
    radius, peak = np.hypot(cells, cells[:, None]), abs(plain).max()
    assert abs(filtered[radius > 9]).max() < 1e-6 * peak < 1e-3 * abs(plain[radius > 9]).max()
    assert abs(filtered - plain)[radius < 7].max() < 1e-6 * peak


def of_noise_alone(exam):
    """The scan, with readouts whose covariance is exactly that of the receiver's noise."""

    def replaced(readout):
        coils, samples = readout.data.shape
        white = np.linalg.qr(noise(samples, coils))[0].T * samples**0.5
        mixing = np.linalg.cholesky(exam.noise_covariance / (readout.head.sample_time_us * 1e-6))
        return changed(readout, data=(mixing @ white).astype(np.complex64))

    return with_readouts(exam.scan(), replaced)


def assert_white(task):
    """2048 samples of noise give each entry of the covariance to about 0.02."""
    (samples,) = task.shots().data
    found = samples.T @ samples.conj() / len(samples)
    np.testing.assert_allclose(found / task.noise_variance, np.eye(len(found)), atol=0.08)


@either_sign
@pytest.mark.parametrize("noise_scans", ["scan", "prescan"])
@pytest.mark.parametrize("settings", [{}, {"virtual_coils": 2}], ids=str)
def test_the_solver_gets_white_noise_of_the_variance_that_it_is_told(vendor, noise_scans, settings):
    exam = exam_of(**TINY, vendor=vendor, noise_scans=noise_scans)
    assert_white(*tasks_of(of_noise_alone(exam), calibration_of(exam), **settings))


def test_the_scans_own_noise_goes_before_the_prescans():
    exam, quieter = exam_of(**TINY), exam_of(**TINY, snr=300.0)
    assert_white(*tasks_of(of_noise_alone(exam), calibration_of(quieter)))


def test_the_prescans_noise_follows_the_channels_into_the_scans_order():
    exam, order = exam_of(**TINY, noise_scans="prescan"), [2, 0, 3, 1]
    scan = with_readouts(of_noise_alone(exam), lambda readout: changed(readout, data=readout.data[order]))
    header = exam_of(**TINY, coil_labels=tuple(f"H{channel + 1}" for channel in order)).lazy_scan().header
    assert_white(*tasks_of(Stream(header, scan.messages), calibration_of(exam)))


@either_sign
def test_virtual_coils_are_the_strongest_singular_vectors_in_maps_and_samples_alike(vendor):
    exam = exam_of(**TINY, vendor=vendor)
    (whole,), (few,) = (tasks_of(exam.scan(), calibration_of(exam), **given) for given in ({}, {"virtual_coils": 2}))
    before, after = (task.maps.sensitivities.reshape(-1, 16 * 16) for task in (whole, few))
    np.testing.assert_allclose(np.linalg.norm(after, axis=1), np.linalg.svd(before, compute_uv=False)[:2], rtol=1e-4)
    matrix = after @ np.linalg.pinv(before)
    assert error(few.shots().data, whole.shots().data @ matrix.T) < 1e-4


@either_sign
def test_interference_that_the_prescans_noise_scans_show_stays_out_of_the_b0_map(vendor):
    exam, seeds = exam_of(**TINY, vendor=vendor), iter(range(10**6))
    pattern = np.linalg.cholesky(exam.noise_covariance) @ np.exp(1.3j * np.arange(4))

    def disturbed(line):
        level = 30 / (line.head.sample_time_us * 1e-6) ** 0.5
        interference = level * np.outer(pattern, noise(line.data.shape[1], seed=next(seeds)))
        return changed(line, data=(line.data + interference).astype(np.complex64))

    prescan = exam.prescan()
    (maps,) = calibrated(Stream(prescan.header, [disturbed(line) for line in prescan.messages])).stacks
    assert np.median(abs(maps.b0_hz - exam.true_maps().b0_hz)[exam.inside()]) < 2


@either_sign
def test_image_phase_and_maps_leave_in_the_receivers_own_sign(tmp_path, vendor):
    exam = exam_of(**TINY, vendor=vendor, noise_scans="neither")
    given = np.load(path := exam.write_maps(tmp_path / "maps.npz"))
    scan = with_readouts(exam.scan(), lambda readout: changed(readout, data=readout.data * np.complex64(np.exp(0.7j))))
    outputs = {"output": "complex", "output_phase": True, "output_maps": True}
    image, phase, b0, _, sensitivities = results_of(scan, load_external_maps(path, 10**9), **outputs)
    assert np.angle(image.data[0][exam.inside()].sum()) == pytest.approx(0.7, abs=0.02)
    assert np.median(phase.data[0][exam.inside()]) == pytest.approx(0.7, abs=0.02)
    assert error(sensitivities.data, given["sensitivities"] * given["mask"]) < 1e-6
    assert error(b0.data[0], given["b0_hz"] * given["mask"]) < 1e-6


@either_sign
def test_the_b0_offset_is_added_after_the_b0_sign(vendor):
    exam = exam_of(**TINY, vendor=vendor)
    (task,) = tasks_of(exam.scan(), calibration_of(exam), b0_sign=-1, b0_offset_hz=30)
    np.testing.assert_allclose(task.maps.b0_hz, 30 - calibration_of(exam).stacks[0].b0_hz, atol=1e-3)


@pytest.fixture(scope="module")
def equations(tmp_path_factory):
    """E (samples · coils, voxels) in float64 for maps of uneven strength, its task, and a way to the chain's image."""
    exam = exam_of(**TINY)
    maps = load_external_maps(exam.write_maps(tmp_path_factory.mktemp("maps") / "maps.npz"), 10**9)
    maps.sensitivities[...] *= np.linspace(0.2, 3, 16, dtype=np.float32)
    (task,) = tasks_of(exam.scan(), maps)
    shots, mask = task.shots(), task.maps.mask
    case = {"positions": task.maps.grid.positions_m(mask), "b0_hz": task.maps.b0_hz[mask]}
    phasors = written_out(case | {"times": shots.times, "terms": shots.terms})

    def solved(**settings):
        (image,) = results_of(exam.scan(), maps, output="complex", kspace_filter=False, engine="exact", **settings)
        return image.data[0][mask], int(image.meta["nfsense_iterations"])

    return (phasors[:, None] * task.maps.sensitivities[:, mask]).reshape(-1, mask.sum()), task, solved


def after_steps(matrix, samples, count):
    """SciPy's CG on the normal equations of the matrix with columns of equal norm."""
    j = 1 / np.linalg.norm(matrix, axis=0)
    return j * cg((j * matrix).conj().T @ (j * matrix), (j * matrix).conj().T @ samples, maxiter=count, rtol=0)[0]


def test_a_fixed_count_is_cg_with_the_intensity_correction(equations):
    matrix, task, solved = equations
    assert error(solved(iterations=3)[0], after_steps(matrix, task.shots().data.ravel(), 3)) < 1e-4


def test_auto_is_cg_with_density_weights_too(equations):
    matrix, task, solved = equations
    found, count = solved(iterations="auto")
    roots = density_weights(task.shots().terms, task.maps.grid).repeat(4) ** 0.5
    samples = task.shots().data.ravel()
    assert error(found, after_steps(roots[:, None] * matrix, roots * samples, count)) < 1e-3
    assert error(found, after_steps(matrix, samples, count)) > 5e-3


def test_tikhonov_is_relative_to_the_diagonal_of_the_normal_matrix(equations):
    matrix, task, solved = equations
    normal = matrix.conj().T @ matrix
    expected = np.linalg.solve(normal + 0.3 * np.diag(normal.diagonal()), matrix.conj().T @ task.shots().data.ravel())
    assert error(solved(iterations=60, tikhonov=0.3)[0], expected) < 1e-3
