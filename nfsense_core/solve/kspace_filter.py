"""The k-space filter: the convex hull of the trajectory, on the grid of the image's FFT."""

import itertools

import numpy as np
import scipy.fft
from scipy.spatial import ConvexHull

from nfsense_core.fields.basis import LINEAR
from nfsense_core.grid import Bands, Grid

_MARGIN_CELLS = 0.501  # half a cell, and enough more that a tie falls inside
_ENTRIES_AT_ONCE = 2**20


def hull_filter(terms: np.ndarray, grid: Grid, margin_cells: float = _MARGIN_CELLS) -> np.ndarray:
    """Which entries of the image's unshifted FFT the trajectory reaches: bool, of the grid's shape.

    `terms` is (..., terms) in rad/mⁿ, in the frame of `grid`. Each band gets the filter of a single slice.
    """
    if isinstance(grid, Bands):
        return hull_filter(terms, grid.slices[0], margin_cells).repeat(grid.shape[0], axis=0)
    # The hull of a slice's trajectory is flat in space, so it is built along the grid's extended axes only.
    extended = [axis for axis, size in enumerate(grid.shape) if size > 1]
    if not extended:
        return np.ones(grid.shape, bool)
    to_cells = (np.array(grid.axes).T * grid.fov_m / (2 * np.pi))[:, extended]
    cells = -terms[..., LINEAR].reshape(-1, 3) @ to_cells  # with exp(+i·k·r), a sample at k sees the spectrum at −k
    frequencies = [np.arange(-(grid.shape[axis] // 2), grid.shape[axis] // 2 + 1) for axis in extended]
    inside = _inside(_grown_facets(cells, margin_cells), frequencies)
    for position, axis in enumerate(extended):
        if grid.shape[axis] % 2 == 0:  # the grid is periodic: +N/2 is −N/2
            planes = np.moveaxis(inside, position, 0)
            planes[0] |= planes[-1]
            inside = np.moveaxis(planes[:-1], 0, position)
    return scipy.fft.ifftshift(inside).reshape(grid.shape)


def apply_filter(image: np.ndarray, passed: np.ndarray, axes: tuple[int, ...] | None = None) -> np.ndarray:
    return image if passed.all() else scipy.fft.ifftn(scipy.fft.fftn(image, axes=axes) * passed, axes=axes)


def removed_fraction(image: np.ndarray, passed: np.ndarray) -> float:
    """The share of the image's energy that the filter removes."""
    energy = np.abs(scipy.fft.fftn(image, norm="ortho")) ** 2
    return float(energy[~passed].sum() / (energy.sum() or 1))


def _grown_facets(points: np.ndarray, margin: float) -> np.ndarray:
    """The hull of a box around each of `points` (n, axes), as rows (normal, offset) with normal·x + offset ≤ 0."""
    axes = points.shape[1]
    if axes == 1:
        return np.array([[1, -points.max() - margin], [-1, points.min() - margin]])
    # Joggling lets Qhull take flat and repeated points, and spares it the merging of facets.
    if len(points) > 2**axes and np.ptp(points, axis=0).max() > margin:
        points = points[ConvexHull(points, qhull_options="QJ").vertices]
    corners = np.array(list(itertools.product((-margin, margin), repeat=axes)))
    return ConvexHull((points[:, None] + corners).reshape(-1, axes), qhull_options="QJ").equations


def _inside(facets: np.ndarray, frequencies: list[np.ndarray]) -> np.ndarray:
    """Test a whole line of the grid at once: each facet bounds it from one side."""
    *outer, along = frequencies
    lines = np.array(list(itertools.product(*outer)), float)
    slope = facets[:, -2]
    slope = np.where(np.abs(slope) < 1e-12, 1e-12, slope)
    lowest, highest = [], []
    for some in np.array_split(lines, 1 + len(lines) * len(facets) // _ENTRIES_AT_ONCE):
        bounds = -(some @ facets[:, :-2].T + facets[:, -1]) / slope
        lowest.append(bounds[:, slope < 0].max(axis=1))
        highest.append(bounds[:, slope > 0].min(axis=1))
    inside = (np.concatenate(lowest)[:, None] <= along) & (along <= np.concatenate(highest)[:, None])
    return inside.reshape([len(values) for values in frequencies])
