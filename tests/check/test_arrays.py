import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfsense_core.diagnosis.coarse import Centre, descend
from nfsense_core.diagnosis.residual import is_mirror_image, noise_fraction
from nfsense_core.grid import Grid
from nfsense_core.maps import Maps
from nfsense_core.solve.model import Shots


@given(st.floats(-150, 150), st.floats(-100, 100))
def test_descent_finds_a_parabolas_minimum_or_the_bound_before_it(minimum, start):
    found = descend(lambda value: 3 + (value - minimum) ** 2, start, 2.0, (-100, 100), 12)
    assert found == pytest.approx(np.clip(minimum, -100, 100), abs=1e-6)


def test_descent_takes_three_trials_from_nearby():
    tried = []
    assert descend(lambda value: tried.append(value) or np.cosh(value - 0.2), 0, 0.5, (-9, 9), 12) == pytest.approx(
        0.2, abs=0.01
    )
    assert len(tried) == 3


@pytest.mark.parametrize("shape", [(1, 96, 96), (1, 67, 90), (48, 45, 50)])
def test_the_coarse_grid_keeps_each_value_in_its_place(shape):
    axes = ((0.0, 0.6, 0.8), (0.0, 0.8, -0.6), (1.0, 0.0, 0.0))
    grid = Grid(shape, (0.004, 0.002, 0.003), (0.01, -0.02, 0.03), axes)
    slope = np.array([300.0, -200.0, 100.0])
    maps = Maps(grid, np.ones((1, *shape), np.complex64), grid.positions_m() @ slope, np.ones(shape, bool))
    coarse = Centre.of([Shots(np.zeros((1, 1)), np.zeros((1, 1, 4)), np.zeros((1, 1, 1)))], maps).maps
    whole = np.s_[: max(1, coarse.grid.shape[0] - 1), :-1, :-1]  # the last block may be cut short
    assert coarse.mask.size < maps.mask.size / 50
    assert coarse.b0_hz[whole] == pytest.approx(coarse.grid.positions_m()[whole] @ slope, abs=1e-4)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e12])
@pytest.mark.parametrize("channels", [1, 16])
def test_the_quiet_samples_bound_the_noise(scale, channels):
    parts = np.random.default_rng(1).standard_normal((2, 8000, channels))
    noise = parts[0] + 1j * parts[1]
    data = noise + 100 * np.exp(-np.arange(8000) / 100)[:, None]
    share = np.sum(abs(noise) ** 2) / np.sum(abs(data) ** 2)
    stored = [(scale * data).astype(np.complex64), np.zeros((4000, channels), np.complex64)]
    assert 0.9 * share < noise_fraction(stored) < 1.6 * share
    assert noise_fraction(stored, 2 * scale**2) == pytest.approx(share, rel=0.05)


@pytest.mark.parametrize("size", [8, 9])
def test_a_mirror_image_is_told_from_another_image(size):
    image, other = np.random.default_rng(2).random((2, 1, size, size))
    mirrored = np.roll(image[:, ::-1], 1 - size % 2, axis=1)
    assert is_mirror_image(mirrored, image)
    assert is_mirror_image(image.swapaxes(1, 2), image)
    assert not is_mirror_image(other, image)
