"""One of Skope's binary files: no header, big-endian, and shaped (recording, sample, channel)."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gadgets.camera.description import Description
from gadgets.mrd import limits
from gadgets.mrd.files import open_input
from nfsense_core.errors import InputError

_VALUE_BYTES = 8  # a float64, or a pair of int32
_MOST_INTERLEAVES = 10**6
_LARGEST = 1e100  # no term or phase comes near it or its inverse, but bytes in another order do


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
