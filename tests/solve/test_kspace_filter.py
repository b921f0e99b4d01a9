import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nfsense_core import Grid
from nfsense_core.solve.kspace_filter import apply_filter, hull_filter, removed_fraction

AXES = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix()


def terms_at(cells, grid):
    """Terms for samples at `cells` (samples, 3), in cycles per field of view along slice, phase and read."""
    k = (2 * np.pi * np.array(cells) / grid.fov_m) @ np.array(grid.axes)
    return np.column_stack([np.zeros(len(k)), k])


def frequencies(grid):
    return np.meshgrid(*(np.fft.fftfreq(size, 1 / size) for size in grid.shape), indexing="ij")


def test_a_ring_in_an_oblique_slice_passes_its_disc():
    grid = Grid((1, 40, 31), (0.004, 0.005, 0.006), axes=AXES)
    angle = np.linspace(0, 2 * np.pi, 500)
    passed = hull_filter(terms_at(np.column_stack([0 * angle, 12 * np.sin(angle), 12 * np.cos(angle)]), grid), grid)
    radius = np.hypot(*frequencies(grid)[1:])
    assert passed[radius < 12.5].all()
    assert not passed[radius > 12.75].any()


def test_a_plane_wave_passes_where_the_samples_would_see_it():
    grid = Grid((1, 16, 16), (0.004, 0.005, 0.005), axes=AXES)
    terms = terms_at([[0, -1, -1], [0, 6, -1], [0, -1, 6], [0, 6, 6]], grid)
    seen = np.exp(-1j * grid.positions_m() @ terms[3, 1:])  # its signal at that sample sums up in phase
    np.testing.assert_allclose(apply_filter(seen, hull_filter(terms, grid)), seen, atol=1e-9)
    np.testing.assert_allclose(apply_filter(seen.conj(), hull_filter(terms, grid)), 0, atol=1e-9)


@pytest.mark.parametrize("depth", [5, 6])
def test_a_stack_keeps_its_outer_planes(depth):
    grid = Grid((depth, 12, 12), (0.004, 0.005, 0.005), axes=AXES)
    cells = [[z - depth // 2, y, x] for z in range(depth) for y in (-3, 3) for x in (-4, 4)]
    _, down, across = frequencies(grid)
    np.testing.assert_array_equal(hull_filter(terms_at(cells, grid), grid), (abs(down) <= 3) & (abs(across) <= 4))


@pytest.mark.parametrize(("reach", "count"), [(0, 1), (3, 7)])
@pytest.mark.parametrize("shape", [(1, 1, 12), (1, 12, 12), (4, 12, 12)])
def test_a_flat_trajectory_passes_only_its_line(shape, reach, count):
    grid = Grid(shape, (0.004, 0.005, 0.005))
    assert hull_filter(terms_at(np.outer(np.linspace(-reach, reach, 30), [0, 0, 1]), grid), grid).sum() == count


def test_the_removed_share_is_that_of_the_waves_beyond_the_hull():
    grid = Grid((1, 16, 16), (0.002,) * 3, axes=AXES)
    passed = hull_filter(terms_at([(0, -3, -3), (0, -3, 3), (0, 3, -3), (0, 3, 3)], grid), grid)
    phase = np.broadcast_to(2j * np.pi * np.arange(16) / 16, grid.shape)
    assert removed_fraction(3 * np.exp(2 * phase) + 4 * np.exp(6 * phase), passed) == pytest.approx(16 / 25)
    assert removed_fraction(np.zeros(grid.shape), passed) == 0
