"""Each voxel's matrix of coils by echoes, split into a coil vector and a series of echoes."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

_POWER_ITERATIONS = 2  # each shrinks the error by (σ₂/σ₁)², which is tiny wherever there is signal
_LEAST_SIGNAL = 0.1
_BLOCK_BYTES = 2**20  # stays in a core's cache through all passes


@dataclass(frozen=True, eq=False)
class Combination:
    """`vectors[c] * echoes[e]` is the best rank-one fit to the whitened coil images. Their common phase is free."""

    vectors: np.ndarray  # (channel, slice, phase, read), complex64, of unit norm over channels
    echoes: np.ndarray  # (echo, slice, phase, read), complex64
    magnitude: np.ndarray  # (slice, phase, read), float32: the first echo's root sum of squares

    def noise_level(self, tissue: np.ndarray) -> float:
        """The deviation of the echoes' real part, by what the fit leaves over in `tissue`; infinite with one coil."""
        freedom = (len(self.vectors) - 1) * (1 - 1 / len(self.echoes))
        if freedom == 0:
            return math.inf
        left = np.square(self.magnitude[tissue], dtype=float) - np.square(abs(self.echoes[0][tissue]), dtype=float)
        return math.sqrt(max(float(np.median(left)), 0) / (2 * freedom))

    def drowning_level(self) -> np.ndarray:
        """(slice, phase, read): the noise level at which noise alone could give each voxel's echoes."""
        largest = 2 * (math.sqrt(len(self.vectors)) + math.sqrt(len(self.echoes))) ** 2  # squared singular value
        return np.sqrt(sum(abs(echo) ** 2 for echo in self.echoes) / largest)


def bright_tissue(magnitude: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """The `trusted` voxels without the dim ones, however many those are."""
    return trusted & (magnitude >= np.percentile(magnitude[trusted], 95) / 5)


def signal_fraction(drowning_level: np.ndarray, noise_level: float | np.ndarray) -> np.ndarray:
    """How much of each voxel's power is surely not noise. The fit makes a dim voxel look brighter than it is."""
    return np.maximum(1 - np.square(noise_level / np.maximum(drowning_level, noise_level + 1e-30)), _LEAST_SIGNAL)


def combine(
    images_of: Callable[[int], Sequence[np.ndarray]],
    shape: tuple[int, int, int],
    echoes: int,
    whitener: np.ndarray,
    threads: int,
) -> Combination:
    """Work through the slices, so that no more than a few are ever held as coil images.

    `images_of(slice)` gives each echo's (coil, phase, read). `whitener` (channel, coil) must bring them to about unit
    size.
    """
    result = Combination(
        np.empty((len(whitener), *shape), np.complex64),
        np.empty((echoes, *shape), np.complex64),
        np.empty(shape, np.float32),
    )
    rows = max(1, _BLOCK_BYTES // (8 * echoes * whitener.shape[1] * shape[2]))

    def fill(images: Sequence[np.ndarray], index: int, start: int) -> None:
        block = np.array([echo[:, start : start + rows] for echo in images])
        white = whitener @ block.reshape(*block.shape[:2], -1)
        for whole, part in zip((result.vectors, result.echoes, result.magnitude), _leading_pair(white), strict=True):
            whole[..., index, start : start + rows, :] = part.reshape(*part.shape[:-1], -1, shape[2])

    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        for index in range(shape[0]):
            images = images_of(index)
            for task in [pool.submit(fill, images, index, start) for start in range(0, shape[1], rows)]:
                task.result()
    return result


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """Scale (channel, ...) to unit norm over channels, in place. Zero stays zero."""
    vectors *= 1 / np.maximum(np.sqrt(sum(abs(channel) ** 2 for channel in vectors)), 1e-18)
    return vectors


def phasors(values: np.ndarray) -> np.ndarray:
    """exp(i·angle), without the trigonometry. Zero gives one."""
    size = abs(values)
    return np.divide(values, size, out=np.ones_like(values), where=size > 1e-30)


def _leading_pair(white: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first singular vector of each voxel of (echo, channel, voxel), the echoes along it, and the magnitude."""
    magnitude = np.linalg.norm(white[0], axis=0)
    vector = white[0] / np.maximum(magnitude, 1e-18)
    products = np.empty_like(white)
    for _ in range(_POWER_ITERATIONS):
        series = np.multiply(white, vector.conj(), out=products).sum(axis=1)
        vector = np.multiply(white, series.conj()[:, None], out=products).sum(axis=0)
        vector /= np.maximum(np.linalg.norm(vector, axis=0), 1e-18)
    return vector, np.multiply(white, vector.conj(), out=products).sum(axis=1), magnitude
