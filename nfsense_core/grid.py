"""Where the voxels of a slice or volume are."""

from __future__ import annotations  # or help() spells out ArrayLike

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nfsense_core.errors import InputError

Vector = tuple[float, float, float]


def as_vector(values: ArrayLike) -> Vector:
    x, y, z = np.asarray(values, float).tolist()
    return x, y, z


@dataclass(frozen=True)
class Grid:
    """A regular grid. Voxel `n` of `N` lies `(n − N//2) · spacing` from the centre along each axis.

    `shape`, `spacing_m` and `axes` all go in array order: slice, phase, read. The axes are unit vectors of either
    handedness, in the frame of `centre_m`. A single slice has a shape of (1, ..., ...) and its thickness as spacing.
    """

    shape: tuple[int, int, int]
    spacing_m: Vector
    centre_m: Vector = (0.0, 0.0, 0.0)
    axes: tuple[Vector, Vector, Vector] = ((0.0, 0.0, 1.0), (0.0, 1.0, 0.0), (1.0, 0.0, 0.0))

    def __post_init__(self) -> None:
        shapes = [np.shape(part) for part in (self.shape, self.spacing_m, self.centre_m, self.axes)]
        if shapes != [(3,), (3,), (3,), (3, 3)]:
            raise InputError("A grid takes three sizes, three spacings, a centre and three axes: slice, phase, read.")
        # Plain tuples, whatever was passed, so that a grid can key a cache.
        object.__setattr__(self, "shape", tuple(int(size) for size in self.shape))
        object.__setattr__(self, "spacing_m", as_vector(self.spacing_m))
        object.__setattr__(self, "centre_m", as_vector(self.centre_m))
        object.__setattr__(self, "axes", tuple(as_vector(axis) for axis in self.axes))
        if min(self.shape) < 1 or not min(self.spacing_m) > 0 or not np.isfinite([self.spacing_m, self.centre_m]).all():
            raise InputError(
                f"A grid of {self.shape} voxels of {self.spacing_m} m at {self.centre_m} m makes no sense; "
                "sizes and spacings must be positive, and the centre finite."
            )
        axes = np.array(self.axes)
        if not np.isfinite(axes).all() or np.abs(axes @ axes.T - np.eye(3)).max() > 1e-2:
            raise InputError(
                f"The slice, phase and read directions {axes.round(3).tolist()} are not perpendicular unit vectors; "
                "give three that are."
            )

    @property
    def fov_m(self) -> Vector:
        return as_vector(np.multiply(self.shape, self.spacing_m))

    @property
    def encoded_axes(self) -> tuple[int, ...]:
        """Those along which neighbouring voxels touch, so that an FFT, a filter or a wavelet may run along them."""
        return tuple(axis for axis, size in enumerate(self.shape) if size > 1)

    def offsets_m(self, axis: int) -> np.ndarray:
        """Each voxel's distance from the centre along one axis: (shape[axis],)."""
        return (np.arange(self.shape[axis]) - self.shape[axis] // 2) * self.spacing_m[axis]

    def positions_m(self, mask: np.ndarray | None = None) -> np.ndarray:
        """Voxel centres: (slice, phase, read, 3), or (voxels, 3) for those in `mask`."""
        indices = np.moveaxis(np.indices(self.shape), 0, -1) if mask is None else np.argwhere(mask)
        return self.centre_m + ((indices - np.array(self.shape) // 2) * self.spacing_m) @ np.array(self.axes)

    def in_frame(self, rotation: np.ndarray) -> Grid:
        """The same voxels in another frame, whose coordinates are `rotation` (3, 3) times these."""
        through, down, across = (as_vector(rotation @ axis) for axis in self.axes)
        return replace(self, centre_m=as_vector(rotation @ self.centre_m), axes=(through, down, across))


@dataclass(frozen=True)
class Bands(Grid):
    """Slices that are excited together. They lie along the slice axis, whose spacing is their thickness."""

    heights_m: tuple[float, ...] = ()  # of each, from the centre along that axis

    @property
    def encoded_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis in super().encoded_axes if axis)

    @property
    def slices(self) -> list[Grid]:
        centres_m = self.centre_m + np.outer(self.heights_m, self.axes[0])
        return [Grid((1, *self.shape[1:]), self.spacing_m, as_vector(centre_m), self.axes) for centre_m in centres_m]

    def offsets_m(self, axis: int) -> np.ndarray:
        return super().offsets_m(axis) if axis else np.array(self.heights_m)

    def positions_m(self, mask: np.ndarray | None = None) -> np.ndarray:
        return np.concatenate(
            [each.positions_m(None if mask is None else mask[band, None]) for band, each in enumerate(self.slices)]
        )


def stacked(slices: Sequence[Grid]) -> Grid:
    """Evenly spaced slices above one another, in order, as one grid."""
    first, count = slices[0], len(slices)
    if count == 1:
        return first
    normal = np.array(first.axes[0]) / np.linalg.norm(first.axes[0])
    step_m = float(np.subtract(slices[-1].centre_m, first.centre_m) @ normal) / (count - 1)
    centre_m = as_vector(first.centre_m + count // 2 * step_m * normal)
    return Grid(
        (count, *first.shape[1:]), (step_m, *first.spacing_m[1:]), centre_m, (as_vector(normal), *first.axes[1:])
    )
