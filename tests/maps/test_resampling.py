"""Maps that are linear in space, which resampling must reproduce wherever a grid lies."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from nfsense_core import Grid, InputError, Maps
from nfsense_core.maps import resampling
from nfsense_core.maps.resampling import resample

SLOPE = np.array([300.0, -500.0, 800.0])  # Hz/m


def maps_on(grid, offset_hz=0.0):
    positions = grid.positions_m()
    coils = np.stack([1 + 0 * positions[..., 0], 1j + positions[..., 0] - 2j * positions[..., 2]])
    coils /= np.linalg.norm(coils, axis=0)
    ball = np.linalg.norm(positions, axis=-1) < 0.05
    return Maps(grid, coils.astype(np.complex64), (positions @ SLOPE + offset_hz).astype(np.float32), ball, ball)


def axes_of(angles, mirrored=False):
    return Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * [[-1 if mirrored else 1], [1], [1]]


SOURCE = maps_on(Grid((41, 50, 48), (5e-3, 4e-3, 4.5e-3), (0.003, -0.002, 0.001), axes_of((10, 20, -30))))
STACK = Grid((3, 40, 40), (4e-3, 4e-3, 4e-3))


@given(
    shape=st.tuples(st.integers(1, 3), st.integers(5, 16), st.integers(5, 16)),
    angles=st.tuples(*[st.integers(-180, 180)] * 3),
    mirrored=st.booleans(),
)
def test_any_grid_gets_the_values_at_its_own_positions(shape, angles, mirrored):
    grid = Grid(shape, (3e-3, 7e-3, 6e-3), (0.01, 0.004, -0.008), axes_of(angles, mirrored))
    maps, expected = resample([SOURCE], grid), maps_on(grid)
    np.testing.assert_allclose(maps.b0_hz, expected.b0_hz, atol=0.02)
    np.testing.assert_allclose(maps.sensitivities, expected.sensitivities, atol=1e-3)
    radius = np.linalg.norm(grid.positions_m(), axis=-1)
    assert maps.mask[radius < 0.048].all()
    assert not maps.mask[radius > 0.055].any()


def test_the_same_grid_is_copied():
    maps = resample([SOURCE], SOURCE.grid)
    np.testing.assert_array_equal(maps.sensitivities, SOURCE.sensitivities)
    np.testing.assert_array_equal(maps.mask, SOURCE.mask)


def test_a_slice_beyond_the_stack_is_refused_with_its_position():
    resample([maps_on(STACK)], Grid((1, 20, 20), STACK.spacing_m, (0, 0, 0.006)))
    with pytest.raises(InputError, match=r"does not cover 100% of the slice at \(0.0, 0.0, 9.0\) mm"):
        resample([maps_on(STACK)], Grid((1, 20, 20), STACK.spacing_m, (0, 0, 0.009)))


def test_a_slice_that_crosses_a_thin_stack_is_refused():
    with pytest.raises(InputError, match="does not cover"):
        resample([maps_on(STACK)], Grid((1, 40, 40), STACK.spacing_m, axes=np.eye(3)))


def test_a_wider_field_of_view_is_fine_if_the_prescan_holds_the_object():
    wide = Grid((1, 80, 80), STACK.spacing_m)
    np.testing.assert_array_equal(resample([maps_on(STACK)], wide).mask, maps_on(wide).mask)
    with pytest.raises(InputError, match="does not cover"):
        resample([maps_on(Grid((3, 10, 40), STACK.spacing_m))], wide)


def test_of_crossing_stacks_the_parallel_one_serves_the_whole_slice():
    stacks = [maps_on(STACK), maps_on(Grid(STACK.shape, STACK.spacing_m, axes=np.eye(3)), 1000)]
    for stack, offset_hz in zip(stacks, (0, 1000), strict=True):
        grid = Grid((1, 30, 30), STACK.spacing_m, axes=stack.grid.axes)
        np.testing.assert_allclose(resample(stacks, grid).b0_hz, maps_on(grid, offset_hz).b0_hz, atol=1e-3)


@pytest.mark.parametrize("angles", [(0, 90, 0), (0, 0, 0), (25, 70, 40)])
def test_of_hundreds_of_uneven_stacks_only_the_near_ones_are_visited(angles, monkeypatch):
    heights_m = np.cumsum(np.resize([0.8e-3, 1.2e-3], 401)) - 0.2
    stacks = [maps_on(Grid((2, 40, 40), (high - low, 4e-3, 4e-3), (0, 0, high))) for low, high in pairwise(heights_m)]
    visited, beyond = [], resampling._beyond

    def counted(places, shape):
        visited.append(places.size // 3)
        return beyond(places, shape)

    monkeypatch.setattr(resampling, "_beyond", counted)
    grid = Grid((1, 128, 128), (1e-3, 1.5e-3, 1.5e-3), (0, 0, 0.0103), axes_of(angles))
    maps, expected = resample(stacks, grid), maps_on(grid)
    np.testing.assert_allclose(maps.b0_hz[expected.mask], expected.b0_hz[expected.mask], atol=0.02)
    assert sum(visited) < 0.1 * len(stacks) * 128**2


def test_between_voxels_whose_coils_disagree_the_sensitivities_keep_their_unit_norm():
    grid, everywhere = Grid((1, 1, 2), (4e-3, 4e-3, 4e-3)), np.ones((1, 1, 2), bool)
    source = Maps(grid, np.eye(2, dtype=np.complex64)[:, None, None], np.zeros(grid.shape, np.float32), everywhere)
    between = resample([source], Grid((1, 1, 1), grid.spacing_m, (-1e-3, 0, 0)))
    np.testing.assert_allclose(between.sensitivities.ravel(), np.array([1, 3]) / 10**0.5, rtol=1e-5)
