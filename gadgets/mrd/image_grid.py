"""Where an MRD image's voxels are."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from nfsense_core.grid import Grid, as_vector

GRID_FIELDS = ("matrix_size", "field_of_view", "position", "slice_dir", "phase_dir", "read_dir")


def image_grid(*fields: ArrayLike) -> Grid:
    """From the `GRID_FIELDS` of an image header, in patient coordinates. Equal grids are one object."""
    return _grid(*map(as_vector, fields))


@functools.lru_cache(1024)
def _grid(matrix: tuple, fov_mm: tuple, position_mm: tuple, *directions: tuple) -> Grid:
    shape, (through, down, across) = np.array(matrix[::-1], int), directions
    spacing_m = np.array(fov_mm[::-1]) * 1e-3 / shape.clip(1)
    spacing_m[0] = spacing_m[0] or spacing_m[2]  # a slice may come without a thickness
    return Grid(tuple(shape), as_vector(spacing_m), as_vector(np.array(position_mm) * 1e-3), (through, down, across))
