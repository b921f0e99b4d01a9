"""The B0 map against analytic and measured fields."""

import numpy as np
import pytest
from scipy import ndimage

from nfsense_core import Grid
from tests.maps.phantoms import (
    BRAIN,
    FIELD,
    GRID,
    HEAD,
    SCALP,
    TIMES,
    X,
    Y,
    b0_error,
    disc,
    images_of,
    loops,
    maps_of,
    noise,
    on_voxels,
)


@pytest.mark.parametrize(
    "times_ms", [(2.5, 4.0), (2.5, 4.0, 5.5), (4.0, 6.0, 15.0), (2.0, 3.0, 9.0, 25.0), (7.0, 2.5, 5.5, 4.0)]
)
def test_any_echo_times_give_the_field_better_than_the_raw_fit(times_ms):
    times = np.array(times_ms) * 1e-3
    images = images_of(times=times, snr=40)
    smooth, raw = (b0_error(maps_of(images, times, b0_smoothing=factor), FIELD, BRAIN) for factor in (1, 0))
    assert smooth < min(0.6 * raw, 1.0)


def test_ringing_does_not_reach_the_dim_skull():
    skull, images = disc(0.7) & ~disc(0.64), images_of(snr=1e4)
    assert b0_error(maps_of(images), FIELD, skull) < 1 < 2 < b0_error(maps_of(images, b0_smoothing=0), FIELD, skull)


@pytest.mark.parametrize("step_hz", [10, 60])
@pytest.mark.parametrize("echoes", [2, 4])
def test_a_step_in_uniform_tissue_stays_one_voxel_wide(step_hz, echoes):
    edge = 1 / 64  # halfway between two voxels
    field = FIELD + step_hz * np.sign(np.round(X - edge, 6)) / 2
    maps = maps_of(images_of(b0_hz=field, times=TIMES[:echoes], snr=160), TIMES[:echoes])
    rest = (maps.b0_hz - on_voxels(FIELD))[0, 20:44]
    assert (rest[:, 33] - rest[:, 32]).mean() > 0.7 * step_hz  # the prescan's own resolution allows 0.87
    assert b0_error(maps, field, BRAIN & (abs(X - edge) > 0.04)) < 0.8


@pytest.mark.parametrize("spacing_ms", [1.0, 1.5, 2.3])
def test_fat_at_the_scalp_does_not_spread_into_the_brain(spacing_ms):
    times = (2.3 + spacing_ms * np.arange(4)) * 1e-3
    images = images_of(b0_hz=FIELD - 430 * SCALP, times=times)
    rim = disc(0.6) & ~disc(0.5)
    smooth, raw = (maps_of(images, times, b0_smoothing=factor) for factor in (1, 0))
    assert b0_error(smooth, FIELD, rim) < min(1.1 * b0_error(raw, FIELD, rim), 2.5)
    assert b0_error(smooth, FIELD, disc(0.5)) < 1


def test_a_phase_of_the_odd_echoes_is_fitted_with_four():
    images = images_of()
    images[1::2] *= np.exp(1j * (0.6 + 0.5 * on_voxels(X)))
    assert b0_error(maps_of(images), FIELD, BRAIN) < 0.4


@pytest.mark.parametrize("echoes", [2, 4])
def test_a_field_that_wraps_is_reported_and_can_be_unwrapped(echoes, caplog):
    field = FIELD + 650 * X
    images, times = images_of(b0_hz=field, times=TIMES[:echoes]), TIMES[:echoes]
    assert b0_error(maps_of(images, times, spatial_unwrapping=True), field, BRAIN | SCALP) < 2.5
    assert not caplog.text
    maps_of(images, times)
    assert "±333 Hz" in caplog.text
    assert "spatial_unwrapping" in caplog.text


def test_a_steep_shim_is_not_taken_for_noise():
    field, times = 2500 * X, np.array([1.0, 3.0]) * 1e-3  # one radian from voxel to voxel
    maps = maps_of(images_of(b0_hz=field, times=times), times, spatial_unwrapping=True)
    assert maps.trusted[on_voxels(BRAIN)].all()
    error = (maps.b0_hz - on_voxels(field))[on_voxels(BRAIN)]
    assert abs(error - 500 * np.rint(np.median(error) / 500)).mean() < 5


@pytest.mark.parametrize("echoes", [2, 4])
@pytest.mark.parametrize("level", [0.03, 0.05])
@pytest.mark.parametrize(("radius", "x"), [(0.4, 0), (0.45, 0.5)])
def test_a_region_as_dim_as_the_noise_is_bridged_even_at_the_skin(radius, x, level, echoes):
    dim, times = disc(radius, x, 0.1), TIMES[:echoes] * 1.5
    coils = loops(8) / np.linalg.norm(loops(8), axis=0)
    maps = maps_of(images_of(disc(0.8) * np.where(dim, level, 1), times=times, coils=coils), times)
    assert maps.mask[on_voxels(disc(0.78))].all()
    assert abs(maps.b0_hz - on_voxels(FIELD))[on_voxels(dim & (np.hypot(X, Y) < 0.75))].max() < 25


def test_a_hot_spot_within_a_dim_region_is_mostly_found():
    dim, times, coils = disc(0.45, 0, -0.3), TIMES[:3] * 1.5, loops(8) / np.linalg.norm(loops(8), axis=0)
    maps = maps_of(images_of(disc(0.85) * np.where(dim, 0.03, 1), times=times, coils=coils), times)
    assert b0_error(maps, FIELD, disc(0.2, 0, -0.45)) < 33  # of 90 Hz


def test_one_coil_without_noise_is_enough():
    maps = maps_of(images_of(HEAD, coils=np.ones_like(loops(1)), times=TIMES[:2], snr=np.inf), TIMES[:2])
    assert b0_error(maps, FIELD, BRAIN) < 0.5


@pytest.mark.parametrize("times_ms", [(2.5, 3.5), (2.5, 3.5, 4.5, 8.0)])
def test_the_detail_of_a_measured_7_t_field_is_kept(shared, times_ms):
    measured = np.load(shared / "data/brain-7t-field-camera/data.npz")
    density, b0_hz, coils = (
        ndimage.zoom(part, (1,) * (part.ndim - 2) + (2, 2), order=1)
        for part in (abs(measured["image"]), measured["b0_hz"], measured["sens"][:6])
    )
    density /= np.percentile(density, 80)
    times, grid = np.array(times_ms) * 1e-3, Grid((1, 124, 166), (3e-3, 1.5e-3, 1.5e-3))
    images = images_of(density, b0_hz, times, coils / np.linalg.norm(coils, axis=0).clip(1e-9), snr=120)
    smooth, raw = (b0_error(maps_of(images, times, grid, b0_smoothing=s), b0_hz, density > 0.6) for s in (1, 0))
    assert smooth < raw


def test_a_measured_block_of_brain_is_all_trusted_and_keeps_its_range(shared):
    measured = np.load(shared / "data/brain-3echo-crop/data.npz")
    images = measured["images"].transpose(0, 3, 2, 1)[:, None, 10:26]
    maps = maps_of(images, measured["te_s"], Grid(images.shape[2:], measured["voxel_m"][::-1]))
    plain = np.angle(images[1:, 0] * images[:-1, 0].conj()).mean(axis=0) / (2 * np.pi * 4e-3)
    assert maps.mask.all()
    assert maps.trusted.mean() > 0.99
    assert np.median(abs(maps.b0_hz - plain)) < 1


def test_a_slice_takes_nothing_from_a_neighbour_that_lies_far_away():
    clean, grid = images_of(snr=1e9), Grid((2, *GRID.shape[1:]), (0.05, *GRID.spacing_m[1:]))
    own, *neighbours = (clean + noise(clean.shape, seed) / 40 for seed in range(3))
    one, other = (maps_of(np.concatenate([own, each], axis=2), grid=grid).b0_hz for each in neighbours)
    here, there = abs(one - other)[:, on_voxels(BRAIN)[0]].mean(axis=1)
    assert here < 0.01 * there
