"""Which images make one file. The rule throughout: every voxel lies where the file's affine says."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from gadgets.output.nifti.spool import Counters, Entry, Kind
from gadgets.stages.model import ImageIndex
from nfsense_core import InputError
from nfsense_core.grid import Grid, as_vector, stacked

_SAME_PLACE_M = 2e-5  # far below a voxel, and above the rounding of positions that were once printed
_NEAR_M = 10 * _SAME_PLACE_M
_RAS_FROM_LPS = np.diag([-1.0, -1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Stack:
    kind: Kind
    grid: Grid  # of the whole stack, in patient coordinates
    repetitions: Sequence[int]
    entries: list[list[Entry | None]]  # by repetition, then by slice; None where there is no image
    moved: bool  # the scan has other repetitions elsewhere

    @property
    def images(self) -> Iterator[Entry]:
        return (entry for row in self.entries for entry in row if entry)

    @property
    def missing(self) -> list[tuple[int, int]]:
        """The index in time and in the stack of each image that is not there."""
        return [(time, place) for time, row in enumerate(self.entries) for place, entry in enumerate(row) if not entry]

    @property
    def affine(self) -> np.ndarray:
        """(4, 4), from the indices (read, phase, slice) to RAS in mm."""
        steps = _steps(self.grid)
        affine = np.eye(4)
        affine[:3, :3] = _RAS_FROM_LPS @ steps[::-1].T * 1e3
        affine[:3, 3] = _RAS_FROM_LPS @ (self.grid.centre_m - np.array(self.grid.shape) // 2 @ steps) * 1e3
        return affine


def make_stacks(entries: list[Entry], failed: Sequence[ImageIndex]) -> list[Stack]:
    """Regular stacks, in order of series, counters, time and position."""
    by_kind: dict[Kind, list[Entry]] = defaultdict(list)
    for entry in entries:
        by_kind[entry.kind].append(entry)
    stacks = []
    for kind in sorted(by_kind, key=lambda kind: (kind.series, kind.counters)):
        made = by_kind[kind]
        for layer in _without_overlap(_on_common_grids([*made, *_stand_ins(made, failed)])):
            periods = _periods(layer)
            stacks += [stack for period in periods for stack in _stacks(period, moved=len(periods) > 1)]
    return [stack for stack in stacks if any(stack.images)]


def _stand_ins(made: list[Entry], failed: Sequence[ImageIndex]) -> Iterator[Entry]:
    """An entry without voxels for each failure that would have been of this kind, so that its place stays open."""
    kind, model = made[0].kind, made[0].grid
    taken = {(entry.slice, entry.repetition) for entry in made}
    for index in failed:
        head, idx = index.head, index.head.idx
        key = (idx.slice, 0 if kind.is_map else idx.repetition)
        counters_fit = not kind.has_counters or kind.counters == Counters(idx.contrast, idx.phase, idx.set)
        if key in taken or not counters_fit or index.encoding.recon.matrix[::-1] != model.shape:
            continue
        axes = (as_vector(head.slice_dir), as_vector(head.phase_dir), as_vector(head.read_dir))
        try:
            grid = replace(model, centre_m=as_vector(np.array(head.position) * 1e-3), axes=axes)
        except InputError:
            continue  # it has no place
        taken.add(key)
        yield Entry(kind, grid, *key)


def _on_common_grids(entries: list[Entry]) -> Iterator[Entry]:
    """Give one grid to a slice's repetitions while they differ by rounding only."""
    latest: dict[int, Grid] = {}
    for entry in sorted(entries, key=lambda entry: (entry.repetition, entry.slice)):
        grid = latest.get(entry.slice, entry.grid)
        if grid is not entry.grid and _is_shifted(grid, entry.grid, 0.0):
            entry = replace(entry, grid=grid)
        latest[entry.slice] = entry.grid
        yield entry


def _without_overlap(entries: Iterable[Entry]) -> Iterable[list[Entry]]:
    """Images that share both place and time go to further layers, so that none is lost."""
    layers: dict[int, list[Entry]] = defaultdict(list)
    for _, simultaneous in itertools.groupby(entries, lambda entry: entry.repetition):
        earlier: Counter[Grid] = Counter()
        for entry in simultaneous:
            layers[earlier[entry.grid]].append(entry)
            earlier[entry.grid] += 1
    return layers.values()


def _periods(entries: list[Entry]) -> list[list[Entry]]:
    """Cut the series wherever a slice moves to a new place, as it does under motion correction."""
    periods: list[list[Entry]] = []
    grids: set[Grid] = set()
    slices: set[int] = set()
    for _, group in itertools.groupby(entries, lambda entry: entry.repetition):
        simultaneous = list(group)
        if not periods or any(entry.slice in slices and entry.grid not in grids for entry in simultaneous):
            periods.append([])
            grids, slices = set(), set()
        periods[-1] += simultaneous
        grids.update(entry.grid for entry in simultaneous)
        slices.update(entry.slice for entry in simultaneous)
    return periods


def _stacks(entries: list[Entry], moved: bool) -> Iterator[Stack]:
    places: dict[Grid, dict[int, Entry | None]] = defaultdict(dict)
    for entry in entries:
        places[entry.grid][entry.repetition] = None if entry.offset is None else entry
    for column in _columns(places):
        for run in _even_runs(column):
            repetitions = _time_axis({repetition for grid in run for repetition in places[grid]})
            rows = [[places[grid].get(repetition) for grid in run] for repetition in repetitions]
            yield Stack(entries[0].kind, stacked(run), repetitions, rows, moved)


def _columns(grids: Iterable[Grid]) -> list[list[Grid]]:
    """Slices that lie straight above one another, each column in order along its `slice_dir`. A volume stands alone."""
    ordered = sorted(grids, key=lambda grid: (np.round(grid.axes, 2).tolist(), _height(grid, grid)))
    # Where each slice's line meets the plane through the isocentre, and its edges: alike for the slices of a column.
    marks = [[*(grid.centre_m - _height(grid, grid) * _normal(grid)), *_edges(grid).ravel()] for grid in ordered]
    tree, placed = KDTree(marks), np.zeros(len(ordered), bool)
    columns = []
    for index, first in enumerate(ordered):
        if placed[index]:
            continue
        near = tree.query_ball_point(marks[index], _NEAR_M, np.inf, return_sorted=True) if first.shape[0] == 1 else []
        members = [index, *(k for k in near if k > index and not placed[k] and _is_above(first, ordered[k]))]
        placed[members] = True
        columns.append(sorted((ordered[k] for k in members), key=partial(_height, reference=first)))
    return columns


def _is_above(first: Grid, second: Grid) -> bool:
    return _is_shifted(first, second, _height(second, first) - _height(first, first))


def _even_runs(column: list[Grid]) -> Iterator[list[Grid]]:
    heights = np.array([_height(grid, column[0]) for grid in column])
    start = 0
    while start < len(column):
        stop = _end_of_run(heights, start)
        if stop - start == 2 and len(column) - stop >= 2 and _is_even(heights[stop - 1 : stop + 2]):
            stop -= 1  # any two slices are evenly spaced, but the second begins a true run
        yield column[start:stop]
        start = stop


def _end_of_run(heights: np.ndarray, start: int) -> int:
    """Each slice narrows the range of spacings that would put it in its place."""
    least, most = 0.0, math.inf
    for stop in range(start + 1, len(heights)):
        steps, rise = stop - start, heights[stop] - heights[start]
        if heights[stop] - heights[stop - 1] <= _SAME_PLACE_M or not least <= rise / steps <= most:
            return stop
        least, most = max(least, (rise - _SAME_PLACE_M) / steps), min(most, (rise + _SAME_PLACE_M) / steps)
    return len(heights)


def _is_even(heights: np.ndarray) -> bool:
    even = np.linspace(heights[0], heights[-1], len(heights))
    return bool(np.diff(heights).min() > _SAME_PLACE_M and np.abs(heights - even).max() <= _SAME_PLACE_M)


def _time_axis(seen: set[int]) -> Sequence[int]:
    """Repetitions that never came keep their place, so that time stays even, unless they are the greater part."""
    first = min(seen)
    whole = range(first, max(seen) + 1, math.gcd(*(repetition - first for repetition in seen)) or 1)
    return whole if len(whole) <= 2 * len(seen) else sorted(seen)


def _is_shifted(first: Grid, second: Grid, height_m: float) -> bool:
    """Whether `second` is `first`, moved by `height_m` along its normal."""
    if first.shape != second.shape:
        return False
    centres = np.subtract(second.centre_m, first.centre_m) - height_m * _normal(first)
    edges = _edges(second) - _edges(first)
    return bool(max(np.linalg.norm(centres), np.linalg.norm(edges, axis=1).max()) <= _SAME_PLACE_M)


def _steps(grid: Grid) -> np.ndarray:
    """(3, 3): from one voxel to the next along slice, phase and read, in m."""
    return np.array(grid.axes) * np.array(grid.spacing_m)[:, None]


def _edges(grid: Grid) -> np.ndarray:
    """(3, 3): from the centre to the edge along slice, phase and read, in m."""
    return _steps(grid) * np.array(grid.shape)[:, None] / 2


def _normal(grid: Grid) -> np.ndarray:
    return np.array(grid.axes[0]) / math.hypot(*grid.axes[0])


def _height(grid: Grid, reference: Grid) -> float:
    return float(_normal(reference) @ grid.centre_m)
