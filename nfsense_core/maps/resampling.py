"""Maps on another grid, through the coordinates that both grids share."""

import itertools
import logging
from collections.abc import Iterator, Sequence

import numpy as np

from nfsense_core.errors import InputError
from nfsense_core.grid import Grid
from nfsense_core.maps.combination import unit_vectors
from nfsense_core.maps.maps import Maps

log = logging.getLogger(__name__)

SLICE_REACH = 0.75  # of a step: how far the outermost slice's maps hold, from its centre
FOURIER_REACH = 1.25  # the same along an encoded axis, whose first voxel is also the one after the last
_ON_A_VOXEL = 2e-3  # of a step; positions are stored as float32
_MOST_UNCOVERED = 0.1  # of the tissue


def resample(stacks: Sequence[Maps], grid: Grid, slice_reach: float = SLICE_REACH) -> Maps:
    """Interpolate linearly, each voxel from the stack that lies nearest. Voxels that coincide are copied.

    Raises:
        InputError: where more than a small part of the tissue lies beyond every stack.
    """
    reach = np.array([slice_reach, FOURIER_REACH, FOURIER_REACH])[:, None]
    coils = len(stacks[0].sensitivities)
    sensitivities = np.empty((coils, *grid.shape), np.complex64)
    b0_hz = np.empty(grid.shape, np.float32)
    mask, trusted, covered, beside = (np.empty(grid.shape, bool) for _ in range(4))
    for index in range(grid.shape[0]):
        for stack, chosen, places in _sources(stacks, grid, index, reach):
            plane = (index, *np.divmod(chosen, grid.shape[2]))
            beyond = _beyond(places, stack.grid) > reach
            covered[plane], beside[plane] = ~beyond.any(axis=0), beyond[1:].any(axis=0)
            corners = _corners(places, stack.grid)
            values = _interpolated(stack.sensitivities, corners)
            sensitivities[(slice(None), *plane)] = values if len(corners) == 1 else unit_vectors(values)
            b0_hz[plane] = _interpolated(stack.b0_hz, corners)
            mask[plane] = _interpolated(stack.mask, corners) > 0.25
            trusted[plane] = _interpolated(stack.mask if stack.trusted is None else stack.trusted, corners) > 0.5
    # Beside the prescan's field of view there is tissue only where the prescan's own edge has some.
    mask &= trusted | ~beside
    _check_coverage(covered, trusted, grid)
    return Maps(grid, sensitivities, b0_hz, mask, trusted & covered)


def _sources(
    stacks: Sequence[Maps], grid: Grid, index: int, reach: np.ndarray
) -> Iterator[tuple[Maps, np.ndarray, np.ndarray]]:
    """For one plane of `grid`: each stack in use, the voxels that it serves, and their places (3, voxels) in it."""
    places = [_places(grid, index, stack.grid) for stack in stacks]
    beyond = [_beyond(place, stack.grid) for place, stack in zip(places, stacks, strict=True)]
    missed = np.array([(steps > reach).any(axis=0) for steps in beyond])
    distance_m = np.array([stack.grid.spacing_m @ steps for steps, stack in zip(beyond, stacks, strict=True)])
    # Where stacks cross, the one that covers most of the plane serves throughout, so that the maps have no seam.
    choice = np.argmin(missed + 1e-2 * distance_m + 1e-7 * missed.mean(axis=1, keepdims=True), axis=0)
    for number in np.unique(choice):
        chosen = np.flatnonzero(choice == number)
        yield stacks[number], chosen, places[number][:, chosen]


def _places(grid: Grid, index: int, source: Grid) -> np.ndarray:
    """One plane's voxels as fractional indices into `source`: (3, voxels)."""
    to_source = np.linalg.inv(np.array(source.axes).T * source.spacing_m)
    through, down, across = np.array(grid.axes) @ to_source.T
    centre = to_source @ np.subtract(grid.centre_m, source.centre_m) + np.array(source.shape) // 2
    rows = (centre + grid.offsets_m(0)[index] * through)[:, None] + np.outer(down, grid.offsets_m(1))
    places = (rows[:, :, None] + np.outer(across, grid.offsets_m(2))[:, None]).reshape(3, -1)
    whole = np.rint(places)
    return np.where(abs(places - whole) < _ON_A_VOXEL, whole, places)


def _beyond(places: np.ndarray, source: Grid) -> np.ndarray:
    """By how many steps each place lies past the outermost voxel centres: (3, voxels)."""
    return np.maximum(np.maximum(-places, places + 1 - np.array(source.shape)[:, None]), 0)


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
        raise InputError(f"The prescan does not cover {subject}. Acquire a prescan that includes it.")
    if missing >= 0.005:
        log.warning("The prescan does not cover %s; the nearest maps are used there.", subject)
