"""The operator as SciPy sees it, and arrays in the wrong unit."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from nfsense import Grid, InputError, Maps, calibrate, encoding_operator, reconstruct
from tests.encoding import cases

pytestmark = pytest.mark.filterwarnings("error")

GRID = Grid((1, 24, 24), (2e-3, 8e-3, 8e-3), (0.01, 0.0, 0.03))
TIMES = np.linspace(0, 0.02, 600)[None]
SPIRAL = np.pi / 8e-3 * np.sqrt(TIMES / 0.02) * np.exp(2j * np.pi * 12 * np.sqrt(TIMES / 0.02))
LINES = np.pi / 8e-3 * (np.arange(-12, 12) + 1j * np.arange(-12, 12)[:, None]).reshape(1, -1) / 12


def operator_of(grid, times, terms, b0_hz):
    positions = grid.positions_m().reshape(-1, 3)
    ones = np.ones((len(positions), 1))
    encoding_operator(
        times=times, terms=terms, positions=positions, b0_hz=b0_hz.ravel(), sensitivities=ones, engine="exact"
    )


def image_of(grid, times, terms, b0_hz):
    maps = Maps(grid, np.ones((1, *grid.shape)), b0_hz, np.ones(grid.shape, bool))
    reconstruct(np.ones((*times.shape, 1)), times=times, terms=terms, maps=maps, iterations=1, engine="exact")


def arrays(k=SPIRAL, *, length=1.0, time=1.0, wave=1.0, frequency=1.0, finer=1):
    shape = (1, 24 * finer, 24 * finer)
    grid = Grid(shape, np.multiply(GRID.spacing_m, length / finer), np.multiply(GRID.centre_m, length))
    terms = wave * np.stack([0 * k.real, k.real, k.imag, 0 * k.real], axis=-1)
    return (
        grid,
        time * TIMES[:, : k.shape[1]],
        terms,
        frequency * np.broadcast_to(np.linspace(-60, 60, shape[2]), shape),
    )


@pytest.mark.parametrize("call", [operator_of, image_of])
@pytest.mark.parametrize("k", [SPIRAL, LINES], ids=["spiral", "lines"])
@pytest.mark.parametrize(
    ("unit", "message"),
    [({"length": 1e3}, "like mm"), ({"time": 1e3}, "like ms"), ({"wave": 1 / (2 * np.pi)}, "like cycles/m")],
)
def test_a_wrong_unit_gets_a_warning_at_the_callers_line(call, k, unit, message):
    with pytest.warns(UserWarning, match=message) as caught:
        call(*arrays(k, **unit))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("wave", [1e-3, 8e-3 / (2 * np.pi), 0.192 / (2 * np.pi)], ids=["rad/mm", "±0.5", "cycles/FOV"])
def test_terms_that_resolve_nothing_get_a_warning(wave):
    with pytest.warns(UserWarning, match="another unit"):
        image_of(*arrays(wave=wave))


@pytest.mark.parametrize("call", [operator_of, image_of])
@pytest.mark.parametrize(
    "right",
    [
        {},
        {"length": 1e3, "wave": 1e-3},
        {"length": 1e-2, "wave": 1e2},
        {"time": 1e3, "frequency": 1e-3},
        {"time": 1e3, "frequency": 0},
        {"time": 10, "frequency": 20},
        {"wave": 0},
        {"finer": 2},
        {"finer": 6},
        {"finer": 7},
        {"k": 1j * LINES[:, :24].real},
    ],
    ids=range(11),
)
def test_units_that_fit_each_other_get_none(call, right, recwarn):
    call(*arrays(**right))
    assert not recwarn


def test_calibrate_warns_of_a_grid_in_mm():
    disc = np.hypot(*np.mgrid[-12:12, -12:12]) < 8
    images = disc + np.random.default_rng(0).normal(scale=0.01, size=(1, 2, *GRID.shape))
    calibrate(images, [2e-3], GRID)
    with pytest.warns(UserWarning, match="like mm"):
        calibrate(images, [2e-3], replace(GRID, spacing_m=(2, 8, 8)))


@pytest.mark.parametrize("convert", [aslinearoperator, lambda operator: operator.as_linear_operator()])
def test_scipy_sees_the_matrix_of_the_signal_model(convert):
    case = cases.random_problem(2, 5, 7, 3)
    case["terms"] = case["terms"][..., :4]
    phase = case["terms"][..., :1] + case["terms"][..., 1:] @ case["positions"].T
    phase += 2 * np.pi * case["times"][..., None] * case["b0_hz"]
    matrix = (np.exp(1j * phase)[:, :, None] * case["sensitivities"].T).reshape(30, 7)
    operator = encoding_operator(**case)
    linear = convert(operator)
    assert operator.shape == linear.shape == matrix.shape
    assert np.allclose(linear @ np.eye(7), matrix, atol=1e-3)
    assert np.allclose(linear.H @ np.eye(30), matrix.conj().T, atol=1e-3)


def two_ways(rate, **others):
    grid, times, terms, b0_hz = arrays()
    ones, rates = np.ones((1, *grid.shape)), np.full(grid.shape, rate)
    given = {"times": times, "terms": terms, "engine": "exact"}
    maps = Maps(grid, ones, b0_hz, ones[0] > 0, r2star=rates)
    voxels = {"positions": grid.positions_m().reshape(-1, 3), "b0_hz": b0_hz.ravel(), "r2star": rates.ravel()}
    return (
        lambda: reconstruct(np.ones((1, 600, 1)), iterations=1, **given | {"maps": maps, "r2star": True} | others),
        lambda: encoding_operator(sensitivities=ones.reshape(-1, 1), **given | voxels),
    )


def test_r2star_in_another_unit_gets_a_warning():
    for right, none, wrong in zip(two_ways(30.0), two_ways(0.0), two_ways(0.03), strict=True):
        right(), none()
        with pytest.warns(UserWarning, match="like 1/ms"):
            wrong()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("r2star", np.ones(GRID.shape)),
        ("output_noise", "false"),
        ("kspace_filter", "false"),
        ("maps", "maps.cal"),
        ("callback", 3),
        ("threads", "auto"),
        ("memory_gb", "4"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(name, value):
    with pytest.raises(InputError, match=f"^{name} is "):
        two_ways(30.0, **{name: value})[0]()
