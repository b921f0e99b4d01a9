"""Coil images from a scan's own centre of k-space, for a calibration without a prescan."""

from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from nfsense_core.fields.basis import LINEAR, basis
from nfsense_core.grid import Grid, as_vector

# Distances in k-space are in cells, the steps of 1/FOV.
LEAST_RADIUS = 4.0
_WIDEST_RADIUS = {2: 14.0, 3: 6.0}  # by the number of encoded axes; the dense system grows with its 4th or 6th power
_LARGEST_HOLE = {2: 0.6, 3: 0.8}  # tracks one cell apart leave 0.5, and 0.71 in a volume
_PROBES_PER_CELL = 3
_SPARE_CELLS = 2
_STEPS = 6
_IMAGE_MATRIX = {2: 64, 3: 32}


def sampled_radius(terms: np.ndarray, grid: Grid) -> float:
    """How far from the centre `terms` (samples, terms), in order of time, leave no hole that would alias."""
    cells = _cells(terms, grid)
    widest = min(_WIDEST_RADIUS[cells.shape[1]], max(grid.shape) / 2 - 1)
    # Along a track, only the widest step matters, so short ones are filled in.
    steps = np.diff(cells, axis=0)
    joined = (np.linalg.norm(steps, axis=1) < 1.2) & (np.linalg.norm(cells[:-1], axis=1) < widest + 2)
    filled = [cells[:-1][joined] + fraction * steps[joined] for fraction in (0.25, 0.5, 0.75)]
    probes = _probes(grid, widest)
    distances, _ = KDTree(np.vstack([cells[np.linalg.norm(cells, axis=1) < widest + 2], *filled])).query(probes)
    return float(np.linalg.norm(probes[distances > _LARGEST_HOLE[cells.shape[1]]], axis=1).min(initial=widest))


def coil_images(terms: np.ndarray, data: np.ndarray, grid: Grid, radius: float, wide: Grid) -> tuple[np.ndarray, Grid]:
    """Smooth images (coil, slice, phase, read) over the field of view of `wide`, and their own coarser grid.

    `data` (samples, coils) within `radius` cells of `grid` are fitted, each weighted by the area that it stands for.
    """
    cells = _cells(terms, grid)
    near = np.flatnonzero(np.linalg.norm(cells, axis=1) < radius + 1)
    _, nearest = KDTree(cells[near]).query(_probes(grid, radius))
    used, areas = np.unique(near[nearest], return_counts=True)
    wider = np.divide(wide.fov_m, grid.fov_m)
    coarse = _resized(wide, np.minimum(wide.shape, 2 * np.ceil((radius + _SPARE_CELLS) * wider)))
    phases = terms[used] @ basis(coarse.positions_m().reshape(-1, 3), terms.shape[1]).T
    weights = np.sqrt(areas, dtype=np.float32)[:, None]
    solved = _least_squares(weights * np.exp(1j * phases.astype(np.float32)), weights * data[used])
    fine = _resized(wide, np.minimum(wide.shape, np.rint(_IMAGE_MATRIX[cells.shape[1]] * wider)))
    return _windowed(solved.T.reshape(-1, *coarse.shape), fine.shape, radius * wider), fine


def _cells(terms: np.ndarray, grid: Grid) -> np.ndarray:
    """k (samples, 2 or 3) along the encoded axes."""
    return (terms[:, LINEAR] @ np.array(grid.axes).T * grid.fov_m / (2 * np.pi))[:, int(grid.shape[0] == 1) :]


def _probes(grid: Grid, radius: float) -> np.ndarray:
    """A fine lattice (points, 2 or 3) that fills the ball of `radius`, as far as the grid reaches."""
    reaches = [int(_PROBES_PER_CELL * min(radius, (size - 1) // 2)) for size in grid.shape[int(grid.shape[0] == 1) :]]
    axes = [np.arange(-reach, reach + 1) / _PROBES_PER_CELL for reach in reaches]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return points[np.linalg.norm(points, axis=1) <= radius]


def _resized(grid: Grid, sizes: np.ndarray) -> Grid:
    through, down, across = sizes.astype(int).tolist()
    return replace(grid, shape=(through, down, across), spacing_m=as_vector(grid.fov_m / sizes))


def _least_squares(matrix: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """A few steps of CG on all columns as one, which treats every coil alike."""
    scale = np.float32(np.abs(targets).max() or 1)
    solution, residual = 0, (matrix.T @ (targets / scale).conj()).conj()
    direction, energy = residual, np.vdot(residual, residual).real
    for _ in range(_STEPS):
        signal = matrix @ direction
        length = energy / max(np.vdot(signal, signal).real, 1e-30)
        solution, residual = solution + length * direction, residual - length * (matrix.T @ signal.conj()).conj()
        previous, energy = energy, np.vdot(residual, residual).real
        direction = residual + energy / max(previous, 1e-30) * direction
    return np.asarray(solution * scale)


def _windowed(images: np.ndarray, shape: tuple[int, ...], radii: np.ndarray) -> np.ndarray:
    """Interpolated to `shape`, through a Hann window that ends at `radii` (3,) cells, so that nothing rings."""
    axes = (1, 2, 3)
    frequencies = [np.rint(fft.fftfreq(size) * size).astype(int) for size in images.shape[1:]]
    reach = np.sqrt(sum((values / radius) ** 2 for values, radius in zip(np.ix_(*frequencies), radii, strict=True)))
    spectrum = np.zeros((len(images), *shape), np.complex64)
    window = np.cos(np.pi / 2 * np.minimum(reach, 1)) ** 2
    spectrum[(slice(None), *np.ix_(*frequencies))] = fft.fftn(fft.ifftshift(images, axes), axes=axes) * window
    return fft.fftshift(fft.ifftn(spectrum, axes=axes), axes)
