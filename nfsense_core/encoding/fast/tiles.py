"""Tiles: boxes of voxels whose phase histories stay close to that of their centre."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from nfsense_core.encoding import _native
from nfsense_core.encoding.fast.coordinates import Coordinates

LEAST_VOXELS = 7  # fewer cost less summed directly one level up than interpolated
_CORNERS = 12  # probes


@dataclass(frozen=True, eq=False)
class Tiling:
    """Tiles of about one size. They need not cover all voxels: an outlier joins only a tile that is large enough."""

    starts: np.ndarray  # (tiles,): places in `Boxes.order`, rising
    ends: np.ndarray  # (tiles,)
    centres: np.ndarray  # (tiles, columns)
    extent: np.ndarray  # (columns,): half the widths of a typical large tile
    probes: np.ndarray  # (columns, probes): offsets from a centre that stand for all that occur

    @property
    def covered(self) -> int:
        return int((self.ends - self.starts).sum())


class Boxes:
    """The voxels, halved again and again along the column in which their phase drifts apart fastest."""

    def __init__(self, coordinates: Coordinates) -> None:
        found = _native.bisect(coordinates.spatial, coordinates.rates, coordinates.pitches, LEAST_VOXELS)
        self.order, self._ranges, self._radii, self._bounds = found

    def tilings(self) -> list[Tiling]:
        """From small tiles to large ones, each with about twice the voxels of the last."""
        counts = self._ranges[:, 1] - self._ranges[:, 0]
        octaves = np.ceil(np.log2(counts))
        tilings: list[Tiling] = []
        reached = -1.0
        for octave in np.unique(octaves)[:-1]:
            radii = np.sort(self._radii[octaves == octave, 0])
            # A little more than most boxes of this size need, so that few of them are cut further.
            radius = 1.04 * radii[int(0.8 * (len(radii) - 1))]
            if radius > 1.1 * reached:
                tilings.append(self._tiling(radius))
                reached = radius
        return tilings

    def _tiling(self, radius: float) -> Tiling:
        boxes = np.flatnonzero((self._radii[:, 0] <= radius) & (self._radii[:, 1] > radius))
        least, greatest = self._bounds[boxes, 0], self._bounds[boxes, 1]
        halves = (greatest - least) / 2
        # The corners go to the largest tiles, and the next probes to those that reach farthest in some column.
        by_size = np.argsort(-self._radii[boxes, 0], kind="stable")
        extreme = [*np.resize(by_size[: _CORNERS // 2], _CORNERS // 2), *halves.argmax(axis=0)]
        others = by_size[np.linspace(0, 0.6 * (len(boxes) - 1), _native.PROBES - len(extreme)).astype(int)]
        probed = halves[[*extreme, *others]].T
        starts, ends = self._ranges[boxes].T
        return Tiling(starts, ends, least + halves, np.sqrt(np.mean(probed**2, axis=1)), probed * _pattern(len(probed)))


@cache
def _pattern(columns: int) -> np.ndarray:
    """(columns, probes) in [−1, 1]: corners, and points that crowd towards the faces, where errors are largest."""
    rng = np.random.default_rng(0)
    inner = _native.PROBES - _CORNERS
    spread = np.cos(np.pi * (np.arange(inner) + 0.5) / inner)
    corners = rng.choice([-1.0, 1.0], (columns, _CORNERS))
    corners[:3] = (1 - 2 * (np.arange(_CORNERS) % 4 >> np.array([[2], [0], [1]]) & 1))[:columns]
    return np.hstack([corners, rng.permuted(np.tile(spread, (columns, 1)), axis=1)])
