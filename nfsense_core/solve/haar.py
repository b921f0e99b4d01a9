"""Soft thresholding of the Haar wavelet's details, averaged over every shift of the image.

PyWavelets has this transform, but only on the CPU, for sizes that are multiples of 2^levels, and with all of its bands
in memory at once. Here the grid is one flat array, in which a step along any axis is an offset.
"""

import math

import numpy as np

from nfsense_core.encoding.operator import DeviceArray
from nfsense_core.solve.model import Model

# Of each level's threshold, finest first. Coarse details are well encoded, so shrinking them mostly costs contrast.
_LEVELS = (1.0, 0.3)
_TINY = 1e-30


class HaarShrinkage:
    """The proximal step of the penalty. Use it within the operator's session."""

    def __init__(self, model: Model) -> None:
        shape, axes, upload = model.grid.shape, model.grid.encoded_axes, model.operator.upload
        self._strides = [math.prod(shape[axis + 1 :]) for axis in axes]
        self._inside = upload(np.flatnonzero(model.mask))
        self._grid = upload(np.zeros(model.mask.size, np.complex64))
        self._thresholds: list[DeviceArray] = []  # of each level's sums and differences, by their first voxel
        for level, fraction in enumerate(_LEVELS):
            width = 2 ** (level + 1)
            if not axes or any(shape[axis] < width for axis in axes):
                break
            # A block that would leave the grid has no threshold: opposite faces are no neighbours.
            fitting = tuple(slice(size - width + 1 if axis in axes else size) for axis, size in enumerate(shape))
            thresholds = np.zeros(shape, np.float32)
            thresholds[fitting] = fraction * width ** (len(axes) / 2)
            self._thresholds.append(upload(thresholds.ravel()))

    def __call__(self, x: DeviceArray, threshold: float) -> DeviceArray:
        """`x` (voxels,) with the finest details of an orthonormal transform smaller by `threshold`."""
        if not self._thresholds:
            return x
        self._grid[self._inside] = x
        return x - self._removed_from(self._grid, 0, threshold)[self._inside]

    def _removed_from(self, smooth: DeviceArray, level: int, threshold: float) -> DeviceArray:
        """What this level and the coarser ones take away."""
        offsets = [stride * 2**level for stride in self._strides]
        limits = threshold * self._thresholds[level][: len(smooth) - sum(offsets)]
        return self._through(smooth, offsets, level, threshold, limits) * 0.25 ** len(offsets)

    def _through(
        self, band: DeviceArray, offsets: list[int], level: int | None, threshold: float, limits: DeviceArray
    ) -> DeviceArray:
        """Split `band` along each axis, clip its details and join them again. `level` is None in a band of details."""
        if not offsets:
            if level is None:
                return band * (limits / (np.maximum(abs(band), limits) + _TINY))
            is_last = level + 1 == len(self._thresholds)
            return 0.0 if is_last else self._removed_from(band, level + 1, threshold)
        offset, *others = offsets
        sums = self._through(band[:-offset] + band[offset:], others, level, threshold, limits)
        differences = self._through(band[:-offset] - band[offset:], others, None, threshold, limits)
        joined = np.zeros_like(band)
        joined[:-offset] = sums + differences
        joined[offset:] += sums - differences
        return joined
