"""Maps made elsewhere: an .npz on the scan's grid."""

import math
from dataclasses import dataclass
from pathlib import Path
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from gadgets.mrd import limits
from nfsense_core import InputError

_AXES = {"sensitivities": "(coil, slice, phase, read)", "b0_hz": "(slice, phase, read)", "mask": "(slice, phase, read)"}


@dataclass(frozen=True, eq=False)
class ExternalMaps:
    sensitivities: np.ndarray  # (coil, slice, phase, read), complex64; they multiply the data as stored
    b0_hz: np.ndarray  # (slice, phase, read), float32
    mask: np.ndarray  # (slice, phase, read), bool

    @property
    def coils(self) -> int:
        return len(self.sensitivities)


def load_external_maps(path: Path, memory_bytes: int) -> ExternalMaps:
    try:
        with ZipFile(path) as archive:
            names = [name for name in _AXES if f"{name}.npy" in archive.namelist()]
            if missing := [name for name in ("sensitivities", "b0_hz") if name not in names]:
                raise InputError(f"{path} has no {missing[0]}. Save it in the file, as {_AXES[missing[0]]}.")
            _check_headers(path, archive, names, memory_bytes)
            arrays = {name: npy.read_array(archive.open(f"{name}.npy"), allow_pickle=False) for name in names}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each kind of compression, and NumPy's parser of headers, has errors of its own
        raise InputError(f"Cannot read {path} as an .npz ({error}). Copy or save it again.") from None
    return _checked(path, arrays)


def _check_headers(path: Path, archive: ZipFile, names: list[str], memory_bytes: int) -> None:
    for name in names:
        with archive.open(f"{name}.npy") as file:
            read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
            shape, _, dtype = read_header(file)
        if dtype.kind not in ("biufc" if name == "sensitivities" else "biuf"):
            raise InputError(f"{name} in {path} has the type {dtype}. Save it as plain numbers, real for b0_hz.")
        if math.prod(shape) * dtype.itemsize > memory_bytes:
            raise InputError(f"{name} in {path} has the shape {shape}, past the memory budget. Raise memory_gb.")


def _checked(path: Path, arrays: dict[str, np.ndarray]) -> ExternalMaps:
    sensitivities, b0_hz = arrays["sensitivities"], arrays["b0_hz"]
    mask = arrays.get("mask", np.ones(b0_hz.shape, bool))
    if b0_hz.ndim not in (2, 3) or not b0_hz.shape == mask.shape == sensitivities.shape[1:] or not sensitivities.size:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        wanted = ", ".join(f"{name} {_AXES[name]}" for name in arrays)
        raise InputError(f"{path} holds {shapes}, which do not agree. Save {wanted}.")
    limits.check(f"The number of coils in {path}", len(sensitivities), limits.CHANNELS)
    if b0_hz.ndim == 2:  # one slice, without its axis
        sensitivities, b0_hz, mask = sensitivities[:, None], b0_hz[None], mask[None]
    with np.errstate(over="ignore", invalid="ignore"):
        sensitivities, b0_hz = sensitivities.astype(np.complex64), b0_hz.astype(np.float32)
    mask, finite = mask > 0, np.isfinite(sensitivities).all(axis=0) & np.isfinite(b0_hz)
    if (mask & ~finite).any():
        raise InputError(f"The maps in {path} are not finite inside the mask. Fill them, or save a mask without them.")
    sensitivities[:, ~finite] = b0_hz[~finite] = 0
    if not sensitivities[:, mask].any():
        raise InputError(f"The mask in {path} is empty, or no coil is sensitive in it. Check how the maps were saved.")
    return ExternalMaps(sensitivities, b0_hz, mask)
