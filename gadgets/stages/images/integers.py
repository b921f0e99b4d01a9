"""Real images as the 12-bit integers that a scanner shows, on one scale for the whole scan."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from gadgets.settings import Settings
from gadgets.stages.model import Solved
from gadgets.stages.model.index import Failure, declared_count
from nfsense_core import InputError

log = logging.getLogger(__name__)

_LARGEST = 4095
MIDDLE = 2048  # where the brightest voxel goes, which leaves room for later repetitions; also the zero of signed maps
_EARLY_PEAK = 1280  # where it goes while slices are still to come, which may be brighter
# An image speaks for the others if this share of it is well above both the noise and its own haze.
_FILLED, _OVER_NOISE, _OF_PEAK = 0.15, 25.0, 0.1
_MOST_REPETITIONS = 3  # that are waited for while all images are noise


def with_scale(results: Iterable[Solved | Failure], settings: Settings) -> Iterator[tuple[Solved | Failure, float]]:
    """Each result with the scan's factor from magnitudes to integers.

    Without `output_scale`, the first images wait while they are nearly empty.
    """
    rest, scale = iter(results), settings.output_scale
    if settings.output_type != "float32" and scale is None:
        held = _Held(settings.resources.memory_bytes)
        try:
            for result in rest:
                if isinstance(result, Failure):
                    yield result, 1.0
                elif held.add(result):
                    break
        except InputError:
            yield from held.drain()
            raise
        scale = held.scale
        log.info("Integer images have output_scale=%.6g.", scale)
        yield from held.drain()
    for result in rest:
        yield result, scale or 1.0


class _Held:
    """The first images, until they show how bright the scan is."""

    def __init__(self, room_bytes: int) -> None:
        self._images: list[Solved] = []
        self._room_bytes = room_bytes
        self._peak, self._target = 0.0, MIDDLE
        self._has_signal = False
        self._slices: set[int] = set()
        self._series: Counter[tuple[int, ...]] = Counter()

    @property
    def scale(self) -> float:
        return float(f"{self._target / self._peak:.6g}") if self._peak else 1.0  # as it is logged

    def add(self, solved: Solved) -> bool:
        """Whether the scale is now settled."""
        index, magnitude = solved.index, np.abs(solved.reconstruction.image)
        self._images.append(solved)
        self._room_bytes -= solved.task.nbytes
        self._peak = max(self._peak, float(magnitude.max()))
        self._has_signal = self._has_signal or solved.task.has_signal()
        self._slices.add(index.head.idx.slice)
        self._series[index.series_key] += 1
        repetitions, declared = self._series[index.series_key], index.encoding.limits.get("slice")
        has_all = len(self._slices) >= declared.count if declared else index.is_volume
        # A header may declare no slices, or more than are acquired. Then the first repeat shows them all.
        has_all = has_all or (repetitions > 1 and (declared is None or len(self._slices) > 1))
        is_last_chance = repetitions >= min(_MOST_REPETITIONS, declared_count(index.encoding, ("repetition",)))
        if has_all and (self._has_signal or is_last_chance):
            return True
        if _is_filled(solved, magnitude) or self._room_bytes < 0:
            self._target = MIDDLE if has_all else _EARLY_PEAK
            return True
        return False

    def drain(self) -> Iterator[tuple[Solved, float]]:
        while self._images:
            yield self._images.pop(0), self.scale


def _is_filled(solved: Solved, magnitude: np.ndarray) -> bool:
    """Without a noise scan there is no telling a faint image from a bright one."""
    task = solved.task
    if task.noise_variance is None:
        return False
    noise = np.sqrt(task.noise_variance / sum(len(shot.data) for shot in task.encoded.shots))
    signal = magnitude * np.linalg.norm(task.maps.sensitivities, axis=0)
    return bool(np.mean(signal > max(_OVER_NOISE * noise, _OF_PEAK * signal.max())) >= _FILLED)


def as_integers(values: np.ndarray, scale: float, zero: int, kind: str) -> tuple[np.ndarray, float]:
    """The integers, and the share of them that had to be clipped."""
    exact = np.rint(values.astype(float) * scale + zero)
    clipped = np.count_nonzero((exact < 0) | (exact > _LARGEST + 1)) / exact.size
    return np.clip(exact, 0, _LARGEST).astype(kind), clipped
