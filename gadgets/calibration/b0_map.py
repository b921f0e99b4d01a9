"""A B0 map made elsewhere: NIfTI in Hz, placed by its affine."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from gadgets.calibration.volumes import Volume, read_nifti, reading
from gadgets.mrd import limits
from gadgets.mrd.files import open_input
from gadgets.mrd.xml import decode_text
from nfsense_core.errors import InputError
from nfsense_core.maps.smoothing import nearest_filled

_IN_HZ = {"hz": 1.0, "rad/s": 1 / (2 * np.pi)}
_LARGEST_HZ = 1e5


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
