"""Density weights, and the quicker road that `auto` takes with them."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nfsense_core import Grid, Maps, reconstruct
from nfsense_core.resources import Resources
from nfsense_core.sense import solve
from nfsense_core.solve import least_squares
from nfsense_core.solve.density import density_weights
from nfsense_core.solve.model import Shots, SolverOptions
from tests.encoding import cases

GRID = Grid((1, 40, 40), (0.003, cases.FOV / 40, cases.FOV / 40))
SPOKES = np.outer(np.exp(1j * np.pi * np.arange(48) / 48), np.linspace(-1, 1, 81)[:-1]) * np.pi * 40 / cases.FOV


def terms_of(k, kz=0.0):
    return np.stack(np.broadcast_arrays(0.0, k.real, k.imag, kz), axis=-1)


def test_spokes_get_a_ramp_up_to_the_typical_radius():
    radius = abs(SPOKES) / abs(SPOKES).max()
    weights, ramp = density_weights(terms_of(SPOKES), GRID), np.minimum(1, 3 * radius)
    assert abs(weights - ramp)[radius > 0.05].max() < 0.2
    assert abs(weights - ramp).mean() < 0.03


def test_a_slice_gets_the_same_weights_however_it_is_turned():
    rotation, terms = Rotation.from_rotvec([0.5, -0.7, 0.3]).as_matrix(), terms_of(SPOKES)
    turned = np.concatenate([terms[..., :1], terms[..., 1:] @ rotation.T], axis=-1)
    np.testing.assert_allclose(
        density_weights(turned, GRID.in_frame(rotation)), density_weights(terms, GRID), rtol=1e-4
    )


def test_even_samples_keep_their_weight_and_a_partition_that_repeats_is_halved():
    along = 2 * np.pi / cases.FOV * (np.arange(40) - 20)
    k = np.tile((along + 1j * along[:, None]).ravel(), (9, 1))
    kz = 2 * np.pi / 0.024 * np.array([-4, -3, -2, -1, 0, 1, 2, 3, 0])[:, None]
    weights = density_weights(terms_of(k, kz), Grid((8, 40, 40), GRID.spacing_m))
    np.testing.assert_allclose(weights, np.where(kz, 1, 0.5) * np.ones(k.shape), rtol=1e-4)


@pytest.fixture(scope="module")
def radial():
    """The inputs of `reconstruct`, the true image and the encoding, written out."""
    positions = GRID.positions_m()
    mask = np.hypot(positions[..., 0], positions[..., 1]) < 0.1
    case = cases.scan(SPOKES, positions[mask], coils=6, count=4, b0_hz=20.0)
    x, y = positions[mask].T[:2]
    truth = (1 + 0.5 * np.sin(150 * x) * np.cos(210 * y)) / (1 + np.exp((np.hypot(x, y) - 0.08) / 0.003))
    maps = Maps(GRID, np.zeros((6, *GRID.shape), np.complex64), np.zeros(GRID.shape), mask)
    maps.sensitivities[:, mask], maps.b0_hz[mask] = case["sensitivities"].T, case["b0_hz"]
    data = cases.true_forward(case, truth) + 1.5 * cases.noise(*SPOKES.shape, 6)
    return {"data": data, "times": case["times"], "terms": case["terms"], "maps": maps}, truth, case


def test_a_scan_that_is_slow_even_with_weights_gets_plain_cg_and_so_does_its_series(radial, monkeypatch):
    inputs, _, _ = radial
    monkeypatch.setattr(least_squares, "MOST_WEIGHTED_STEPS", 2)
    automatic = reconstruct(**inputs)
    shots = Shots(inputs["times"], inputs["terms"], inputs["data"])
    later = solve(shots, inputs["maps"], SolverOptions(series_count=automatic.iterations), Resources.of())
    for image in later.image, reconstruct(**inputs, iterations=automatic.iterations).image:
        assert cases.error(image, automatic.image) < 1e-5


def test_auto_is_as_good_as_a_fixed_count_that_is_twice_as_long(radial):
    inputs, truth, _ = radial
    automatic = reconstruct(**inputs)
    fixed = reconstruct(**inputs, iterations=2 * automatic.iterations)
    errors = [cases.error(result.image[inputs["maps"].mask], truth) for result in (automatic, fixed)]
    assert errors[0] < min(1.02 * errors[1], 0.02)


@pytest.mark.parametrize("engine", ["reference", "exact", "fast"])
def test_the_residuals_are_those_of_the_data_without_weights(radial, engine):
    inputs, _, case = radial
    matrix, true = cases.written_out(case), [1.0]

    def watch(step):
        true.append(cases.error(cases.true_forward(case, step.image()[inputs["maps"].mask], matrix), inputs["data"]))

    result = reconstruct(**inputs, engine=engine, kspace_filter=False, callback=watch)
    assert result.engine == engine
    np.testing.assert_allclose(result.residuals, true, rtol=0.01)


@pytest.mark.parametrize("options", [{"iterations": 5}, {"tikhonov": 0.1}], ids=str)
def test_a_fixed_count_and_tikhonov_stay_plain_cg(radial, options):
    """The first step of plain CG is along Eᴴ·data."""
    inputs, _, case = radial
    images = []
    reconstruct(**inputs, **options, kspace_filter=False, callback=lambda step: images.append(step.image()))
    first = images[0][inputs["maps"].mask]
    along = cases.true_adjoint(case, inputs["data"]) / np.linalg.norm(case["sensitivities"], axis=1) ** 2
    assert cases.error(first / np.linalg.norm(first), along / np.linalg.norm(along)) < 1e-3
