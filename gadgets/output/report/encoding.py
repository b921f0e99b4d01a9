"""What encoded one image, reduced to what a plot can show."""

import math
from dataclasses import dataclass

import numpy as np

from gadgets.settings import Settings
from gadgets.stages.model import Task
from nfsense_core.fields.basis import LINEAR, basis
from nfsense_core.solve.kspace_filter import hull_filter

_MOST_SAMPLES = 8000
_MOST_POINTS = 40_000
_MOST_VOXELS = 5000


@dataclass(frozen=True, eq=False)
class EncodingView:
    label: str
    shots: int
    samples: int  # of all shots
    term_noise_rad: float  # RMS at 10 cm, which was removed
    times_ms: np.ndarray  # (samples shown,), of the first shot
    terms: np.ndarray  # (samples shown, 4 | 9 | 16 | 20), rad/mⁿ
    reach: np.ndarray  # (terms,): the largest size of each term's function inside the mask, mⁿ
    points: np.ndarray  # (points, 3), of all shots, in cycles per field of view along slice, phase and read
    shape: tuple[int, int, int]
    passed: np.ndarray | None  # (slice, phase, read), bool, with k = 0 in the middle; None with the filter off

    @classmethod
    def of(cls, task: Task, settings: Settings) -> "EncodingView":
        shots, grid = task.shots(), task.maps.grid
        times = shots.times[0]
        restarts = np.flatnonzero(np.diff(times) < 0)  # shots of unequal length come joined
        first = _thinned(np.arange(restarts[0] + 1 if restarts.size else len(times)), _MOST_SAMPLES)
        terms = shots.terms.reshape(-1, shots.terms.shape[-1])
        some = np.zeros(grid.shape, bool)
        some.flat[_thinned(np.flatnonzero(task.maps.mask), _MOST_VOXELS)] = True
        to_cycles = -np.array(grid.axes).T * grid.fov_m / (2 * np.pi)  # a sample at k sees the spectrum at −k
        return cls(
            label=str(task.index),
            shots=len(task.encoded.shots),
            samples=len(terms),
            term_noise_rad=task.encoded.term_noise_rad,
            times_ms=times[first] * 1e3,
            terms=shots.terms[0, first],
            reach=np.abs(basis(grid.positions_m(some), terms.shape[1])).max(axis=0, initial=0),
            points=_thinned(terms, _MOST_POINTS)[:, LINEAR] @ to_cycles,
            shape=grid.shape,
            passed=np.fft.fftshift(hull_filter(shots.terms, grid)) if settings.kspace_filter else None,
        )


def _thinned(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[:: max(1, math.ceil(len(rows) / most))]
