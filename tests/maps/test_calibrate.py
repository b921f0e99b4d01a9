"""The public `calibrate`: what it accepts, and what it refuses."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nfsense_core import Grid, InputError, calibrate
from tests.maps.phantoms import GRID, TIMES, images_of, maps_of, mismatch, noise

IMAGES = images_of()


@pytest.mark.parametrize("scale", [1e-20, 1e-6, 1e9, 1e20])
def test_the_scale_of_the_images_does_not_matter(scale):
    maps, expected = maps_of(IMAGES * scale), maps_of(IMAGES)
    np.testing.assert_array_equal(maps.mask, expected.mask)
    np.testing.assert_allclose(maps.b0_hz, expected.b0_hz, atol=0.05)
    np.testing.assert_allclose(maps.sensitivities, expected.sensitivities, atol=2e-3)


def test_a_mouse_is_treated_like_a_head():
    small = maps_of(IMAGES, grid=Grid(GRID.shape, np.divide(GRID.spacing_m, 10)))
    np.testing.assert_array_equal(small.mask, maps_of(IMAGES).mask)
    np.testing.assert_allclose(small.b0_hz[small.trusted], maps_of(IMAGES).b0_hz[small.trusted], atol=0.05)


def test_the_images_are_left_alone_and_threads_change_nothing():
    images = IMAGES.astype(np.complex64)
    images.flags.writeable = False
    maps = calibrate(images, list(TIMES), GRID, threads=2)
    np.testing.assert_array_equal(maps.b0_hz, maps_of(IMAGES).b0_hz)
    assert (maps.sensitivities.dtype, maps.b0_hz.dtype, maps.mask.dtype) == (np.complex64, np.float32, bool)


def test_a_dead_coil_gets_no_sensitivity():
    maps = maps_of(np.insert(IMAGES, 2, 0, axis=1))
    assert not maps.sensitivities[2].any()
    assert mismatch(np.delete(maps.sensitivities, 2, axis=0), maps_of(IMAGES).sensitivities).max() < 2e-3


@settings(max_examples=30)
@given(
    shape=st.tuples(st.integers(1, 4), st.integers(1, 12), st.integers(1, 12)),
    coils=st.integers(1, 3),
    echoes=st.integers(2, 5),
    unwrap=st.booleans(),
)
def test_a_uniform_block_of_any_shape_gives_its_frequency(shape, coils, echoes, unwrap):
    times = 1e-3 * (1 + np.arange(echoes))
    signal = np.exp(2j * np.pi * 70 * times)[:, None] * (1 + 1j * np.arange(coils))
    images = signal[..., None, None, None] + 1e-4 * noise((echoes, coils, *shape))
    maps = maps_of(images, times, Grid(shape, (2e-3, 1e-3, 1e-3)), spatial_unwrapping=unwrap)
    assert maps.mask.all()
    np.testing.assert_allclose(maps.b0_hz, 70, atol=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"coil_images": IMAGES[:, :, 0]}, "coil_images"),
        ({"coil_images": IMAGES * np.nan}, "finite"),
        ({"coil_images": IMAGES * 0}, "only zeros"),
        ({"echo_times_s": TIMES[:3]}, "echo_times_s"),
        ({"echo_times_s": TIMES * 1e3}, "in seconds"),
        ({"echo_times_s": TIMES[[0, 1, 1, 2]]}, "different times"),
        ({"grid": GRID.shape}, "Grid"),
        ({"noise_covariance": np.eye(5)}, "noise_covariance"),
        ({"noise_covariance": np.triu(np.ones((6, 6)))}, "Hermitian"),
        ({"mask_threshold": 0}, "mask_threshold"),
        ({"mask_grow_m": np.nan}, "mask_grow_m"),
        ({"b0_smoothing": -1}, "b0_smoothing"),
        ({"sensitivity_smoothing": np.inf}, "sensitivity_smoothing"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        calibrate(**{"coil_images": IMAGES, "echo_times_s": TIMES, "grid": GRID} | change)
