"""Coil sensitivities against analytic loops."""

import numpy as np
import pytest

from nfsense_core import Grid
from tests.maps.phantoms import BRAIN, HEAD, X, Y, disc, images_of, loops, maps_of, mismatch, noise, on_voxels

TRUE = on_voxels(loops(6))


def largest_phase_step(sensitivities, region):
    """Of the coil vector as a whole, from one voxel of `region` to the next."""
    steps = []
    for axis in range(3):
        values, inside = np.moveaxis(sensitivities, axis + 1, 1), np.moveaxis(region, axis, 0)
        steps += list(abs(np.angle((values[:, 1:] * values[:, :-1].conj()).sum(axis=0)))[inside[1:] & inside[:-1]])
    return max(steps)


def test_smoothing_denoises_and_bridges_a_hole():
    images = images_of(HEAD * ~disc(0.15, 0.2), snr=15)
    smooth, raw = (mismatch(maps_of(images, sensitivity_smoothing=s).sensitivities, TRUE) for s in (1, 0))
    for region in (on_voxels(BRAIN), on_voxels(disc(0.12, 0.2))):
        assert smooth[region].mean() < min(0.5 * raw[region].mean(), 0.04)


def test_they_have_unit_norm_everywhere_and_hold_to_the_edge_of_the_mask():
    maps = maps_of(images_of())
    np.testing.assert_allclose(np.linalg.norm(maps.sensitivities, axis=0), 1, atol=1e-5)
    assert mismatch(maps.sensitivities, TRUE)[maps.mask].max() < 0.12


@pytest.mark.parametrize("smoothing", [0, 1])
def test_no_singularity_of_a_coil_or_of_the_object_enters_their_common_phase(smoothing):
    coils = loops(6)
    coils[0] = 4 * (X - 0.2 + 1j * Y)  # the strongest, with a null in the brain
    density = HEAD * np.exp(1j * np.arctan2(Y - 0.3, X) + 9j * X)
    maps = maps_of(images_of(density, coils=coils), sensitivity_smoothing=smoothing)
    assert largest_phase_step(maps.sensitivities, on_voxels(BRAIN)) < 0.1


def test_noise_inside_the_trusted_mask_leaves_the_phase_in_the_tissue_smooth():
    maps = maps_of(images_of(disc(0.5), snr=15), mask_threshold=0.1)
    assert maps.trusted.mean() > 0.9
    assert largest_phase_step(maps.sensitivities, on_voxels(disc(0.45))) < 0.06


def test_slices_agree_in_phase_and_an_empty_one_takes_its_neighbours():
    images = np.concatenate([images_of(HEAD * factor) for factor in (1, 1j, -1, 0)], axis=2)
    maps = maps_of(images, grid=Grid((4, 64, 64), (0.008, 0.22 / 64, 0.22 / 64)))
    assert largest_phase_step(maps.sensitivities, np.repeat(on_voxels(BRAIN), 4, axis=0)) < 0.06
    assert maps.mask.any(axis=(1, 2)).tolist() == [True, True, True, False]


def test_a_noise_covariance_keeps_a_noisy_coil_out_of_the_others():
    mixing = np.eye(6, dtype=complex) / 100
    mixing[:3, 0] = [0.3, 0.25j, -0.2]
    images = images_of(snr=np.inf)
    images += np.einsum("ab,eb...->ea...", mixing, noise(images.shape))
    white, plain = (maps_of(images, noise_covariance=c) for c in (1e-12 * mixing @ mixing.conj().T, None))
    errors = [mismatch(maps.sensitivities, TRUE)[on_voxels(BRAIN)].mean() for maps in (white, plain)]
    assert errors[0] < min(0.6 * errors[1], 0.08)
