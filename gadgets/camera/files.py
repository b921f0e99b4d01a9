"""A Skope scan's files: their names, the JSON that describes them, and the binary tables."""

import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.mrd import limits
from gadgets.mrd.files import open_input
from gadgets.mrd.xml import decode_text
from nfsense_core import InputError

DATA_SUFFIXES = (".kspha", ".raw", ".phase")  # in order of preference
SUFFIXES = (".scan", *DATA_SUFFIXES, ".kcoco", ".trig")
_SYNC = "_sync"
_FLAGS = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}
_VALUE_BYTES = 8  # a float64, or a pair of int32
_MOST_INTERLEAVES = 10**6
_LARGEST = 1e100  # no term or phase comes near it or its inverse, but bytes in another order do


def is_camera_path(path: Path) -> bool:
    """By its name, since the binary files have no header. Scanner data too may be called `.raw`."""
    suffix = path.suffix.lower()
    return suffix in SUFFIXES and (suffix != ".raw" or any(path.with_suffix(s).exists() for s in (".scan", ".SCAN")))


def scan_files(path: Path, number: int | None = None) -> dict[str, Path]:
    """The files by suffix, from any one of them, their stem, or their folder. `number` picks among a folder's scans."""
    if path.is_dir():
        path = _scan_in(path, number)
    named = path.suffix.lower()
    stem = path.stem if named in SUFFIXES else path.name
    files = {
        suffix: found
        for suffix in SUFFIXES
        for found in (path.with_name(stem + suffix.upper()), path.with_name(stem + suffix))
        if found.is_file()
    }
    if not path.exists() and (named in SUFFIXES or not files):
        raise InputError(f"There is no camera file {path}. Check the name.")
    if ".scan" not in files:
        raise InputError(f"There is no .scan file to describe {path}. Give a Skope scan, with all its files together.")
    passed_over = set(DATA_SUFFIXES) - {named} if named in DATA_SUFFIXES else set()
    return {suffix: found for suffix, found in files.items() if suffix not in passed_over}


def is_sync_scan(path: Path) -> bool:
    return path.stem.lower().endswith(_SYNC)


def _scan_in(folder: Path, number: int | None) -> Path:
    # macOS leaves a `._name` beside each file on foreign drives.
    scans = [path for path in sorted(folder.glob("[!.]*.[sS][cC][aA][nN]")) if not is_sync_scan(path)]
    numbered = [path for path in scans if path.name.startswith(f"{number}_")]
    if len(numbered or scans) != 1:
        raise InputError(f"{folder} holds {len(scans)} camera scans. Name one .scan file.")
    return (numbered or scans)[0]


class Description:
    """Entries go by dotted names, such as `scanDef.data.k.dt`. One that is missing or of the wrong kind is refused."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open_input(path) as file:
            limits.check(f"The size of {path} in bytes", path.stat().st_size, limits.TEXT_BYTES)
            raw = file.read()
        try:
            self._root = _parsed(raw)
        except (ValueError, RecursionError) as error:
            cause = f"is not whole, valid JSON ({str(error)[:80]})" if raw else "is empty"
            raise InputError(f"{path} {cause}. Copy it from the camera again.") from None
        if not (self.has("scanDef") and self.has("acquisitionResults")):
            raise InputError(
                f"{path} lacks scanDef or acquisitionResults, so it does not describe a finished Skope scan. "
                "Copy it from the camera again."
            )

    def has(self, name: str) -> bool:
        return self._find(name) is not None

    def first(self, *names: str) -> str:
        """The first of `names` that the file has; the very first, for the refusal, if it has none."""
        return next(filter(self.has, names), names[0])

    def text(self, name: str) -> str:
        value = self._find(name)
        value = int(value) if isinstance(value, float) and value.is_integer() else value
        return str(value).strip()[:100] if isinstance(value, str | int | float) else ""

    def number(self, name: str, low: float, high: float) -> float:
        try:
            value = float(self._find(name))
        except (TypeError, ValueError, OverflowError):
            value = math.nan
        if not low <= value <= high:
            raise self.wrong(name, f"a number from {low:g} to {high:g}")
        return value

    def count(self, name: str, low: int = 0, high: float = 1e9) -> int:
        value = self.number(name, low, high)
        if value != int(value):
            raise self.wrong(name, "a whole number")
        return int(value)

    def flag(self, name: str) -> bool | None:
        if self.has(name) and self.text(name).lower() not in _FLAGS:
            raise self.wrong(name, "true or false")
        return _FLAGS.get(self.text(name).lower())

    def flags(self, name: str) -> np.ndarray:
        values = self._find(name)
        words = [str(value).strip().lower() for value in values] if isinstance(values, list) else []
        if not 0 < len(words) <= limits.CHANNELS // 2 or not set(words) <= set(_FLAGS):
            raise self.wrong(name, "a list of true and false")
        return np.array([_FLAGS[word] for word in words])

    def array(self, name: str) -> np.ndarray:
        """What is null in the file is NaN."""
        try:
            values = np.array(self._find(name), float)
        except (TypeError, ValueError, OverflowError):
            values = np.array(math.nan)
        if not values.ndim:
            raise self.wrong(name, "a list of numbers")
        return values

    def wrong(self, name: str, wanted: str) -> InputError:
        found = f"{str(self._find(name))[:40]!r}" if self.has(name) else "missing"
        return InputError(f"In {self.path}, {name} is {found}, but must be {wanted}. Copy it from the camera again.")

    def _find(self, name: str) -> Any:
        value = self._root
        for key in name.split("."):
            value = value.get(key) if isinstance(value, dict) else None
        return value


def _parsed(raw: bytes) -> Any:
    try:
        return json.loads(decode_text(raw), strict=False)
    except ValueError:
        # In East Asian code pages a character's second byte may be a backslash. No entry that is used holds one.
        return json.loads(decode_text(re.sub(rb"[\x81-\xfe]\\", b"?", raw)), strict=False)


@dataclass(frozen=True)
class Table:
    path: Path
    samples: int
    channels: int

    def count_recordings(self, description: Description) -> int:
        """How many the file holds, which must be as many as were acquired."""
        size = self.samples * self.channels * _VALUE_BYTES
        limits.check(f"The size of one recording of {self.path} in bytes", size, limits.MESSAGE_BYTES)
        acquired, held = _acquired(description), self.path.stat().st_size
        if held % size or held // size not in acquired:
            expected = acquired[0] * size
            cause = "is truncated or belongs" if held < expected else "belongs"
            raise InputError(
                f"{self.path} {cause} to another scan: it has {held:,} bytes, but {description.path.name} describes "
                f"{expected:,} ({acquired[0]} recording(s) of {self.samples} samples and {self.channels} channels). "
                "Copy the scan's files from the camera again."
            )
        if not held:
            raise InputError(f"{self.path} is empty: the camera acquired nothing. Check that its triggers arrive.")
        return held // size

    def read(self, recording: int, samples: int, dtype: str = ">f8") -> np.ndarray:
        """The first `samples` of a recording, as (channels, samples); a channel of int32 pairs makes two."""
        row_bytes = self.channels * _VALUE_BYTES
        with open_input(self.path) as file:
            try:
                file.seek(recording * self.samples * row_bytes)
                raw = file.read(samples * row_bytes)
            except OSError as error:
                raise InputError(f"Cannot read {self.path}: {error.strerror}. Copy it again.") from None
        if len(raw) < samples * row_bytes:
            raise InputError(f"{self.path} was cut short while it was being read. Copy it again.")
        values = np.frombuffer(raw, dtype).reshape(samples, -1).T
        with np.errstate(invalid="ignore"):
            sizes = np.abs(values[:, :: 1 + samples // 256].astype(float))
        if np.mean((sizes > 0) & (sizes < 1 / _LARGEST) | (sizes > _LARGEST) & (sizes < np.inf)) > 0.1:
            raise InputError(f"{self.path} does not hold big-endian numbers, as Skope writes them. Give the original.")
        return values


def _acquired(description: Description) -> list[int]:
    """The counts of recordings that the description allows, the likeliest first. A last dynamic may be incomplete."""
    interleaves = description.count("scanDef.sequenceParameters.nrInterleaves", 1, _MOST_INTERLEAVES)
    whole = description.count("acquisitionResults.acquiredDynamics") * interleaves
    name = "acquisitionResults.acquiredInterleaves"
    if not description.has(name):
        return [whole, *range(max(1, whole - interleaves + 1), whole + interleaves)]
    total = description.count(name)
    return [total, whole] if abs(total - whole) < interleaves else [whole]
