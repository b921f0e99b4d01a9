"""Penalised least squares on a masked grid, which both the sensitivities and the B0 map are smoothed by."""

import math

import numpy as np
from scipy import ndimage, sparse

from nfsense_core.grid import Grid

_NODES_ACROSS = 56  # of a smooth map: every 4 mm in a head's field of view
_TOLERANCE = 1e-4  # of the preconditioned residual, relative to the first
_MOST_ITERATIONS = 300
_ANCHOR = 1e-6  # weight of the nearest measured value, which settles what neither data nor penalty do


def extent_m(grid: Grid) -> float:
    """The length that all others scale with, so that a mouse is treated like a head."""
    return max(grid.fov_m[1:])


def nearest_filled(values: np.ndarray, known: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    """`values` (..., *known.shape), with every voxel that is not `known` taken from the nearest that is."""
    nearest = ndimage.distance_transform_edt(~known, spacing, return_distances=False, return_indices=True)
    return values[(..., *nearest)]


def stencils(domain: np.ndarray, axis: int, width: int) -> np.ndarray:
    """Every run of `width` voxels along `axis` that lies wholly in `domain`: (width, runs), as indices into it."""
    numbers = np.full(domain.shape, -1, np.int32)
    numbers[domain] = np.arange(np.count_nonzero(domain))
    numbers = np.moveaxis(numbers, axis, 0)
    count = max(len(numbers) - width + 1, 0)
    runs = np.stack([numbers[start : start + count].ravel() for start in range(width)])
    return runs[:, runs.min(axis=0) >= 0]


def difference(runs: np.ndarray, voxels: int) -> sparse.csr_array:
    """The first difference over `stencils` of width 2, or the second over those of width 3: (runs, voxels)."""
    width, count = runs.shape
    taps = np.diff(np.eye(width, dtype=np.float32), width - 1).ravel()
    rows = np.arange(count + 1, dtype=np.int32) * width
    return sparse.csr_array((np.tile(taps, count), runs.T.ravel(), rows), shape=(count, voxels))


def solve(matrix: sparse.sparray, targets: np.ndarray, start: np.ndarray, tolerance: float = _TOLERANCE) -> np.ndarray:
    """CG with a Jacobi preconditioner for a positive definite `matrix`, on all columns (unknowns, maps) at once."""
    scale = 1 / np.sqrt(matrix.diagonal())
    balance = sparse.diags_array(scale)
    balanced = sparse.csr_array(balance @ matrix @ balance, dtype=np.float32)
    residual = (scale[:, None] * (targets - matrix @ start)).astype(np.float32)
    change, direction = np.zeros_like(residual), residual.copy()
    tiny = np.finfo(np.float32).tiny
    power = np.einsum("ij,ij->j", residual, residual)
    enough = tolerance**2 * power.max()
    for _ in range(_MOST_ITERATIONS):
        if power.max() <= enough:
            break
        product = balanced @ direction
        step = power / np.maximum(np.einsum("ij,ij->j", direction, product), tiny) * (power > enough)
        change += step * direction
        residual -= step * product
        power, before = np.einsum("ij,ij->j", residual, residual), power
        direction *= power / np.maximum(before, tiny)
        direction += residual
    return (start + scale[:, None] * change).astype(np.float32)


class SmoothFit:
    """Minimises `Σ weights·(map − values)² + length⁴·Σ (∂²map)²` over `domain`, and continues the map beyond it.

    The unknowns are nodes a few voxels apart, between which the map is linear. That keeps the system small and well
    conditioned however fine the prescan is. A slice step much longer than `length_m` leaves the slices independent.
    """

    def __init__(self, grid: Grid, weights: np.ndarray, domain: np.ndarray, length_m: float) -> None:
        strides = [max(1, round(extent_m(grid) / _NODES_ACROSS / step)) for step in grid.spacing_m]
        self._hats = [_hats(size, stride) for size, stride in zip(grid.shape, strides, strict=True)]
        self._spacing = tuple(np.multiply(grid.spacing_m, strides))
        self._weights = weights.astype(np.float32) / math.prod(strides)
        self._mass = self._to_nodes(self._weights)
        self._active = self._to_nodes((domain | (weights > 0)).astype(np.float32)) > 0

        spread = sparse.kron(self._hats[0], sparse.kron(*self._hats[1:], format="csr"), format="csr")
        spread = spread[np.flatnonzero(weights)][:, np.flatnonzero(self._active)]
        nodes = spread.shape[1]
        matrix = spread.T @ sparse.diags_array(self._weights[weights > 0]) @ spread
        matrix = matrix.astype(np.float64) + _ANCHOR * sparse.eye_array(nodes)
        for axis, step in enumerate(self._spacing):
            curvature = difference(stencils(self._active, axis, 3), nodes).astype(np.float64)
            matrix += (length_m / step) ** 4 * (curvature.T @ curvature)
        self._matrix = matrix

    def nodes(self, values: list[np.ndarray] | np.ndarray) -> np.ndarray:
        """Fit real maps (maps, slice, phase, read). The result is for `voxels`."""
        return self.solved(np.stack([self.gathered(one) for one in values]))

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """One real map's right-hand side, which is far smaller than the map."""
        return self._to_nodes(self._weights * values)

    def solved(self, gathered: np.ndarray) -> np.ndarray:
        """The nodes of all maps, from their right-hand sides."""
        measured = self._mass > 0
        means = nearest_filled(gathered / np.where(measured, self._mass, 1), measured, self._spacing)
        start = means[:, self._active].T.astype(np.float64, order="C")
        targets = gathered[:, self._active].T + _ANCHOR * start
        means[:, self._active] = solve(self._matrix, np.ascontiguousarray(targets), start).T
        return nearest_filled(means, self._active, self._spacing)

    def voxels(self, nodes: np.ndarray) -> np.ndarray:
        """One map (slice, phase, read) from its nodes."""
        return _along_axes(self._hats, nodes)

    def _to_nodes(self, values: np.ndarray) -> np.ndarray:
        return _along_axes([hats.T for hats in self._hats], values)


def _hats(size: int, stride: int) -> sparse.csr_array:
    """Linear interpolation (voxels, nodes) from nodes `stride` voxels apart, one of them on the centre voxel."""
    places = (np.arange(size) - size // 2) / stride
    nodes = np.arange(math.floor(places[0]), math.ceil(places[-1]) + 1)
    return sparse.csr_array(np.maximum(1 - abs(places[:, None] - nodes), 0).astype(np.float32))


def _along_axes(matrices: list[sparse.sparray], values: np.ndarray) -> np.ndarray:
    # Shrinking axes go first and growing ones last, outermost at full size, so that no large array is transposed.
    growing = sum(matrix.shape[0] - matrix.shape[1] for matrix in matrices) > 0
    for axis in (2, 1, 0) if growing else (0, 1, 2):
        moved = np.moveaxis(values, axis, 0)
        product = matrices[axis] @ moved.reshape(len(moved), -1)
        values = np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)
    return values
