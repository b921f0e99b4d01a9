"""The concomitant fields that come with any gradient."""

import numpy as np

PROTON_HZ_PER_T = 42.577478e6


def concomitant_terms(linear: np.ndarray, step_s: float, field_t: float) -> np.ndarray:
    """Terms 16 to 19 (4, samples) in rad/m² that a symmetric gradient coil adds to `linear` (3, samples) in rad/m."""
    x, y, z = np.diff(linear, prepend=linear[:, :1])
    products = np.array([(x * x + y * y) / 2, z * z / 8, -x * z / 2, -y * z / 2])
    return np.cumsum(products, axis=1) / (2 * np.pi * PROTON_HZ_PER_T * step_s * field_t)
