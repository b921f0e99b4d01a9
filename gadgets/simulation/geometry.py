"""Where an exam's slices and volumes lie, in patient coordinates."""

import numpy as np
from scipy.spatial.transform import Rotation

from gadgets.mrd.library import ismrmrd
from gadgets.simulation.protocol import Protocol, Triple
from nfsense_core.grid import Grid, as_vector


def scan_grids(protocol: Protocol) -> list[Grid]:
    """One grid for each slice, by the number that its image gets."""
    return _grids(protocol, protocol.matrix, protocol.fov_mm, protocol.rotation_deg, 0, protocol.is_3d)


def prescan_grids(protocol: Protocol) -> list[Grid]:
    is_3d = protocol.is_3d if protocol.prescan_3d is None else protocol.prescan_3d
    spare = 2 * is_3d if protocol.prescan_spare_slices is None else protocol.prescan_spare_slices
    matrix, fov_mm = protocol.prescan_matrix or protocol.matrix, protocol.prescan_fov_mm or protocol.fov_mm
    return _grids(protocol, matrix, fov_mm, protocol.prescan_rotation_deg or protocol.rotation_deg, spare, is_3d)


def _grids(
    protocol: Protocol,
    matrix: int | tuple[int, int],
    fov_mm: float | tuple[float, float],
    rotation_deg: Triple,
    spare: int,
    is_3d: bool,
) -> list[Grid]:
    across, down = np.broadcast_to(matrix, 2)
    width, height = np.broadcast_to(fov_mm, 2)
    spacing = as_vector(np.array([protocol.thickness_mm, height / down, width / across]) * 1e-3)
    read, phase, through = Rotation.from_euler("xyz", rotation_deg, degrees=True).as_matrix().T
    through = -through if protocol.left_handed else through
    axes = (as_vector(through), as_vector(phase), as_vector(read))
    centre, count = np.array(protocol.offset_mm) * 1e-3, protocol.slices + 2 * spare
    if is_3d:
        return [Grid((count, down, across), spacing, as_vector(centre), axes)]
    order = [*range(0, count, 2), *range(1, count, 2)] if protocol.interleaved else range(count)
    step_m = (protocol.slice_step_mm or protocol.thickness_mm) * 1e-3
    centres = [centre + (place - count // 2) * step_m * through for place in order]
    return [Grid((1, down, across), spacing, as_vector(position), axes) for position in centres]


def image_grid(image: ismrmrd.Image) -> Grid:
    """Where an image's header says that its voxels are."""
    head = image.getHead()
    across, down, through = head.matrix_size
    spacing = np.array(head.field_of_view)[::-1] * 1e-3 / (through, down, across)
    axes = (as_vector(head.slice_dir), as_vector(head.phase_dir), as_vector(head.read_dir))
    return Grid((through, down, across), as_vector(spacing), as_vector(np.array(head.position) * 1e-3), axes)


def fine_offsets(grid: Grid, factor: int) -> list[np.ndarray]:
    """Along each axis, the distances in m from the centre of points that divide each voxel evenly.

    A slice is a plane: it is not divided along its normal.
    """
    offsets = []
    for size, spacing in zip(grid.shape, grid.spacing_m, strict=True):
        parts = factor if size > 1 else 1
        offsets.append(((np.arange(size * parts) + 0.5) / parts - 0.5 - size // 2) * spacing)
    return offsets


def fine_positions(grid: Grid, factor: int) -> np.ndarray:
    """Those points: (slice, phase, read, 3)."""
    offsets = np.stack(np.meshgrid(*fine_offsets(grid, factor), indexing="ij"), axis=-1)
    return grid.centre_m + offsets @ np.array(grid.axes)


def cartesian_k(size: int, fov_m: float) -> np.ndarray:
    """(size,), rad/m."""
    return (np.arange(size) - size // 2) * (2 * np.pi / fov_m)


def transformed(volumes: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """`volumes` (..., slice, phase, read) with one matrix (new, old) applied along each of those axes."""
    through, down, across = matrices
    planes = down @ (volumes @ across.T)
    columns = through @ planes.reshape(*planes.shape[:-2], -1)
    return columns.reshape(*columns.shape[:-1], *planes.shape[-2:])
