"""The structural similarity (SSIM) of images to one reference."""

import numpy as np
from scipy import ndimage

from nfsense_core.errors import InputError

_WINDOW_VOXELS = (0, 1.5, 1.5)  # the Gaussian of Wang et al., within each plane
_LUMINANCE, _CONTRAST = 0.01**2, 0.03**2  # their constants, for a range of 1


class Similarity:
    """Compares magnitudes (slice, phase, read) inside a mask. The scale of neither image matters."""

    def __init__(self, reference: np.ndarray, mask: np.ndarray) -> None:
        magnitude = np.abs(reference).astype(float)
        if not (brightest := magnitude[mask].max()):
            raise InputError("The reference image is zero inside the mask. Give one that shows the same object.")
        self._mask, self._reference = mask, magnitude / brightest
        self._mean = self._local(self._reference)
        self._variance = self._local(self._reference**2) - self._mean**2

    def __call__(self, image: np.ndarray) -> float:
        magnitude = np.abs(image).astype(float)
        # Equal means: a least-squares gain would shrink with the noise, and so hide some of it.
        magnitude *= self._reference[self._mask].mean() / (magnitude[self._mask].mean() or 1)
        mean = self._local(magnitude)
        variance = self._local(magnitude**2) - mean**2
        covariance = self._local(magnitude * self._reference) - mean * self._mean
        luminance = (2 * mean * self._mean + _LUMINANCE) / (mean**2 + self._mean**2 + _LUMINANCE)
        return float(np.mean(luminance * (2 * covariance + _CONTRAST) / (variance + self._variance + _CONTRAST)))

    def _local(self, values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(values, _WINDOW_VOXELS, truncate=3.5)[self._mask]
