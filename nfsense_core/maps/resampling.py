"""Maps on another grid, through the coordinates that both grids share."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nfsense_core.errors import InputError
from nfsense_core.grid import Grid
from nfsense_core.maps.combination import unit_vectors
from nfsense_core.maps.maps import Maps

log = logging.getLogger(__name__)

SLICE_REACH = 0.75  # of a step: how far the outermost slice's maps hold, from its centre
FOURIER_REACH = 1.25  # the same along an encoded axis, whose first voxel is also the one after the last
_ON_A_VOXEL = 2e-3  # of a step; positions are stored as float32
_MOST_UNCOVERED = 0.1  # of the tissue
_TILES = 16  # along each side of a plane
_PER_M = np.array([1e-2, 5e-4, 5e-4])  # beside the stacks, the nearest slice still serves best
_TIE = 1e-7


def resample(stacks: Sequence[Maps], grid: Grid, slice_reach: float = SLICE_REACH) -> Maps:
    """Interpolate linearly, each voxel from the stack that lies nearest. Voxels that coincide are copied.

    Raises:
        InputError: where more than a small part of the tissue lies beyond every stack.
    """
    reach = np.array([slice_reach, FOURIER_REACH, FOURIER_REACH])[:, None]
    maps = stacks[0].moved(grid, lambda each: np.empty(each.shape[:-3] + grid.shape, each.dtype))
    mask, trusted, covered, beside = maps.mask, *(np.empty(grid.shape, bool) for _ in range(3))
    sources = _Sources(stacks, grid, reach)
    for index in range(grid.shape[0]):
        for number, chosen, places in sources.of_plane(index):
            stack, plane = stacks[number], (index, *np.divmod(chosen, grid.shape[2]))
            beyond = _beyond(places, stack.grid.shape) > reach
            covered[plane], beside[plane] = ~beyond.any(axis=0), beyond[1:].any(axis=0)
            corners = _corners(places, stack.grid)
            values = _interpolated(stack.sensitivities, corners)
            maps.sensitivities[(slice(None), *plane)] = values if len(corners) == 1 else unit_vectors(values)
            for name, scalars in stack.scalars().items():
                getattr(maps, name)[plane] = _interpolated(scalars, corners)
            mask[plane] = _interpolated(stack.mask, corners) > 0.25
            trusted[plane] = _interpolated(stack.mask if stack.trusted is None else stack.trusted, corners) > 0.5
    # Beside the prescan's field of view there is tissue only where the prescan's own edge has some.
    mask &= trusted | ~beside
    _check_coverage(covered, trusted, grid)
    return replace(maps, trusted=trusted & covered)


class _Sources:
    """Which stack serves each voxel of a grid. Bounds over tiles spare it a look at every one of hundreds."""

    def __init__(self, stacks: Sequence[Maps], grid: Grid, reach: np.ndarray) -> None:
        self._grid, self._reach = grid, reach
        grids = [stack.grid for stack in stacks]
        self._shapes = np.array([source.shape for source in grids])
        self._spacings_m = np.array([source.spacing_m for source in grids])
        to_source = np.linalg.inv(
            np.array([source.axes for source in grids]).swapaxes(1, 2) * self._spacings_m[:, None]
        )
        # Fractional indices into each stack: of the grid's centre (stack, 3), and per m along its axes (stack, 3, 3).
        apart_m = np.subtract(grid.centre_m, [source.centre_m for source in grids])
        self._centres = np.einsum("sij,sj->si", to_source, apart_m) + self._shapes // 2
        self._slopes = to_source @ np.transpose(grid.axes)
        rows, columns = np.indices(grid.shape[1:]).reshape(2, -1)
        self._voxels_m = np.array([grid.offsets_m(1)[rows], grid.offsets_m(2)[columns]])
        self._tiles = rows * _TILES // grid.shape[1] * _TILES + columns * _TILES // grid.shape[2]
        self._half_tile_m = np.array(grid.fov_m[1:]) / _TILES / 2
        corner_m = self._voxels_m[:, 0]
        self._tiles_m = (
            corner_m[:, None] + (2 * np.indices((_TILES, _TILES)).reshape(2, -1) + 1) * self._half_tile_m[:, None]
        )

    def of_plane(self, index: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each stack in use, the voxels that it serves, and their places (3, voxels) in it."""
        centres = self._centres + self._grid.offsets_m(0)[index] * self._slopes[..., 0]
        needed, count = self._needed(centres), len(self._tiles)
        best, choice, candidates = np.full(count, np.inf), np.zeros(count, int), []
        for number in np.flatnonzero(needed.any(axis=1)).tolist():
            voxels = np.flatnonzero(needed[number][self._tiles])
            places = centres[number, :, None] + self._slopes[number, :, 1:] @ self._voxels_m[:, voxels]
            whole = np.rint(places)
            places = np.where(abs(places - whole) < _ON_A_VOXEL, whole, places)
            cost = self._cost(_beyond(places, self._shapes[number]), self._spacings_m[number])
            # Where stacks cross, the one that covers most of the plane serves throughout, so that there is no seam.
            cost -= _TIE * np.count_nonzero(cost < 1) / count
            better = cost < best[voxels]
            best[voxels[better]], choice[voxels[better]] = cost[better], number
            candidates.append((number, voxels, places))
        for number, voxels, places in candidates:
            if (chosen := choice[voxels] == number).any():
                yield number, voxels[chosen], places[:, chosen]

    def _needed(self, centres: np.ndarray) -> np.ndarray:
        """(stack, tile): false where another stack is nearer to all of the tile."""
        beyond = _beyond(centres[..., None] + self._slopes[..., 1:] @ self._tiles_m, self._shapes)
        slack = (abs(self._slopes[..., 1:]) @ self._half_tile_m)[..., None] + _ON_A_VOXEL
        least, most = (self._cost(np.maximum(beyond + side * slack, 0), self._spacings_m) for side in (-1, 1))
        return least <= most.min(axis=0) + _TIE

    def _cost(self, beyond: np.ndarray, spacing_m: np.ndarray) -> np.ndarray:
        """One where a place is not covered, and a little for its distance from the stack."""
        return (beyond > self._reach).any(axis=-2) + ((_PER_M * spacing_m)[..., None] * beyond).sum(axis=-2)


def _beyond(places: np.ndarray, shape: ArrayLike) -> np.ndarray:
    """By how many steps `places` (..., 3, voxels) lie past the outermost voxel centres of `shape` (..., 3)."""
    return np.maximum(np.maximum(-places, places + 1 - np.asarray(shape)[..., None]), 0)


def _corners(places: np.ndarray, source: Grid) -> list[tuple[np.ndarray, np.ndarray]]:
    """Flat indices and weights of the voxels around each place. An axis that needs no interpolation adds none."""
    sides = []
    for place, size in zip(places, source.shape, strict=True):
        place = np.clip(place, 0, size - 1)
        low = place.astype(np.intp)
        part = (place - low).astype(np.float32)
        sides.append([(low, 1 - part), (np.minimum(low + 1, size - 1), part)] if part.any() else [(low, 1 - part)])
    return [
        (np.ravel_multi_index((z, y, x), source.shape), a * b * c)
        for (z, a), (y, b), (x, c) in itertools.product(*sides)
    ]


def _interpolated(values: np.ndarray, corners: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    flat = values.reshape(*values.shape[:-3], -1)
    (indices, weights), *others = corners
    total = flat.take(indices, axis=-1) * weights
    for indices, weights in others:
        total += flat.take(indices, axis=-1) * weights
    return total


def _check_coverage(covered: np.ndarray, tissue: np.ndarray, grid: Grid) -> None:
    """`tissue` continues the prescan's outermost voxels, which is the best guess at what lies beyond them."""
    missing = (tissue & ~covered).sum() / max(int(tissue.sum()), 1) if covered.any() else 1.0
    centre = ", ".join(f"{1e3 * value:.1f}" for value in grid.centre_m)
    subject = f"{missing:.0%} of the {'volume' if grid.shape[0] > 1 else 'slice'} at ({centre}) mm"
    if missing > _MOST_UNCOVERED:
        raise InputError(f"The prescan does not cover {subject}. Give one that includes it with --prescan.")
    if missing >= 0.005:
        log.warning("The prescan does not cover %s; the nearest maps are used there.", subject)
