from dataclasses import replace

import numpy as np
import pytest

from nfsense_core import Grid, InputError, Maps, reconstruct


@pytest.fixture
def case():
    """A small, overdetermined problem with unevenly bright coils, and its matrix written out."""
    rng = np.random.default_rng(1)
    grid = Grid((1, 6, 7), (0.003, 0.02, 0.02), (0.01, -0.02, 0.03))
    mask = rng.random(grid.shape) < 0.8
    sensitivities = (rng.standard_normal((3, *grid.shape, 2)) @ [1, 1j]) * rng.uniform(0.1, 10, grid.shape)
    maps = Maps(grid, sensitivities, rng.uniform(-50, 50, grid.shape), mask)
    times, terms = np.tile(np.arange(80) * 1e-4, (2, 1)), rng.uniform(-160, 160, (2, 80, 4))
    phase = terms[..., :1] + terms[..., 1:] @ grid.positions_m(mask).T + 2 * np.pi * times[..., None] * maps.b0_hz[mask]
    matrix = np.exp(1j * phase)[:, :, None, :] * sensitivities[:, mask]
    image = (rng.standard_normal((*grid.shape, 2)) @ [1, 1j]) * mask
    return {"data": matrix @ image[mask], "times": times, "terms": terms, "maps": maps}, matrix, image


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_it_recovers_the_image_at_any_scale(case, scale):
    inputs, _, image = case
    result = reconstruct(**inputs | {"data": inputs["data"] * scale}, iterations=100, kspace_filter=False)
    assert result.stop_reason == "converged"
    np.testing.assert_allclose(result.image / scale, image, atol=2e-3)


def test_the_callback_sees_each_image_and_its_true_residual(case):
    inputs, matrix, _ = case
    seen = []

    def watch(step):
        misfit = inputs["data"] - matrix @ step.image()[inputs["maps"].mask]
        seen.append((step.residual, np.linalg.norm(misfit) / np.linalg.norm(inputs["data"])))
        return "by hand" if step.iteration == 4 else None

    result = reconstruct(**inputs, iterations=9, kspace_filter=False, callback=watch)
    assert (result.iterations, result.stop_reason, result.residual) == (4, "by hand", seen[-1][0])
    np.testing.assert_allclose(*np.transpose(seen), rtol=1e-3, atol=2e-5)  # the residual is a float32 difference


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_tikhonov_solves_the_damped_problem_and_reports_the_true_residual(case, scale):
    inputs, matrix, _ = case
    matrix, data = matrix.reshape(-1, matrix.shape[-1]), inputs["data"].ravel()
    normal = matrix.conj().T @ matrix
    expected = np.linalg.solve(normal + 0.3 * np.diag(normal.diagonal()), matrix.conj().T @ data)
    inputs["data"] = inputs["data"] * scale
    result = reconstruct(**inputs, iterations=100, tikhonov=0.3, kspace_filter=False)
    np.testing.assert_allclose(result.image[inputs["maps"].mask] / scale, expected, atol=1e-3)
    assert result.residual == pytest.approx(np.linalg.norm(data - matrix @ expected) / np.linalg.norm(data), rel=1e-3)


def test_auto_goes_on_until_an_image_without_noise_has_settled(case):
    inputs, _, image = case
    result = reconstruct(**inputs, kspace_filter=False)
    assert result.stop_reason == "settled"
    assert np.linalg.norm(result.image - image) < 0.005 * np.linalg.norm(image)


@pytest.mark.parametrize("iterations", ["auto", "lcurve", "ssim"])
def test_zero_data_give_a_zero_image_under_each_criterion(case, iterations):
    inputs, _, image = case
    inputs |= {"data": 0 * inputs["data"], "ssim_reference": image if iterations == "ssim" else None}
    result = reconstruct(**inputs, iterations=iterations)
    assert (result.iterations, result.residual, result.image.any()) == (0, 0, False)


@pytest.mark.parametrize("iterations", ["auto", "lcurve", "ssim"])
def test_the_callback_overrules_each_criterion(case, iterations):
    inputs, _, image = case
    inputs["ssim_reference"] = image if iterations == "ssim" else None
    result = reconstruct(**inputs, iterations=iterations, callback=lambda step: "by hand" * (step.iteration == 3))
    assert (result.iterations, result.stop_reason) == (3, "by hand")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda i: {"data": i["data"][:, :-1]}, "data has the shape"),
        (lambda i: {"data": i["data"][..., :2]}, "data has the shape"),
        (lambda i: {"data": i["data"] * np.nan}, "not finite"),
        (lambda i: {"maps": replace(i["maps"], mask=np.zeros((1, 6, 7), bool))}, "mask is empty"),
        (lambda i: {"maps": replace(i["maps"], b0_hz=np.zeros((6, 7)))}, "all must be"),
        (lambda i: {"iterations": 0}, "iterations is 0"),
        (lambda i: {"iterations": "best"}, "iterations is 'best'"),
        (lambda i: {"iterations": "ssim"}, "go together"),
        (lambda i: {"ssim_reference": np.ones((1, 6, 7))}, "go together"),
        (lambda i: {"iterations": "ssim", "ssim_reference": np.ones((7, 6))}, "ssim_reference has the shape"),
        (lambda i: {"iterations": "ssim", "ssim_reference": np.zeros((1, 6, 7))}, "zero inside the mask"),
        (lambda i: {"tikhonov": -1}, "tikhonov is -1"),
        (lambda i: {"tikhonov": np.nan}, "tikhonov is nan"),
    ],
)
def test_bad_input_is_named(case, change, message):
    with pytest.raises(InputError, match=message):
        reconstruct(**case[0] | change(case[0]))
