"""Images and B0 maps that a user gives beside a scan, placed in patient coordinates."""

import json
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from gadgets.mrd import limits
from gadgets.mrd.files import open_input
from gadgets.mrd.xml import decode_text
from nfsense_core import InputError
from nfsense_core.maps.smoothing import nearest_filled

LEAST_COVERED = 0.9  # of a mask
_REACH = 0.75  # of a voxel, past the outermost centres
_RAS_TO_LPS = np.array([-1, -1, 1])
_UNITS_M = {"meter": 1.0, "micron": 1e-6}  # else mm
_IN_HZ = {"hz": 1.0, "rad/s": 1 / (2 * np.pi)}
_LARGEST_HZ = 1e5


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


def load_b0_map(path: Path, memory_bytes: int) -> Volume:
    """Voxels that are not finite, as some tools leave them outside their mask, take the nearest value."""
    with reading("B0 map", path):
        volume = read_nifti("B0 map", path, memory_bytes, is_map=True)
    known = np.isfinite(volume.voxels)
    if not known.any() or np.abs(volume.voxels[known].astype(float)).max() > _LARGEST_HZ:
        raise InputError(f"The B0 map {path} holds no finite values, or some past {_LARGEST_HZ:g}. Save it in Hz.")
    b0_hz = (np.where(known, volume.voxels, 0) * _in_hz(path)).astype(np.float32)
    spacing_m = tuple(np.linalg.norm(np.linalg.inv(volume.to_index), axis=1))
    return replace(volume, voxels=b0_hz if known.all() else nearest_filled(b0_hz, known, spacing_m))


def _in_hz(path: Path) -> float:
    """BIDS gives a field map's unit in the JSON file beside it."""
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    sidecar = next((each for each in map(plain.with_suffix, (".json", ".JSON")) if each.is_file()), None)
    if sidecar is None:
        return 1.0
    with open_input(sidecar) as file:
        text = decode_text(file.read(limits.TEXT_BYTES))
    try:
        fields = {name.strip().lower(): value for name, value in json.loads(text or "{}").items()}
    except (ValueError, AttributeError, RecursionError):
        raise InputError(
            f"Cannot read {sidecar} as JSON, so the B0 map's unit is unknown. Correct it, or move it away for Hz."
        ) from None
    unit = str(fields.get("units", "Hz")).strip()
    if unit.lower() not in _IN_HZ:
        raise InputError(f"{sidecar} gives the B0 map the unit {unit[:20]!r}. Save the map in Hz.")
    return _IN_HZ[unit.lower()]
