"""Weights that even out a trajectory's density, so that CG need not spend its steps on the centre of k-space."""

import itertools

import numpy as np
from scipy import sparse

from nfsense_core.fields.basis import LINEAR
from nfsense_core.grid import Bands, Grid

_TYPICAL = 2 / 3  # of the samples keep their whole weight. Fewer would save steps, but cost SNR


def density_weights(terms: np.ndarray, grid: Grid) -> np.ndarray:
    """(shots, samples), float32: 1 where samples lie no denser than is typical, and less where they crowd.

    `terms` is (shots, samples, terms) in rad/mⁿ, in the frame of `grid`.
    """
    grid = grid.slices[0] if isinstance(grid, Bands) else grid
    cells = terms[..., LINEAR].reshape(-1, 3) @ (np.array(grid.axes).T * grid.fov_m / (2 * np.pi))
    shares = _shares(cells, grid.shape)
    density = shares @ shares.sum(axis=0)
    return np.minimum(1, np.quantile(density, _TYPICAL) / density, dtype=np.float32).reshape(terms.shape[:2])


def _shares(cells: np.ndarray, shape: tuple[int, ...]) -> sparse.csr_array:
    """(samples, points of the grid's k-space): each sample, shared among the points around it."""
    below = np.floor(cells)
    beyond = (cells - below).astype(np.float32)
    corners = np.array(list(itertools.product(*(range(min(size, 2)) for size in shape))))
    points = np.ravel_multi_index(tuple((below.astype(int)[:, None] + corners).T), shape, "wrap").T
    shares = np.where(corners, beyond[:, None], 1 - beyond[:, None])[..., np.greater(shape, 1)].prod(axis=-1)
    starts = len(corners) * np.arange(len(cells) + 1)
    return sparse.csr_array((shares.ravel(), points.ravel(), starts), (len(cells), int(np.prod(shape))))
