"""Oversampling: tissue between `reconSpace` and `encodedSpace` gives signal too, so it is solved for, then cut off."""

import functools
import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gadgets.calibration import Calibration
from gadgets.stages.model import Encoded, Failure, ImageIndex, Solved, each_image
from nfsense_core import Grid, Maps

log = logging.getLogger(__name__)

Shape = tuple[int, ...]
_GRIDS_REMEMBERED = 256
_MOST_OVERSAMPLING = 8


def crop_oversampling(results: Iterable[Solved | Failure]) -> Iterator[Solved | Failure]:
    return each_image(_Cropper().cropped, results)


def encoded_grid(image: Encoded) -> Grid:
    """The image's grid, as wide as `encodedSpace`."""
    return _resized(image.grid, _encoded_shape(image.index))


class OversamplingRegion:
    """Widens each image's grid as far as the prescan shows tissue in it."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        self._shape = functools.lru_cache(_GRIDS_REMEMBERED)(self._shape_with_tissue)
        self._told = False

    def grid(self, image: Encoded) -> Grid:
        grid, widest = image.grid, _encoded_shape(image.index)
        shape = grid.shape if widest == grid.shape else self._shape(grid, widest)
        if shape != grid.shape and not self._told:
            self._told = True
            sizes = " x ".join(map(str, shape[::-1]))
            log.info("%s: tissue reaches into the oversampling; solving on %s voxels and cropping.", image.index, sizes)
        return _resized(grid, shape)

    def _shape_with_tissue(self, grid: Grid, widest: Shape) -> Shape:
        """The smallest shape from the grid's own to `widest` that holds all the tissue which `widest` does."""
        shape, first = np.array(grid.shape), -(np.array(widest) // 2)
        for positions_m, step_m in self._tissue:
            steps = (positions_m - grid.centre_m) @ np.transpose(grid.axes) / grid.spacing_m
            slack = [max(0.5, step_m / grid.spacing_m[0] / 2), 0.5, 0.5]  # a slice may lie between two of the prescan's
            inside = ((steps >= first - slack) & (steps <= first + widest - 1 + slack)).all(axis=1)
            if len(offsets := np.rint(steps[inside]).astype(int)):
                shape = np.max([shape, -2 * offsets.min(axis=0), 2 * offsets.max(axis=0) + 1], axis=0)
        return tuple(np.minimum(shape, widest).tolist())

    @functools.cached_property
    def _tissue(self) -> list[tuple[np.ndarray, float]]:
        """For each stack, where it has signal (voxels, 3), and the distance between its slices."""
        return [
            (stack.grid.positions_m(stack.mask if stack.trusted is None else stack.trusted), stack.grid.spacing_m[0])
            for stack in self._calibration.stacks
        ]


def _encoded_shape(index: ImageIndex) -> Shape:
    """How many of the image's voxels the encoded field of view holds along slice, phase and read."""
    recon, encoded = index.encoding.recon, index.encoding.encoded
    sizes = [
        round(size * min(max(1, wide / narrow), _MOST_OVERSAMPLING)) if size > 1 else size
        for size, wide, narrow in zip(recon.matrix, encoded.fov_mm, recon.fov_mm, strict=True)
    ]
    return tuple(sizes[::-1])


class _Cropper:
    def __init__(self) -> None:
        self._maps: WeakKeyDictionary[Maps, Maps] = WeakKeyDictionary()  # a series keeps one object for its maps

    def cropped(self, solved: Solved) -> Solved:
        task, wide = solved.task, solved.task.maps
        shape = solved.index.encoding.recon.matrix[::-1]
        if wide.grid.shape == shape:
            return solved
        starts = np.array(wide.grid.shape) // 2 - np.array(shape) // 2
        box: tuple[Any, ...] = (..., *(slice(start, start + size) for start, size in zip(starts, shape, strict=True)))
        if wide not in self._maps:
            self._maps[wide] = wide.moved(_resized(wide.grid, shape), lambda values: values[box])
        encoded = replace(task.encoded, grid=_resized(task.encoded.grid, shape))
        task = replace(task, maps=self._maps[wide], encoded=encoded)
        return replace(solved, task=task, reconstruction=solved.reconstruction.part(box))


def _resized(grid: Grid, shape: Shape) -> Grid:
    """More or fewer of the same voxels, since the one at `shape // 2` stays at the centre."""
    through, down, across = shape
    return replace(grid, shape=(through, down, across))
