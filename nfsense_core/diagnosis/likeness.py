"""How alike the magnitudes of two images (slice, phase, read) are."""

import itertools

import numpy as np

_MIRRORED = 0.3  # mirroring leaves less than this share of the difference


def difference(image: np.ndarray, other: np.ndarray) -> float:
    """Relative, in the L2 norm."""
    first, second = np.abs(image).astype(float), np.abs(other).astype(float)
    return float(np.linalg.norm(first - second) / (np.linalg.norm(second) or 1.0))


def is_mirror_image(image: np.ndarray, other: np.ndarray) -> bool:
    """Whether reversing some axes about the grid's centre, or swapping read and phase, turns one into the other."""
    forms = [image, image.swapaxes(1, 2)] if image.shape[1] == image.shape[2] else [image]
    orders = [(np.arange(size), (2 * (size // 2) - np.arange(size)) % size) for size in image.shape]
    least = min(difference(form[np.ix_(*order)], other) for form in forms for order in itertools.product(*orders))
    return least < _MIRRORED * difference(image, other)
