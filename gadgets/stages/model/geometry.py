"""The grid that a header and an acquisition describe together."""

import math

import numpy as np

from gadgets.mrd.header import Space
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.sequence_facts import SLICE_SHIFT_MM, states_slice_shifts
from gadgets.settings import Settings
from gadgets.stages.model.index import ImageIndex
from nfsense_core import InputError
from nfsense_core.grid import Bands, Grid, Vector, as_vector
from nfsense_core.resources import GIGABYTE

_SMALLEST_FOV_MM = 2.0
_LARGEST_FOV_MM = 5000.0


def is_small(space: Space) -> bool:
    """Whether the field of view may be in metres, so that `fov_unit` decides."""
    return max(space.fov_mm[:2]) < _SMALLEST_FOV_MM


def fov_m(space: Space, settings: Settings) -> Vector:
    """The field of view in array order: slice, phase, read."""
    across, down, through = space.fov_mm
    quoted = f"The header's field of view is {across:g} x {down:g} x {through:g} mm"
    if min(across, down) <= 0 or through < 0 or max(space.fov_mm) > _LARGEST_FOV_MM:
        raise InputError(f"{quoted}, which no scanner has. Set fov_mm.", setting="fov_mm")
    small = is_small(space)
    if small and settings.fov_unit is None:
        raise InputError(f"{quoted}, which looks like metres. Set fov_unit=m, or fov_unit=mm if it is right.")
    fov = np.array([through, down, across]) * (1.0 if small and settings.fov_unit == "m" else 1e-3)
    if through == 0:
        if space.matrix[2] > 1:
            raise InputError(
                f"{quoted}, so its partitions have no depth. Set fov_mm, with three values.", setting="fov_mm"
            )
        fov[0] = fov[2] / space.matrix[0]  # a slice's thickness does not enter its image
    return as_vector(fov)


def grid_of(space: Space, head: ismrmrd.AcquisitionHeader, settings: Settings) -> Grid:
    """`space` placed where an acquisition says, in patient coordinates."""
    across, down, through = space.matrix
    shape = (through, down, across)
    _check_room(shape, head.active_channels, settings.resources.memory_bytes)
    return Grid(
        shape,
        as_vector(np.divide(fov_m(space, settings), shape)),
        as_vector(np.array(head.position) * 1e-3),
        (as_vector(head.slice_dir), as_vector(head.phase_dir), as_vector(head.read_dir)),
    )


def image_grid(index: ImageIndex, settings: Settings) -> Grid:
    """In patient coordinates. Bands have their centre where the scanner would demodulate the data to."""
    head, grid = index.head, grid_of(index.encoding.recon, index.head, settings)
    if index.factor == 1:
        return grid
    shape = (index.factor, *grid.shape[1:])
    _check_room(shape, head.active_channels, settings.resources.memory_bytes)
    shift_m = head.user_float[SLICE_SHIFT_MM] * 1e-3 if states_slice_shifts(index.encoding) else 0.0
    heights_m = tuple(shift_m + offset_mm * 1e-3 for offset_mm in index.encoding.multiband.spacing_mm)
    return Bands(
        shape, grid.spacing_m, as_vector(grid.centre_m - shift_m * np.array(grid.axes[0])), grid.axes, heights_m
    )


def _check_room(shape: tuple[int, int, int], channels: int, budget_bytes: int) -> None:
    """A matrix and a channel count can each be within their limit, and together exceed any machine."""
    needed_bytes = math.prod(shape) * channels * np.dtype(np.complex64).itemsize
    if needed_bytes > budget_bytes:
        raise InputError(
            f"The maps of {' x '.join(map(str, shape[::-1]))} voxels and {channels} channels take "
            f"{needed_bytes / GIGABYTE:.3g} GB, above the memory budget of {budget_bytes / GIGABYTE:.3g} GB. "
            "Set a smaller matrix, or raise memory_gb."
        )
