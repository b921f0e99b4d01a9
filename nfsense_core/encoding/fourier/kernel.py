"""How each axis of the oversampled grid is laid out, and the weights that lead from it to the samples."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.fft import next_fast_len

from nfsense_core.encoding import _native

_DEGREE = 9  # of the weights, as polynomials in a sample's place between two points
_FRACTIONS = 0.5 * np.cos(np.pi * np.arange(17) / 16)
_OVERSAMPLING = (1.1, 3.0)
COPY_SECONDS, _BUTTERFLY_SECONDS = 2.3e-8, 8e-10  # for a point of the grid, along one axis
_LARGEST_PRIME = 100  # larger ones cost no more, by Bluestein's algorithm


@dataclass(frozen=True, eq=False)
class CartesianAxis:
    """Its samples lie on the grid. Voxels beyond one period fold back, as they do in the scan."""

    extent: int
    size: int
    width = 1
    error = 0.0
    amplification = 1.0

    @property
    def occupied(self) -> slice:
        return slice(0, min(self.extent, self.size))

    def points(self, indices: np.ndarray) -> np.ndarray:
        return indices % self.size

    def scaling(self) -> np.ndarray:
        return np.ones(self.extent)

    def taps(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each sample's first point, its weights (samples, width), and the turns that it needs beyond them."""
        return np.rint(k * self.size) % self.size, np.ones((len(k), 1), np.float32), -k * (self.extent // 2)


@dataclass(frozen=True, eq=False)
class GriddedAxis:
    """Voxels are scaled as for a Kaiser-Bessel kernel, and the weights are those that then err least."""

    extent: int
    size: int  # even
    width: int
    error: float  # relative, of the worst voxel
    amplification: float  # of rounding errors by the scaling, RMS
    polynomials: np.ndarray  # (powers, width)

    @property
    def occupied(self) -> slice:
        first = self.size // 2 - self.extent // 2
        return slice(first, first + self.extent)

    def points(self, indices: np.ndarray) -> np.ndarray:
        return indices + self.occupied.start

    def scaling(self) -> np.ndarray:
        return _scaling((np.arange(self.extent) - self.extent // 2) / self.size, self.extent / self.size, self.width)

    def taps(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        place = k * self.size - (self.width - 1) / 2
        first = np.rint(place)
        weights = np.vander(place - first, _DEGREE + 1, increasing=True) @ self.polynomials
        # The voxels lie about the middle of the grid, which changes the sign of every other point.
        return first % self.size, (weights * (-1.0) ** np.arange(self.width)).astype(np.float32), first / 2


Axis = CartesianAxis | GriddedAxis


@lru_cache(256)
def gridded_axes(extent: int, error: float) -> tuple[GriddedAxis, ...]:
    """For each width, the axis with the quickest FFT that reaches `error`. A wider kernel must allow a quicker one."""
    least, most = (2 * math.ceil(factor * (extent + 1) / 2) for factor in _OVERSAMPLING)
    sizes = [size for size in range(least, max(most, _native.WIDEST_KERNEL + 1) + 1, 2) if size == next_fast_len(size)]
    sizes.sort(key=line_seconds)
    found: list[GriddedAxis] = []
    for width in range(2, _native.WIDEST_KERNEL + 1):
        # No kernel of this width errs much less than the exponential says.
        hopeful = (n for n in sizes if n >= width and math.exp(-math.pi * width * math.sqrt(1 - extent / n)) < error)
        if axis := next((each for size in hopeful if (each := _designed(extent, size, width)).error <= error), None):
            found.append(axis)
            sizes = sizes[: sizes.index(axis.size)]
    return tuple(found)


@lru_cache(1024)
def line_seconds(size: int) -> float:
    """What a batch's FFT along one line takes on one core. Most is copying, and the rest grows with the primes."""
    butterflies, rest = 0, size
    for prime in range(2, _LARGEST_PRIME):
        while rest % prime == 0:
            butterflies, rest = butterflies + prime - 1, rest // prime
    return size * (COPY_SECONDS + _BUTTERFLY_SECONDS * (butterflies + _LARGEST_PRIME * (rest > 1))) * (size > 1)


def _designed(extent: int, size: int, width: int) -> GriddedAxis:
    frequencies = extent // 2 / size * np.cos(np.pi * np.arange(25) / 48)  # densest at the edge, where it errs most
    scaling = _scaling(frequencies, extent / size, width)[:, None]
    offered = scaling * np.exp(2j * np.pi * np.outer(frequencies, np.arange(width) - (width - 1) / 2))
    wanted = np.exp(2j * np.pi * np.outer(frequencies, _FRACTIONS))
    matrix, targets = (np.vstack([part.real, part.imag]) for part in (offered, wanted))
    weights = np.linalg.lstsq(matrix, targets, rcond=1e-6)[0]
    squared = np.abs(offered @ weights - wanted) ** 2
    error = max(squared.mean(axis=1).max(), squared.mean(axis=0).max()) ** 0.5
    polynomials = np.polynomial.polynomial.polyfit(_FRACTIONS, weights.T, _DEGREE)
    even = _scaling(np.linspace(0, frequencies[0], 16), extent / size, width)
    amplification = np.sqrt(np.mean(even**2) * np.square(weights).sum(axis=0).mean())
    return GriddedAxis(extent, size, width, float(error), float(amplification), polynomials)


def _scaling(frequencies: np.ndarray, filled: float, width: int) -> np.ndarray:
    """One over the kernel's transform, at `frequencies` in turns a point. The voxels fill that share of the grid."""
    squared_beta = np.pi**2 * ((width * (1 - filled / 2)) ** 2 - 0.8)  # Beatty et al., IEEE TMI 24:799, 2005
    z = np.sqrt(np.maximum(squared_beta - (np.pi * width * np.append(frequencies, 0)) ** 2, 1e-6))
    transform = np.sinh(z) / z
    return transform[-1] / transform[:-1]
