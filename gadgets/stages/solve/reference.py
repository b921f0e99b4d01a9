"""The reference image for `iterations=ssim`, on the grid of each slice."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from gadgets.calibration.volumes import LEAST_COVERED, Volume, check_size, interpolated, read_nifti, reading
from gadgets.mrd.images import GRID_FIELDS, image_grid
from gadgets.stages.model import ImageError, Task
from nfsense_core import Grid, InputError

_WHAT = "reference image"


class ReferenceImage:
    """A NIfTI volume, or the first series of an ISMRMRD image file. Of a time series, the first image counts."""

    def __init__(self, path: Path, memory_bytes: int) -> None:
        with reading(_WHAT, path):
            volumes = _read_mrd(path, memory_bytes) if h5py.is_hdf5(path) else [read_nifti(_WHAT, path, memory_bytes)]
            self._volumes = [replace(volume, voxels=_magnitude(volume.voxels)) for volume in volumes]

    def of(self, task: Task) -> np.ndarray:
        """The magnitude (slice, phase, read) where the task's voxels are."""
        magnitude, covered = interpolated(self._volumes, task.encoded.grid.positions_m())
        magnitude, mask = magnitude * covered, task.maps.mask
        if covered[mask].sum() < LEAST_COVERED * mask.sum() or (mask.any() and not magnitude[mask].any()):
            raise ImageError("The reference image does not cover it. Give one that does, or use iterations=auto.")
        return magnitude


def _read_mrd(path: Path, memory_bytes: int) -> list[Volume]:
    with h5py.File(path, "r", locking=False) as file:
        groups = [item for top in file.values() if isinstance(top, h5py.Group) for item in top.values()]
        series = [group for group in groups if isinstance(group, h5py.Group) and "header" in group]
        if not series:
            raise InputError(f"The reference image {path} holds no images. Reconstruct it first, or give a NIfTI file.")
        group = min(series, key=lambda each: each["header"][0]["image_series_index"])
        rows: dict[Grid, int] = {}
        for row, head in enumerate(group["header"][()]):
            rows.setdefault(image_grid(*(head[name] for name in GRID_FIELDS)), row)
        check_size(_WHAT, path, len(rows) * np.prod(group["data"].shape[2:], dtype=float), memory_bytes)
        return [_placed(group["data"][row, 0], grid) for grid, row in rows.items()]


def _placed(voxels: np.ndarray, grid: Grid) -> Volume:
    steps = np.array(grid.axes) * np.array(grid.spacing_m)[:, None]
    magnitude = np.hypot(voxels["real"], voxels["imag"]) if voxels.dtype.names else voxels
    return Volume(magnitude, grid.centre_m - np.array(grid.shape) // 2 @ steps, np.linalg.inv(steps))


def _magnitude(voxels: np.ndarray) -> np.ndarray:
    """Some tools mark what they have masked with NaN."""
    return np.nan_to_num(np.abs(voxels).astype(np.float32), posinf=0)
