"""The reference image for `iterations=ssim`, on the grid of each slice."""

import zlib
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from scipy import ndimage

from gadgets.mrd.files import open_input
from gadgets.stages.failure import ImageError
from gadgets.stages.task import Task
from nfsense_core.errors import InputError
from nfsense_core.grid import Grid

_REACH = 0.75  # of a voxel, past the outermost centres
_LEAST_COVERED = 0.9  # of the mask
_RAS_MM_TO_LPS_M = np.array([-1e-3, -1e-3, 1e-3])


@dataclass(frozen=True, eq=False)
class _Block:
    magnitude: np.ndarray  # three axes
    origin_m: np.ndarray  # (3,): the first voxel, in patient coordinates
    to_index: np.ndarray  # (3, 3): index = (position − origin) @ to_index


class ReferenceImage:
    """A NIfTI volume, or the first series of an ISMRMRD image file. Of a time series, the first image counts."""

    def __init__(self, path: Path, memory_bytes: int) -> None:
        open_input(path).close()
        try:
            self._blocks = _read_mrd(path, memory_bytes) if h5py.is_hdf5(path) else [_read_nifti(path, memory_bytes)]
        except InputError:
            raise
        except (OSError, ValueError, LookupError, EOFError, TypeError, zlib.error) as error:
            raise InputError(f"Cannot read the reference image {path} ({error}). Copy or export it again.") from None

    def of(self, task: Task) -> np.ndarray:
        """The magnitude (slice, phase, read) where the task's voxels are, each from the block that lies nearest."""
        positions = task.encoded.grid.positions_m()
        magnitude, nearest = np.zeros(positions.shape[:-1], np.float32), np.full(positions.shape[:-1], _REACH)
        for block in self._blocks:
            places = (positions - block.origin_m) @ block.to_index
            beyond = np.maximum(-places, places + 1 - block.magnitude.shape).clip(0).max(axis=-1)
            nearer = beyond < nearest
            magnitude[nearer] = ndimage.map_coordinates(block.magnitude, places[nearer].T, order=1, mode="nearest")
            nearest[nearer] = beyond[nearer]
        mask = task.maps.mask
        if (nearest[mask] < _REACH).sum() < _LEAST_COVERED * mask.sum() or (mask.any() and not magnitude[mask].any()):
            raise ImageError("The reference image does not cover it. Give one that does, or use iterations=auto.")
        return magnitude


def _read_nifti(path: Path, memory_bytes: int) -> _Block:
    import nibabel  # slow to import, and seldom needed

    try:
        image = nibabel.load(path)
    except nibabel.filebasedimages.ImageFileError:
        image = None
    if not isinstance(image, nibabel.Nifti1Pair):
        raise InputError(f"The reference image {path} is neither NIfTI nor ISMRMRD. Convert it to one of them.")
    _check_size(path, np.prod(image.shape[:3], dtype=float), memory_bytes)
    voxels = image.dataobj[(..., *[0] * (len(image.shape) - 3))]
    *steps, origin = image.affine[:3].T * _RAS_MM_TO_LPS_M
    return _Block(_magnitude(np.atleast_3d(voxels)), origin, np.linalg.inv(steps))


def _read_mrd(path: Path, memory_bytes: int) -> list[_Block]:
    with h5py.File(path, "r", locking=False) as file:
        groups = [item for top in file.values() if isinstance(top, h5py.Group) for item in top.values()]
        series = [group for group in groups if isinstance(group, h5py.Group) and "header" in group]
        if not series:
            raise InputError(f"The reference image {path} holds no images. Reconstruct it first, or give a NIfTI file.")
        group = min(series, key=lambda each: each["header"][0]["image_series_index"])
        rows: dict[Grid, int] = {}
        for row, head in enumerate(group["header"][()]):
            rows.setdefault(_grid(head), row)
        _check_size(path, len(rows) * np.prod(group["data"].shape[2:], dtype=float), memory_bytes)
        return [_placed(group["data"][row, 0], grid) for grid, row in rows.items()]


def _grid(head: np.void) -> Grid:
    shape = head["matrix_size"][::-1].astype(int)
    axes = (head["slice_dir"], head["phase_dir"], head["read_dir"])
    return Grid(tuple(shape), head["field_of_view"][::-1] * 1e-3 / shape.clip(1), head["position"] * 1e-3, axes)


def _placed(voxels: np.ndarray, grid: Grid) -> _Block:
    steps = np.array(grid.axes) * np.array(grid.spacing_m)[:, None]
    magnitude = _magnitude(np.hypot(voxels["real"], voxels["imag"]) if voxels.dtype.names else voxels)
    return _Block(magnitude, grid.centre_m - np.array(grid.shape) // 2 @ steps, np.linalg.inv(steps))


def _magnitude(voxels: np.ndarray) -> np.ndarray:
    """Some tools mark what they have masked with NaN."""
    return np.nan_to_num(np.abs(voxels).astype(np.float32), posinf=0)


def _check_size(path: Path, voxels: float, memory_bytes: int) -> None:
    if 16 * voxels > memory_bytes:
        raise InputError(
            f"The reference image {path} has {voxels:.3g} voxels, past the memory budget. Raise memory_gb."
        )
