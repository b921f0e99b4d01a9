"""Images wait on the disk until the last has come, since only then is their order known."""

import functools
import math
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np

from gadgets.mrd.images import GRID_FIELDS, image_grid, warnings_of
from gadgets.mrd.library import ismrmrd
from nfsense_core import Grid

SOLVER_FACTS = ("engine", "iterations", "stop_reason", "delay_us", "scale")  # meta attributes, after "nfsense_"
_MAPS = ("b0", "mask", "sensitivities", "r2star")
_NOISE_MAPS = ("noise", "gfactor")  # one for each time series, so a slice may have several
_CONTENTS = ("main", "phase", *_MAPS, *_NOISE_MAPS)


class Counters(NamedTuple):
    contrast: int = 0
    phase: int = 0
    set: int = 0
    average: int = 0


@dataclass(frozen=True)
class Kind:
    """What the images of one file have in common."""

    series: int
    content: str  # one of _CONTENTS
    counters: Counters
    channels: int
    dtype: np.dtype

    @property
    def is_map(self) -> bool:
        return self.content in _MAPS + _NOISE_MAPS

    @property
    def has_counters(self) -> bool:
        return self.content not in _MAPS


@dataclass(frozen=True, slots=True)
class Entry:
    kind: Kind
    grid: Grid  # in patient coordinates
    slice: int
    repetition: int
    offset: int | None = None  # in the spool; None for an image that failed
    time_stamp: int = 0
    rescale: tuple[float, float] = (1.0, 0.0)  # slope and intercept, from stored numbers to values
    solver: tuple[str, ...] = ()  # SOLVER_FACTS
    warnings: tuple[str, ...] = ()
    multiband_factor: int = 1


class Spool:
    def __init__(self, file: IO[bytes]) -> None:
        self.entries: list[Entry] = []
        self._file = file

    def add(self, image: ismrmrd.Image) -> None:
        if not image.data.size:
            return
        kind = _kind(image)
        entry = Entry(
            _shared(kind),
            image_grid(image.data.shape[:0:-1], *(getattr(image, name) for name in GRID_FIELDS[1:])),
            image.slice,
            0 if kind.is_map else image.repetition,
            self._file.tell(),
            image.acquisition_time_stamp,
            _shared((_number(image, "RescaleSlope") or 1.0, _number(image, "RescaleIntercept"))),
            _shared(tuple(str(image.meta.get(f"nfsense_{name}", "")) for name in SOLVER_FACTS)),
            _shared(tuple(warnings_of(image))),
            max(1, int(_number(image, "nfsense_multiband_factor"))),
        )
        self._file.write(np.ascontiguousarray(image.data).data)
        self.entries.append(entry)

    def voxels(self, entry: Entry, channel: int) -> np.ndarray:
        """(slice, phase, read), as stored. Nothing may be added afterwards."""
        assert entry.offset is not None
        size = math.prod(entry.grid.shape) * entry.kind.dtype.itemsize
        self._file.seek(entry.offset + channel * size)
        return np.frombuffer(self._file.read(size), entry.kind.dtype).reshape(entry.grid.shape)


@functools.lru_cache(1024)
def _shared(value: Any) -> Any:
    """One object for equal values, so that a long series' entries stay small."""
    return value


def _kind(image: ismrmrd.Image) -> Kind:
    content = image.meta.get("nfsense_content")
    if content not in _CONTENTS:
        content = "phase" if image.image_type == ismrmrd.IMTYPE_PHASE else "main"
    # A map carries the counters of whichever image of its slice came first.
    counters = Counters() if content in _MAPS else Counters(image.contrast, image.phase, image.set, image.average)
    return Kind(image.image_series_index, content, counters, len(image.data), image.data.dtype)


def _number(image: ismrmrd.Image, name: str) -> float:
    try:
        value = float(image.meta.get(name, 0))
    except (TypeError, ValueError):
        return 0.0
    return value if math.isfinite(value) else 0.0
