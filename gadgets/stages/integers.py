"""Real images as the 12-bit integers that a scanner shows, on one scale for the whole scan."""

import logging
from collections.abc import Iterable, Iterator

import numpy as np

from gadgets.settings import Settings
from gadgets.stages.failure import Failure
from gadgets.stages.task import Solved
from nfsense_core.errors import InputError

log = logging.getLogger(__name__)

_LARGEST = 4095
MIDDLE = 2048  # where the brightest voxel goes, which leaves room for later repetitions; also the zero of signed maps


def with_scale(results: Iterable[Solved | Failure], settings: Settings) -> Iterator[tuple[Solved | Failure, float]]:
    """Each result with the scan's factor from magnitudes to integers.

    The first slice may be nearly empty, so without `output_scale` results wait until every slice has been seen.
    """
    rest, scale = iter(results), settings.output_scale
    if settings.output_type != "float32" and scale is None:
        first = _FirstVolume()
        try:
            first.fill(rest)
        except InputError:
            yield from first.drain()
            raise
        scale = first.scale
        log.info("Integer images have output_scale=%.6g.", scale)
        yield from first.drain()
    for result in rest:
        yield result, scale or 1.0


class _FirstVolume:
    def __init__(self) -> None:
        self._results: list[Solved | Failure] = []
        self._peak = 0.0

    @property
    def scale(self) -> float:
        return float(f"{MIDDLE / self._peak:.6g}") if self._peak else 1.0  # as it is logged

    def fill(self, results: Iterator[Solved | Failure]) -> None:
        slices: set[int] = set()
        series: set[tuple[int, ...]] = set()
        for result in results:
            self._results.append(result)
            if isinstance(result, Solved):
                self._peak = max(self._peak, float(np.abs(result.reconstruction.image).max()))
            frame = result.frame
            declared = frame.encoding.limits.get("slice")
            # A header may declare no slices, or more than are acquired. Then the first repeat shows them all.
            repeats = frame.series_key in series and (declared is None or len(slices) > 1)
            slices.add(frame.head.idx.slice)
            series.add(frame.series_key)
            has_all = len(slices) >= declared.count if declared else frame.is_volume
            if self._peak and (has_all or repeats):
                return

    def drain(self) -> Iterator[tuple[Solved | Failure, float]]:
        while self._results:
            yield self._results.pop(0), self.scale


def as_integers(values: np.ndarray, scale: float, zero: int, kind: str) -> tuple[np.ndarray, float]:
    """The integers, and the share of them that had to be clipped."""
    exact = np.rint(values.astype(float) * scale + zero)
    clipped = np.count_nonzero((exact < 0) | (exact > _LARGEST + 1)) / exact.size
    return np.clip(exact, 0, _LARGEST).astype(kind), clipped
