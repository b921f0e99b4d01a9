"""The spatial functions that field terms multiply, the order of their columns, and the concomitant terms."""

from collections.abc import Sequence

import numpy as np

TERM_COUNTS = (4, 9, 16, 20)  # up to first, second and third order; then with the concomitant terms
LINEAR = slice(1, 4)
HARMONICS = 16
ALL_TERMS = 20
ORDER_OF_TERM = np.repeat([0, 1, 2, 3, 2], [1, 3, 5, 7, 4])
_MEAN_SQUARES = np.array([105, 35, 35, 35, 7, 7, 84, 7, 28, 24, 1, 40, 60, 40, 4, 24, 21, 56, 7, 7]) / 105
PROTON_HZ_PER_T = 42.577478e6


def basis(positions_m: np.ndarray, count: int = ALL_TERMS) -> np.ndarray:
    """The first `count` functions at scanner positions (points, 3): (points, count), mⁿ, float64.

    They are the 16 real solid harmonics without normalisation, then the 4 concomitant functions.
    """
    x, y, z = np.asarray(positions_m, np.float64).T
    columns = [np.ones_like(x), x, y, z]
    if count > len(columns):
        xx, yy, zz = x * x, y * y, z * z
        radial = xx + yy
        columns += [x * y, y * z, 2 * zz - radial, x * z, xx - yy]
        columns += [y * (3 * xx - yy), x * y * z, y * (4 * zz - radial), z * (2 * zz - 3 * radial)]
        columns += [x * (4 * zz - radial), z * (xx - yy), x * (xx - 3 * yy)]
        columns += [zz, radial, x * z, y * z]
    return np.column_stack(columns[:count])


def rms_on_sphere(radius_m: float) -> np.ndarray:
    """Of each function, on a sphere about the isocentre: (20,), mⁿ."""
    return np.sqrt(_MEAN_SQUARES) * radius_m**ORDER_OF_TERM


def spread(columns: np.ndarray, present: Sequence[int]) -> np.ndarray:
    """`columns` (samples, present) as (samples, 4 | 9 | 16 | 20) in float64; `present` numbers their terms."""
    terms = np.zeros((len(columns), next(count for count in TERM_COUNTS if count > max(present))))
    terms[:, list(present)] = columns
    return terms


def up_to_order(terms: np.ndarray, order: int) -> np.ndarray:
    """`terms` (samples, 4 | 9 | 16 | 20) without those of a higher order."""
    is_kept = ORDER_OF_TERM[: terms.shape[1]] <= order
    return terms if is_kept.all() else spread(terms[:, is_kept], np.flatnonzero(is_kept).tolist())


def concomitant_terms(linear: np.ndarray, step_s: float, field_t: float) -> np.ndarray:
    """Terms 16 to 19 (4, samples) in rad/m² that a symmetric gradient coil adds to `linear` (3, samples) in rad/m."""
    x, y, z = np.diff(linear, prepend=linear[:, :1])
    products = np.array([(x * x + y * y) / 2, z * z / 8, -x * z / 2, -y * z / 2])
    return np.cumsum(products, axis=1) / (2 * np.pi * PROTON_HZ_PER_T * step_s * field_t)
