"""One stack as one NIfTI file, written an image at a time."""

import gzip
import math
import zlib
from contextlib import nullcontext
from pathlib import Path

import nibabel
import numpy as np

from gadgets.output.nifti.spool import Entry, Spool
from gadgets.output.nifti.stacks import Stack
from gadgets.output.provenance import version

_LARGEST_NIFTI1_SIZE = 2**15 - 1
_UNSCALED = (1.0, 0.0)
_QUICKEST = 1  # gzip's higher levels gain next to nothing on noise


def shape_of(stack: Stack) -> tuple[int, ...]:
    """Read, phase and slice, then repetitions and channels where there are several."""
    return (*stack.grid.shape[::-1], *(size for size in (len(stack.repetitions), stack.kind.channels) if size > 1))


def write_volume(path: Path, stack: Stack, spool: Spool, volume_s: float | None, *, compressed: bool) -> None:
    dtype, rescale = _storage(stack)
    voxels = math.prod(next(stack.images).grid.shape)
    with (
        path.open("wb") as raw,
        gzip.GzipFile("", "wb", _QUICKEST, raw, mtime=0) if compressed else nullcontext(raw) as file,
    ):
        header = _header(stack, dtype, rescale, volume_s)
        file.write(header.binaryblock.ljust(header.single_vox_offset, b"\0"))
        for channel in range(stack.kind.channels):
            for row in stack.entries:
                for entry in row:
                    values = _values(spool, entry, channel, rescale) if entry else np.full(voxels, np.nan)
                    file.write(values.astype(dtype, copy=False).tobytes())


def is_own_volume(path: Path) -> bool:
    """Whether its header says that nfsense wrote it."""
    try:
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            return b"nfsense " in file.read(nibabel.Nifti2Header.sizeof_hdr)
    except (OSError, EOFError, zlib.error):
        return False


def _storage(stack: Stack) -> tuple[np.dtype, tuple[float, float]]:
    """The file's type, slope and intercept. Integers become floats where they need NaN or several scales."""
    dtype, rescales = stack.kind.dtype, {entry.rescale for entry in stack.images}
    if dtype.kind in "iu" and len(rescales) == 1 and not stack.missing:
        return dtype, rescales.pop()
    return np.result_type(dtype, np.float32), _UNSCALED


def _values(spool: Spool, entry: Entry, channel: int, rescale: tuple[float, float]) -> np.ndarray:
    stored, (slope, intercept) = spool.voxels(entry, channel), entry.rescale
    return stored if entry.rescale == rescale else stored * slope + intercept


def _header(
    stack: Stack, dtype: np.dtype, rescale: tuple[float, float], volume_s: float | None
) -> nibabel.Nifti1Header:
    shape, is_series = shape_of(stack), len(stack.repetitions) > 1
    header = nibabel.Nifti1Header() if max(shape) <= _LARGEST_NIFTI1_SIZE else nibabel.Nifti2Header()
    header.set_data_dtype(dtype)
    header.set_data_shape(shape)
    header.set_data_offset(header.single_vox_offset)
    header.set_slope_inter(*rescale)
    header.set_sform(stack.affine, "scanner")
    header.set_qform(stack.affine, "scanner")
    header.set_dim_info(freq=0, phase=1, slice=2)
    header.set_xyzt_units("mm", "sec" if is_series else None)
    if is_series:
        header["pixdim"][4] = volume_s or 0.0
    header["descrip"] = f"nfsense {version()} {stack.kind.content}"[:79].encode()
    return header
