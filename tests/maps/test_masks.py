"""The masks of objects whose outline is known."""

import math

import numpy as np
import pytest
from scipy import ndimage

from nfsense_core import InputError
from tests.maps.phantoms import BRAIN, SCALP, TIMES, X, Y, disc, images_of, loops, maps_of, mismatch, noise, on_voxels

BOTTLES = disc(0.25, -0.5, -0.4) + 0.15 * disc(0.2, 0.5, -0.3) + 0.5 * disc(0.08, 0.1, 0.7)


def assert_fits(mask, inside, voxels=4):
    inside = on_voxels(inside)
    assert mask[inside].all()
    assert not (mask & (ndimage.distance_transform_edt(~inside) > voxels)).any()


@pytest.mark.parametrize("snr", [8, 30, 300, np.inf])
def test_a_head_is_filled_and_only_its_tissue_trusted(snr):
    maps = maps_of(images_of(snr=snr))
    assert_fits(maps.mask, disc(0.8))
    assert maps.trusted[on_voxels(BRAIN | SCALP)].mean() > 0.97
    assert maps.trusted[~on_voxels(disc(0.86))].mean() < 0.02


def test_separate_bottles_of_unequal_brightness_are_all_kept():
    assert_fits(maps_of(images_of(BOTTLES)).mask, BOTTLES > 0)


@pytest.mark.parametrize("density", [1 + 0 * X, 1 - 0.7 * disc(0.5), np.exp(1.2 * X), 1 - 0.8 * (Y > 0)])
def test_a_field_of_view_that_is_all_tissue_is_all_trusted(density):
    maps = maps_of(images_of(density))
    assert maps.mask.all()
    assert maps.trusted.mean() > 0.99


def test_the_far_side_of_a_surface_coil_is_kept():
    coil = (np.hypot(X, Y - 1.2) / 0.5)[None] ** -2.0
    assert_fits(maps_of(images_of(disc(0.7), coils=coil, snr=200)).mask, disc(0.7))


def test_noise_that_a_readout_filter_darkens_at_the_sides_is_still_noise():
    images = images_of(disc(0.5), snr=12) * np.where(abs(on_voxels(X)) < 0.7, 1, 0.2)
    assert_fits(maps_of(images).mask, disc(0.5))


def test_a_higher_threshold_drops_dim_tissue():
    stripes = np.sin(20 * X)
    images = images_of(disc(0.7) * np.where(stripes > 0, 1, 0.3), coils=np.ones((1, *X.shape)))
    dim, bright = (on_voxels(disc(0.6) & (side * stripes > 0.7)) for side in (-1, 1))
    usual, higher = (maps_of(images, mask_threshold=factor).trusted for factor in (1, 8))
    assert usual[dim | bright].all()
    assert higher[bright].all()
    assert not higher[dim].any()


def test_a_centre_of_k_space_in_the_corner_changes_nothing():
    images = images_of(snr=300)
    turned = images * (-1) ** np.add.outer(np.arange(64), np.arange(64))
    np.testing.assert_array_equal(maps_of(turned).mask, maps_of(images).mask)


def test_the_mask_grows_shrinks_or_goes():
    images = images_of(disc(0.6))
    usual = maps_of(images)
    assert_fits(usual.mask, disc(0.6))
    radius = math.sqrt(usual.mask.sum() / math.pi)
    for grow_voxels in (-3, 4):
        mask = maps_of(images, mask_grow_m=(grow_voxels + 0.01 * np.sign(grow_voxels)) * 0.22 / 64).mask
        assert math.sqrt(mask.sum() / math.pi) == pytest.approx(radius + grow_voxels, abs=0.6)
    assert maps_of(images, mask_grow_m=math.inf).mask.all()
    with pytest.raises(InputError, match="Lower mask_threshold"):
        maps_of(images, mask_threshold=100)


@pytest.mark.parametrize(("echoes", "coils"), [(4, 6), (1, 6), (1, 1)])
def test_noise_alone_is_refused(echoes, coils):
    with pytest.raises(InputError, match="no object"):
        maps_of(noise((echoes, coils, 1, 64, 64)), TIMES[:echoes])


@pytest.mark.parametrize("snr", [12, 300, np.inf])
@pytest.mark.parametrize("coils", [1, 6, 32])
@pytest.mark.parametrize("lines", [64, 24])
def test_one_echo_gives_mask_and_sensitivities_even_from_the_centre_of_k_space(lines, coils, snr):
    true = loops(coils) / np.linalg.norm(loops(coils), axis=0)
    images = images_of(times=TIMES[:1], coils=true, snr=snr * coils**0.5)
    if lines < 64:
        hann = np.cos(np.pi * np.clip(np.fft.fftfreq(64, lines / 64), -0.5, 0.5)) ** 2
        images = np.fft.ifft2(np.fft.fft2(images) * np.outer(hann, hann))
    maps = maps_of(images, [0])
    assert_fits(maps.mask, disc(0.8), 4 if lines == 64 else 7)
    assert mismatch(maps.sensitivities, on_voxels(true))[on_voxels(BRAIN)].mean() < 0.06
    assert not maps.b0_hz.any()


@pytest.mark.parametrize("density", [1 + 0 * X, 1 - 0.7 * disc(0.5), np.exp(1.2 * X)])
def test_one_echo_of_a_field_of_view_that_is_all_tissue_is_all_trusted(density):
    assert maps_of(images_of(density, times=TIMES[:1]), [0]).trusted.mean() > 0.99
