"""The JSON of a `.scan` file, read as editors and scripts save it."""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.mrd import limits
from gadgets.mrd.files import open_input
from gadgets.mrd.xml import decode_text
from nfsense_core.errors import InputError

_FLAGS = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}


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
