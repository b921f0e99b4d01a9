"""Slices ordered by position into stacks, whatever their counters say."""

import itertools
from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np

from nfsense_core.errors import InputError
from nfsense_core.grid import Grid, as_vector
from nfsense_core.maps import Maps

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

    @property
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
        return [
            Maps(
                self._joined(run),
                maps.sensitivities.take(run, axis=1),
                maps.b0_hz[run],
                maps.mask[run],
                None if maps.trusted is None else maps.trusted[run],
            )
            for run in runs
        ]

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
        first, count = self.grids[run[0]], len(run)
        if count == 1:
            return first
        step = _height(self.grids[run[-1]], first) / (count - 1)
        centre = np.add(first.centre_m, count // 2 * step * np.array(first.axes[0]))
        return Grid((count, *first.shape[1:]), (step, *first.spacing_m[1:]), as_vector(centre), first.axes)


def groups_of(grids: dict[int, Grid], usable: Container[int]) -> list[Group]:
    """Sort the grids of slices or slabs, given by `idx.slice`. No group reaches across one that is not `usable`."""
    piles: list[list[int]] = []
    for number, grid in sorted(grids.items()):
        pile = next((pile for pile in piles if _is_above(grid, grids[pile[0]])), None)
        if pile is None:
            piles.append([number])
        else:
            pile.append(number)
    groups = []
    for pile in piles:
        base = grids[pile[0]]
        heights, numbers = zip(*sorted((_height(grids[number], base), number) for number in pile), strict=True)
        for index in np.flatnonzero(np.diff(heights) < _SAME_PLACE * base.spacing_m[0])[:1]:
            raise InputError(
                f"Slices {numbers[index]} and {numbers[index + 1]} of the prescan have the same position. "
                "Write each slice's own position into its acquisitions."
            )
        runs = [tuple(run) for kept, run in itertools.groupby(numbers, usable.__contains__) if kept]
        groups += [Group(run, tuple(grids[number] for number in run)) for run in runs]
    return groups


def _height(grid: Grid, base: Grid) -> float:
    return float(np.subtract(grid.centre_m, base.centre_m) @ base.axes[0])


def _is_above(grid: Grid, base: Grid) -> bool:
    aside = np.array(base.axes[1:]) @ np.subtract(grid.centre_m, base.centre_m) / base.spacing_m[1:]
    parallel = np.allclose(grid.axes, base.axes, atol=_SAME_DIRECTION)
    return grid.shape[0] == 1 and parallel and bool(abs(aside).max() < _SAME_PLACE)
