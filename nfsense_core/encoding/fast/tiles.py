"""Tiles: boxes of voxels whose phase histories stay close to that of their centre."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nfsense_core.encoding import _native
from nfsense_core.encoding.coordinates import Coordinates

LEAST_VOXELS = 7  # fewer cost less summed directly one level up than interpolated
_BOUNDED_COLUMNS = 4  # the grid's axes and B0
_TYPICAL = 0.9  # the share of boxes that a bound lets pass; the others are cut further
_CHEAP = 0.15  # of a tile's radius: a column that adds no more than this is not worth a cut


@dataclass(frozen=True, eq=False)
class Tiling:
    """Tiles of about one size. They need not cover all voxels: an outlier joins only a tile that is large enough."""

    starts: np.ndarray  # (tiles,): places in `Boxes.order`, rising
    ends: np.ndarray  # (tiles,)
    centres: np.ndarray  # (tiles, columns)
    extent: np.ndarray  # (columns,): half the widths of a box that would hold any of them

    @property
    def covered(self) -> int:
        return int((self.ends - self.starts).sum())

    def members(self) -> tuple[np.ndarray, np.ndarray]:
        """For each covered voxel: its place in `Boxes.order`, and its tile."""
        counts = self.ends - self.starts
        tiles = np.arange(len(counts)).repeat(counts)
        return np.arange(len(tiles)) + (self.ends - np.cumsum(counts))[tiles], tiles


class Boxes:
    """The voxels, halved again and again along the column in which their phase drifts apart fastest."""

    def __init__(self, coordinates: Coordinates) -> None:
        self._rates, decay = coordinates.rates, coordinates.decay_column
        self._bounded = _BOUNDED_COLUMNS + (decay is not None)
        found = _native.bisect(coordinates.spatial, self._rates, coordinates.pitches, LEAST_VOXELS)
        self.order, self._ranges, self._parents, bounds = found
        self._centres = (bounds[:, 1] + bounds[:, 0]) / 2
        self._halves = np.ascontiguousarray((bounds[:, 1] - bounds[:, 0]).T / 2)
        if decay is not None:  # a tile takes the decay of its slowest voxel, so that no table entry exceeds 1
            self._centres[:, decay] = bounds[:, 0, decay]
            self._halves[decay] *= 2

    def tilings(self) -> Iterator[Tiling]:
        """From small tiles to large ones, each with about twice the voxels of the last and made of whole ones."""
        drifts = self._halves[: self._bounded] * self._rates[: self._bounded, None]
        octaves = np.ceil(np.log2(self._ranges[:, 1] - self._ranges[:, 0]))
        limits, count = np.zeros(len(drifts)), 0
        for octave in sorted(set(octaves.tolist()))[:-1]:
            alike = np.sort(drifts.compress(octaves == octave, axis=1))
            typical = 1.04 * alike[:, int(np.ceil(_TYPICAL * (alike.shape[1] - 1)))]
            limits = np.maximum(limits, np.maximum(typical, _CHEAP * np.linalg.norm(typical)))
            fits = (drifts <= limits[:, None]).all(axis=0)
            boxes = np.flatnonzero(fits & ~fits[self._parents])
            if len(boxes) not in (0, count):
                count = len(boxes)
                starts, ends = self._ranges[boxes].T
                yield Tiling(starts, ends, self._centres[boxes], self._halves.take(boxes, 1).max(axis=1))
