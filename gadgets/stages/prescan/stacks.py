"""Slices ordered by position into stacks, whatever their counters say."""

import functools
import itertools
from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np

from nfsense_core import InputError, Maps
from nfsense_core.grid import Grid, as_vector, stacked

_SAME_PLACE = 0.02  # of a voxel
_SAME_DIRECTION = 1e-3
_WIDEST_STEP = 3.01  # slice thicknesses over which maps are still interpolated
_WIDEST_STEP_FOV = 0.05  # or this much of the field of view, if that is more
_FAR_APART = 100  # fields of view


@dataclass(frozen=True)
class Group:
    """Parallel slices above one another, in order; or one volume."""

    numbers: tuple[int, ...]  # `idx.slice`
    grids: tuple[Grid, ...]

    @functools.cached_property
    def grid(self) -> Grid:
        """The grid to estimate maps on. Uneven slices lie so far apart on it that none affects another."""
        runs = self._runs()
        whole = self._joined(range(len(self.grids)))
        if len(runs) == 1:
            return whole
        return replace(whole, spacing_m=(_FAR_APART * max(whole.fov_m[1:]), *whole.spacing_m[1:]))

    def stacks(self, maps: Maps) -> list[Maps]:
        """Maps on `grid` as regular stacks at their true places. Neighbouring stacks share a slice."""
        runs = self._runs()
        if len(runs) == 1:
            return [maps]
        return [maps.moved(self._joined(run), functools.partial(np.take, indices=run, axis=-3)) for run in runs]

    def _runs(self) -> list[range]:
        first = self.grids[0]
        widest = max(_WIDEST_STEP * first.spacing_m[0], _WIDEST_STEP_FOV * max(first.fov_m[1:]))
        steps = np.diff([_height(grid, first) for grid in self.grids])
        runs = [range(1)]
        for index, step in enumerate(steps):
            start = runs[-1].start
            if step > widest:
                runs.append(range(index + 1, index + 2))
            elif abs(step - steps[start]) <= _SAME_PLACE * step:
                runs[-1] = range(start, index + 2)
            else:
                runs.append(range(index, index + 2))
        return runs

    def _joined(self, run: range) -> Grid:
        return stacked(self.grids[run.start : run.stop])


def spread(grids: dict[int, Grid], spacing_m: float) -> dict[int, Grid]:
    """Slices that all lie at the centre of their stack, moved apart in order of `idx.slice`."""
    middle = (min(grids) + max(grids)) / 2
    return {
        number: replace(
            grid, centre_m=as_vector(grid.centre_m + (number - middle) * spacing_m * np.array(grid.axes[0]))
        )
        for number, grid in grids.items()
    }


def groups_of(grids: dict[int, Grid], usable: Container[int]) -> list[Group]:
    """Sort the grids of slices or slabs, given by `idx.slice`. No group reaches across one that is not `usable`."""
    piles: list[list[int]] = []
    left = np.array(sorted(grids))
    axes, centres_m = np.array([grids[one].axes for one in left]), np.array([grids[one].centre_m for one in left])
    while len(left):
        above = _are_above(axes, centres_m, grids[left[0]])
        above[0] = True
        piles.append(left[above].tolist())
        left, axes, centres_m = left[~above], axes[~above], centres_m[~above]
    groups = []
    for pile in piles:
        base = grids[pile[0]]
        heights, numbers = zip(*sorted((_height(grids[number], base), number) for number in pile), strict=True)
        for index in np.flatnonzero(np.diff(heights) < _SAME_PLACE * base.spacing_m[0])[:1]:
            raise InputError(
                f"Slices {numbers[index]} and {numbers[index + 1]} of the prescan have the same position. "
                "Set prescan_slice_spacing_mm, or give a Pulseq prescan's sequence with --prescan-seq."
            )
        runs = [tuple(run) for kept, run in itertools.groupby(numbers, usable.__contains__) if kept]
        groups += [Group(run, tuple(grids[number] for number in run)) for run in runs]
    return groups


def _height(grid: Grid, base: Grid) -> float:
    return float(np.subtract(grid.centre_m, base.centre_m) @ base.axes[0])


def _are_above(axes: np.ndarray, centres_m: np.ndarray, base: Grid) -> np.ndarray:
    """Which slices, by their `axes` (slices, 3, 3) and `centres_m` (slices, 3), lie parallel above `base`."""
    aside = (centres_m - base.centre_m) @ np.transpose(base.axes[1:]) / base.spacing_m[1:]
    parallel = abs(axes - base.axes).max(axis=(1, 2)) <= _SAME_DIRECTION
    return parallel & (abs(aside).max(axis=1) < _SAME_PLACE) & (base.shape[0] == 1)
