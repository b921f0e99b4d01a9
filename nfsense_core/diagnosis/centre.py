"""The centre of k-space on a coarse grid: a problem small enough to solve a hundred times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nfsense_core.fields.basis import LINEAR
from nfsense_core.grid import Grid, as_vector
from nfsense_core.maps.maps import Maps
from nfsense_core.shots import Shots

_SLICE_CELLS, _VOLUME_CELLS = 8, 5  # how far the centre reaches, in steps of 1/FOV
_MARGIN_CELLS = 3  # sensitivities spread the object's spectrum, so the grid must reach further than the samples
_LEAST_SAMPLES = 100


@dataclass(frozen=True, eq=False)
class Centre:
    rows: np.ndarray  # (shots, samples), bool
    maps: Maps

    @classmethod
    def of(cls, variants: Sequence[Shots], maps: Maps, spread_s: float = 0.0) -> "Centre":
        """The samples within `spread_s` of one that lies near the centre in any of `variants`.

        The variants differ only in their terms.
        """
        grid, times = maps.grid, variants[0].times
        cells = np.stack([k_cells(shots.terms, grid) for shots in variants])
        nearest = cells.max(axis=-1).min(axis=0)
        enough = np.sort(nearest, axis=None)[:_LEAST_SAMPLES][-1]
        rows = nearest <= max(enough, _VOLUME_CELLS if grid.shape[0] > 1 else _SLICE_CELLS)
        for kept, shot_times in zip(rows, times, strict=True):
            central = np.sort(shot_times[kept])
            kept |= central.searchsorted(shot_times + spread_s) > central.searchsorted(shot_times - spread_s)
        reach = cells[:, rows].max(axis=(0, 1)) + _MARGIN_CELLS
        return cls(rows, _in_blocks(maps, np.maximum(1, grid.shape // (2 * reach)).astype(int)))

    def shots(self, shots: Shots) -> Shots:
        return Shots(shots.times[self.rows][None], shots.terms[self.rows][None], shots.data[self.rows][None])


def k_cells(terms: np.ndarray, grid: Grid) -> np.ndarray:
    """|k| (..., 3) along the grid's axes in steps of 1/FOV, and 0 through a single slice."""
    return np.abs(terms[..., LINEAR] @ np.array(grid.axes).T) * grid.fov_m / (2 * np.pi) * np.greater(grid.shape, 1)


def _in_blocks(maps: Maps, block: np.ndarray) -> Maps:
    """The maps' means over the masked voxels of blocks of `block` (3,) voxels."""
    grid = maps.grid
    starts = [np.arange(0, size, step) for size, step in zip(grid.shape, block, strict=True)]

    def sums(values: np.ndarray) -> np.ndarray:
        for axis, first in zip((-3, -2, -1), starts, strict=True):
            values = np.add.reduceat(values, first, axis=axis)
        return values

    counts = sums(maps.mask.astype(np.float32))
    sensitivities, b0_hz = (sums(part * maps.mask) / counts.clip(1) for part in (maps.sensitivities, maps.b0_hz))
    centre_index = np.array(counts.shape) // 2 * block + (block - 1) / 2 - np.array(grid.shape) // 2
    centre_m = grid.centre_m + centre_index * grid.spacing_m @ np.array(grid.axes)
    coarse = Grid(counts.shape, as_vector(block * grid.spacing_m), as_vector(centre_m), grid.axes)
    return Maps(coarse, sensitivities, b0_hz, counts > 0)
