"""Trial reconstructions of the centre of k-space on a coarse grid, and the search for the best of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nfsense_core.errors import InputError
from nfsense_core.fields.basis import LINEAR
from nfsense_core.grid import Grid, as_vector
from nfsense_core.maps.maps import Maps
from nfsense_core.resources import Resources
from nfsense_core.sense import solve
from nfsense_core.solve.model import Shots, SolverOptions

_CELLS = 8  # how far the centre reaches by default, in steps of 1/FOV
_INNER = 0.7  # of the grid's reach
_MARGIN = 1.2
_MARGIN_CELLS = 3  # sensitivities spread the object's spectrum, so the grid must reach further than the samples
_LEAST_SAMPLES = 100
TRIAL = SolverOptions(iterations=10, kspace_filter=False)
TRIAL_CELLS = 24  # how far into k-space a trial reaches, in steps of 1/FOV


@dataclass(frozen=True, eq=False)
class Centre:
    rows: np.ndarray  # (shots, samples), bool
    maps: Maps
    block: np.ndarray  # (3,): how many voxels make one of the coarse grid

    @classmethod
    def of(cls, variants: Sequence[Shots], maps: Maps, spread_s: float = 0.0, cells: float | None = None) -> "Centre":
        """The samples within `spread_s` of one that lies within `cells` steps of 1/FOV in any of `variants`.

        The variants differ only in their terms. `cells` is that of a slice; a volume gets fewer.
        """
        grid, times = maps.grid, variants[0].times
        places = np.stack([k_cells(shots.terms, grid) for shots in variants])
        nearest = places.max(axis=-1).min(axis=0)
        enough = np.sort(nearest, axis=None)[:_LEAST_SAMPLES][-1]
        # Near the edge of k-space no image on the grid fits the data, and a wrong setting can do better than the right.
        wanted = min(cells or _CELLS, max(_CELLS, _INNER * max(grid.shape) / 2))
        rows = nearest <= max(enough, wanted ** (0.77 if 0 in grid.encoded_axes else 1))
        for kept, shot_times in zip(rows, times, strict=True) if spread_s else ():
            central = np.sort(shot_times[kept])
            kept |= central.searchsorted(shot_times + spread_s) > central.searchsorted(shot_times - spread_s)
        reach = places[:, rows].max(axis=(0, 1)) * (_MARGIN if cells else 1) + _MARGIN_CELLS
        block = np.maximum(1, grid.shape // (2 * reach) * _is_encoded(grid)).astype(int)
        return cls(rows, _in_blocks(maps, block), block)

    def shots(self, shots: Shots) -> Shots:
        if shots.times.shape != self.rows.shape:
            raise InputError("These samples are not those that the centre was chosen from.")
        shape = (len(self.rows) if np.ptp(self.rows.sum(axis=1)) == 0 else 1, -1)
        times, terms, data = (part[self.rows] for part in (shots.times, shots.terms, shots.data))
        return Shots(times.reshape(shape), terms.reshape(*shape, terms.shape[1]), data.reshape(*shape, data.shape[1]))

    def coarse(self, maps: Maps) -> Maps:
        """Other maps of the same grid, reduced alike."""
        return _in_blocks(maps, self.block)


def k_cells(terms: np.ndarray, grid: Grid) -> np.ndarray:
    """|k| (..., 3) along the grid's axes in steps of 1/FOV, and 0 through a single slice or bands."""
    return np.abs(terms[..., LINEAR] @ np.array(grid.axes).T) * grid.fov_m / (2 * np.pi) * _is_encoded(grid)


def _is_encoded(grid: Grid) -> np.ndarray:
    return np.isin(range(3), grid.encoded_axes)


def _in_blocks(maps: Maps, block: np.ndarray) -> Maps:
    """The maps' means over the masked voxels of blocks of `block` (3,) voxels."""
    grid = maps.grid
    starts = [np.arange(0, size, step) for size, step in zip(grid.shape, block, strict=True)]

    def sums(values: np.ndarray) -> np.ndarray:
        for axis, first in zip((-3, -2, -1), starts, strict=True):
            values = np.add.reduceat(values, first, axis=axis)
        return values

    counts = sums(maps.mask.astype(np.float32))
    centre_index = np.array(counts.shape) // 2 * block + (block - 1) / 2 - np.array(grid.shape) // 2
    centre_m = grid.centre_m + centre_index * grid.spacing_m @ np.array(grid.axes)
    coarse = replace(
        grid, shape=counts.shape, spacing_m=as_vector(block * grid.spacing_m), centre_m=as_vector(centre_m)
    )

    def means(values: np.ndarray) -> np.ndarray:
        total = sums(values * maps.mask)
        return total > 0 if values.dtype == bool else total / counts.clip(1)

    return maps.moved(coarse, means)


def misfit(shots: Shots, maps: Maps, options: SolverOptions, resources: Resources) -> float:
    """The squared residual."""
    return solve(shots, maps, options, resources).residual ** 2


def centre_residual(centre: Centre, shots: Shots, resources: Resources, iterations: int = 6) -> float:
    options = SolverOptions(iterations=iterations, engine="exact", kspace_filter=False)  # too small to repay a plan
    return misfit(centre.shots(shots), centre.maps, options, resources)


def descend(
    cost: Callable[[float], float], start: float, step: float, bounds: tuple[float, float], most_trials: int
) -> float:
    """The nearest minimum within `bounds`, for a `cost` that is about a parabola within `step` of it.

    It takes three trials where `start` is that near already.
    """
    low, high = bounds
    step = min(step, (high - low) / 2)
    start = min(max(start, low + step), high - step)
    costs = {value: cost(value) for value in (start - step, start, start + step)}
    while True:
        values = sorted(costs)
        best = min(range(len(values)), key=lambda index: costs[values[index]])
        first = min(max(best - 1, 0), len(values) - 3)
        three = values[first : first + 3]
        vertex = _vertex(three, [costs[value] for value in three], values[best])
        onwards = values[best] + 2 * (values[best] - three[1])  # downhill, with steps that double
        wanted = min(max(vertex if 0 < best < len(values) - 1 else onwards, low), high)
        if len(costs) >= most_trials or min(abs(wanted - value) for value in values) <= step / 2:
            return min(max(vertex, three[0]), three[-1])
        costs[wanted] = cost(wanted)


def _vertex(values: list[float], costs: list[float], otherwise: float) -> float:
    slopes = np.diff(costs) / np.diff(values)
    if not slopes[1] > slopes[0]:
        return otherwise
    return float((values[0] + values[1]) / 2 - slopes[0] / (slopes[1] - slopes[0]) * (values[2] - values[0]) / 2)
