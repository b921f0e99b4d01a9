"""The calibration file: a JSON description, raw arrays and a checksum. See docs/development/calibration-file.md."""

import hashlib
import json
import math
import os
import struct
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gadgets.calibration.calibration import Calibration
from gadgets.calibration.exam import Exam
from gadgets.mrd import limits
from nfsense_core import Grid, InputError, Maps

FORMAT_VERSION = 2
_MAGIC = b"\x89nfsense-cal\r\n\x1a\n"  # as in PNG, a transfer as text shows
_PREAMBLE = struct.Struct("<16sII")  # magic, version, bytes of the description
_DIGEST_BYTES = hashlib.sha256().digest_size
_BLOCK_BYTES = 2**20
_MOST_WARNINGS, _MOST_MAPS = 100, 256

# The maps of this release, as files describe them. Those of other names are passed over, so a new one needs no version.
_MAPS: dict[str, dict[str, Any]] = {
    "sensitivities": {"type": "complex64", "per_coil": True},
    "b0_hz": {"type": "float32", "per_coil": False},
    "mask": {"type": "uint8", "per_coil": False},
    "trusted": {"type": "uint8", "per_coil": False},
    "r2star": {"type": "float32", "per_coil": False},
    "magnitude": {"type": "float32", "per_coil": False},
}
_MAPS_OF_FORMAT_1 = ("sensitivities", "b0_hz", "mask", "trusted")
_TYPES = {"uint8": "u1", "int32": "<i4", "float32": "<f4", "float64": "<f8", "complex64": "<c8", "complex128": "<c16"}

Layout = list[tuple[str, tuple[int, ...]]]  # each array's type and shape


def is_calibration_file(path: str | Path) -> bool:
    try:
        with Path(path).open("rb") as file:
            return file.read(len(_MAGIC)) == _MAGIC
    except OSError:
        return False


def save_calibration(calibration: Calibration, path: str | Path) -> None:
    description = _description(calibration)
    arrays = [] if calibration.noise_covariance is None else [calibration.noise_covariance]
    for stack in calibration.stacks:
        named = {"trusted": stack.mask} | stack.named()
        arrays += [named[entry["name"]] for entry in description["maps"]]
    text = json.dumps(description).encode()
    opening = _PREAMBLE.pack(_MAGIC, FORMAT_VERSION, len(text)) + text
    digest = hashlib.sha256(opening)
    with Path(path).open("wb") as file:
        file.write(opening)
        for array, (kind, _) in zip(arrays, _layout(description), strict=True):
            content = np.ascontiguousarray(array, kind).data
            digest.update(content)
            file.write(content)
        file.write(digest.digest())


def load_calibration(path: str | Path) -> Calibration:
    try:
        with Path(path).open("rb") as file, np.errstate(over="raise", invalid="raise"):
            return _read(file, path)
    except OSError as error:
        raise InputError(f"Cannot read the calibration {path}: {error.strerror}. Check the path.") from None


def _read(file: BinaryIO, path: str | Path) -> Calibration:
    preamble = file.read(_PREAMBLE.size)
    if not preamble or not _MAGIC.startswith(preamble[: len(_MAGIC)]):
        raise InputError(f"{path} is not an nfsense calibration. Make one with `nfsense calibrate`.")
    version, text_bytes = _PREAMBLE.unpack(preamble.ljust(_PREAMBLE.size, b"\0"))[1:]
    if version > FORMAT_VERSION and _ends_in_its_digest(file):
        raise InputError(
            f"{path} is a calibration of format {version}, and this nfsense reads up to {FORMAT_VERSION}. "
            "Upgrade nfsense, or calibrate again."
        )
    try:
        _require(1 <= version <= FORMAT_VERSION and text_bytes <= limits.TEXT_BYTES)
        text = file.read(text_bytes)
        description = json.loads(text)
        if version == 1:
            description |= {"maps": _entries(_MAPS_OF_FORMAT_1), "echo_times_s": []}
        layout = _layout(description)
        array_bytes = sum(np.dtype(kind).itemsize * math.prod(shape) for kind, shape in layout)
        _require(file.tell() + array_bytes + _DIGEST_BYTES == os.fstat(file.fileno()).st_size)
        digest = hashlib.sha256(preamble + text)
        arrays = [np.fromfile(file, kind, math.prod(shape)).reshape(shape) for kind, shape in layout]
        for array in arrays:
            digest.update(array.data)
        _require(file.read() == digest.digest())
        return _calibration(description, arrays)
    except (ValueError, KeyError, TypeError, AttributeError, ArithmeticError, RecursionError):
        raise InputError(
            f"The calibration {path} is damaged or cut short. Copy it again, or calibrate again."
        ) from None


def _ends_in_its_digest(file: BinaryIO) -> bool:
    """Every version does, which tells a newer file from one whose version number is damaged."""
    digest, left = hashlib.sha256(), os.fstat(file.fileno()).st_size - _DIGEST_BYTES
    file.seek(0)
    for start in range(0, left, _BLOCK_BYTES):
        digest.update(file.read(min(_BLOCK_BYTES, left - start)))
    return file.read() == digest.digest()


def _require(condition: object) -> None:
    if not condition:
        raise ValueError


def _entries(names: Iterable[str]) -> list[dict[str, Any]]:
    return [{"name": name, **_MAPS[name]} for name in names]


def _description(calibration: Calibration) -> dict[str, Any]:
    names = dict.fromkeys([*_MAPS_OF_FORMAT_1, *calibration.stacks[0].named()])
    return {
        "maps": _entries(names),
        "echo_times_s": calibration.echo_times_s,
        "grids": [asdict(stack.grid) for stack in calibration.stacks],
        "has_noise": calibration.noise_covariance is not None,
        "live": calibration.active.tolist(),
        "coil_labels": calibration.coil_labels,
        "phase_sign": calibration.phase_sign,
        "phase_sign_declared": calibration.phase_sign_declared,
        "exam": asdict(calibration.exam),
        "volumetric": calibration.volumetric,
        "masked": calibration.masked,
        "mask_grow_mm": calibration.mask_grow_mm,
        "warnings": calibration.warnings,
    }


def _layout(description: dict[str, Any]) -> Layout:
    coils = len(description["live"])
    _require(0 < coils <= limits.CHANNELS and len(description["grids"]) > 0)
    layout: Layout = [("<c16", (coils, coils))] if description["has_noise"] else []
    _require(len(description["maps"]) <= _MOST_MAPS)
    for grid in description["grids"]:
        shape = Grid(**grid).shape
        for entry in description["maps"]:
            layout.append((_TYPES[entry["type"]], (coils, *shape) if entry["per_coil"] else shape))
    return layout


def _stack(grid: Grid, stored: Iterable[tuple[dict[str, Any], np.ndarray]]) -> Maps:
    named: dict[str, Any] = {}
    for entry, array in stored:
        if (name := entry["name"]) in _MAPS:
            _require(name not in named and _MAPS[name].items() <= entry.items() and np.isfinite(array).all())
            named[name] = array > 0 if entry["type"] == "uint8" else array
    _require("r2star" not in named or named["r2star"].min() >= 0)
    return Maps(grid, **named)


def _calibration(description: dict[str, Any], arrays: list[np.ndarray]) -> Calibration:
    covariance = arrays.pop(0) if description["has_noise"] else None
    entries, each_array = description["maps"], iter(arrays)
    stacks = tuple(_stack(Grid(**grid), zip(entries, each_array, strict=False)) for grid in description["grids"])
    echo_times_s = tuple(map(float, description["echo_times_s"]))
    _require(np.isfinite(echo_times_s).all() and (covariance is None or np.isfinite(covariance).all()))
    _require(description["phase_sign"] in (1, -1) and math.isfinite(description["mask_grow_mm"]))
    return Calibration(
        stacks=stacks,
        echo_times_s=echo_times_s,
        noise_covariance=covariance,
        active=np.array([bool(active) for active in description["live"]]),
        coil_labels=tuple(map(str, description["coil_labels"])),
        phase_sign=int(description["phase_sign"]),
        phase_sign_declared=bool(description["phase_sign_declared"]),
        exam=Exam.from_json(description["exam"]),
        volumetric=bool(description["volumetric"]),
        masked=bool(description["masked"]),
        mask_grow_mm=float(description["mask_grow_mm"]),
        warnings=tuple(map(str, description.get("warnings", ())))[:_MOST_WARNINGS],
    )
