"""Images that a user gives beside a scan, placed in patient coordinates."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from gadgets.mrd.files import open_input
from nfsense_core.errors import InputError

LEAST_COVERED = 0.9  # of a mask
_REACH = 0.75  # of a voxel, past the outermost centres
_RAS_TO_LPS = np.array([-1, -1, 1])
_UNITS_M = {"meter": 1.0, "micron": 1e-6}  # else mm


@dataclass(frozen=True, eq=False)
class Volume:
    voxels: np.ndarray  # three axes
    origin_m: np.ndarray  # (3,): the first voxel, in patient coordinates
    to_index: np.ndarray  # (3, 3): index = (position − origin) @ to_index


def interpolated(volumes: Sequence[Volume], positions_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at `positions_m` (..., 3), each from the volume that lies nearest, and which of them one covers."""
    values, nearest = np.zeros(positions_m.shape[:-1], np.float32), np.full(positions_m.shape[:-1], np.inf)
    for volume in volumes:
        places = (positions_m - volume.origin_m) @ volume.to_index
        beyond = np.maximum(-places, places + 1 - volume.voxels.shape).clip(0).max(axis=-1)
        nearer = beyond < nearest
        values[nearer] = ndimage.map_coordinates(volume.voxels, places[nearer].T, order=1, mode="nearest")
        nearest[nearer] = beyond[nearer]
    return values, nearest < _REACH


@contextmanager
def reading(what: str, path: Path) -> Iterator[None]:
    """Turns what the libraries raise for a damaged file into one message."""
    open_input(path).close()
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, LookupError, EOFError, TypeError, OverflowError, zlib.error) as error:
        raise InputError(f"Cannot read the {what} {path} ({str(error)[:120]}). Copy or export it again.") from None


def read_nifti(what: str, path: Path, memory_bytes: int, *, is_map: bool = False) -> Volume:
    """Of a time series, the first volume. A map must be a single real volume, and say where it lies."""
    import nibabel  # slow to import, and seldom needed

    try:
        image = nibabel.load(path)
    except (nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError):
        image = None
    if not isinstance(image, nibabel.Nifti1Pair):
        others = "or it is damaged" if is_map else "nor ISMRMRD"
        raise InputError(f"The {what} {path} is {'not' if is_map else 'neither'} NIfTI {others}. Export it as NIfTI.")
    check_size(what, path, np.prod(image.shape[:3], dtype=float), memory_bytes)
    if is_map and (np.prod(image.shape[3:]) != 1 or image.get_data_dtype().kind not in "iuf"):
        raise InputError(
            f"The {what} {path} holds {image.shape} values of {image.get_data_dtype()}. Save one real volume."
        )
    if is_map and not (image.header["sform_code"] or image.header["qform_code"]):
        raise InputError(f"The {what} {path} has no affine, so its place is unknown. Save it with the scanner's.")
    voxels = np.asarray(image.dataobj[(..., *[0] * (len(image.shape) - 3))])
    *steps, origin = image.affine[:3].T * _RAS_TO_LPS * _UNITS_M.get(image.header.get_xyzt_units()[0], 1e-3)
    if not np.isfinite(image.affine).all():
        raise ValueError("its affine is not finite")
    return Volume(voxels.reshape((*voxels.shape, 1, 1)[:3]), origin, np.linalg.inv(steps))


def check_size(what: str, path: Path, voxels: float, memory_bytes: int) -> None:
    if 16 * voxels > memory_bytes:
        raise InputError(f"The {what} {path} has {voxels:.3g} voxels, past the memory budget. Raise memory_gb.")
