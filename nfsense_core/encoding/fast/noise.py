"""A field camera's noise, which no coarse time grid can follow.

The tiles see only the smooth part of the terms. Across a small tile the noise adds a phase that is tiny and nearly
linear, so exp(i·phase) ≈ 1 + i·Σ slope(t)·offset. That takes one more pass for each axis, with the image weighted by
the voxels' offsets and each tile's signal by its slope.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.ndimage import correlate1d

from nfsense_core.encoding.fast.coordinates import Coordinates
from nfsense_core.encoding.fast.tiles import Tiling

_WINDOWS = (17, 33, 65, 129, 257)  # samples over which a polynomial is fitted
_DEGREE = 5
_FAINT = 4.0  # times a level's error, across the whole object: it costs less than the added passes
_MOST_GROWTH = 1.6  # of the noise with the window; more means that the field itself is being smoothed away
_LEAST_PASSED = 0.3  # of the tiles, for a size to be worth trying
_SPIKE = 2.3  # times the median noise; the excess is left to the tree, which gives it a node


@dataclass(frozen=True, eq=False)
class Moments:
    """Each voxel's offset from its tile's centre, in all columns, is about `Σ arms[axis] · slopes[axis, tile]`."""

    arms: np.ndarray  # (axes, voxels); zero outside the tiles
    slopes: np.ndarray  # (axes, tiles, columns)
    middles: np.ndarray  # (tiles, columns): halfway between the extremes of what that leaves over
    errors: np.ndarray  # (tiles,): that it leaves in the worst voxel, RMS over time


class Noise:
    def __init__(self, coordinates: Coordinates, temporal: np.ndarray) -> None:
        self.temporal = temporal  # (samples, columns): the part of the coordinates' that is noise
        self.axes = int(np.count_nonzero(coordinates.pitches))
        self._spatial = coordinates.spatial
        self._covariance = (2 * np.pi) ** 2 * temporal.T @ temporal / len(temporal)

    @classmethod
    def of(cls, coordinates: Coordinates, error: float) -> "Noise | None":
        """None if the terms are smooth enough as they are."""
        if coordinates.shot_length < _WINDOWS[0] or not coordinates.pitches.any():
            return None
        extent = 2 * np.pi * coordinates.extent
        if np.median(np.linalg.norm(_roughness(coordinates.temporal) * extent, axis=1)) < _FAINT * error:
            return None
        speeds = coordinates.speeds(extent)
        firsts = np.flatnonzero(coordinates.jumps(speeds + speeds.mean() / 4)) + 1
        pieces = np.split(coordinates.temporal, firsts)

        found, first_size = None, np.inf
        for window in _WINDOWS:
            noise = np.vstack([_residual(piece, window) for piece in pieces])
            sizes = np.linalg.norm(noise * extent, axis=1)
            if sizes.mean() > _MOST_GROWTH * first_size:
                break
            first_size = min(first_size, sizes.mean())
            limit = _SPIKE * np.median(sizes)
            found = noise * (limit / np.maximum(sizes, limit or 1))[:, None]
        return None if found is None else cls(coordinates, found)

    def fitting(self, tilings: list[Tiling], order: np.ndarray, error: float) -> Iterator[Tiling]:
        """The tilings, with every tile that would exceed `error` left as the smaller ones of the last."""
        last = None
        for tiling in tilings:
            # Less is left over about centres that are moved a little in the higher orders.
            moves = self.moments(tiling, order).middles
            moves[:, : self.axes + 1] = 0
            moved = replace(tiling, centres=tiling.centres + moves, extent=tiling.extent + abs(moves).max(axis=0))
            passed = self.moments(moved, order).errors < error
            if passed.mean() < _LEAST_PASSED:
                return
            yield (last := moved.only(passed, last))

    def moments(self, tiling: Tiling, order: np.ndarray) -> Moments:
        places, tiles = tiling.members()
        offsets = self._spatial.take(order[places], 0) - tiling.centres.take(tiles, 0)
        arms = offsets[:, : self.axes]
        firsts = np.searchsorted(tiles, np.arange(len(tiling.starts)))
        products = np.stack([np.add.reduceat(arm[:, None] * offsets, firsts) for arm in arms.T], axis=1)
        slopes = np.linalg.pinv(products[..., : self.axes], rcond=1e-6, hermitian=True) @ products
        curved = offsets - np.einsum("va,vap->vp", arms, slopes.take(tiles, 0))
        # The mean square of a Gaussian phase's second-order term is 3/4 of its variance squared.
        errors = np.sqrt(np.maximum.reduceat(self._variance(curved) + 0.75 * self._variance(offsets) ** 2, firsts))
        all_arms = np.zeros((self.axes, len(order)))
        all_arms[:, order[places]] = arms.T
        middles = (np.minimum.reduceat(curved, firsts) + np.maximum.reduceat(curved, firsts)) / 2
        return Moments(all_arms, slopes.transpose(1, 0, 2), middles, errors)

    def _variance(self, offsets: np.ndarray) -> np.ndarray:
        """Of the phase that the noise makes at each offset, in rad²."""
        return abs(np.einsum("vp,vp->v", offsets @ self._covariance, offsets))


def _roughness(temporal: np.ndarray) -> np.ndarray:
    """A high difference at some samples, scaled so that white noise keeps its size."""
    starts = np.linspace(0, len(temporal) - 9, 200).astype(int)
    return np.diff(temporal[starts[:, None] + np.arange(9)], 8, axis=1)[:, 0] / 12870**0.5


def _residual(piece: np.ndarray, window: int) -> np.ndarray:
    """What a moving polynomial fit leaves of (samples, columns)."""
    if len(piece) <= window:
        return piece - _smoother(len(piece)) @ piece
    smoother, half = _smoother(window), window // 2
    smooth = correlate1d(piece, smoother[half], axis=0)
    smooth[:half], smooth[-half:] = smoother[:half] @ piece[:window], smoother[-half:] @ piece[-window:]
    return piece - smooth


@lru_cache(maxsize=16)
def _smoother(length: int) -> np.ndarray:
    """(length, length): from samples to their fitted polynomial. The weights taper, so that little noise leaks."""
    places = np.linspace(-1, 1, length + 2)[1:-1]
    powers, weights = np.vander(places, _DEGREE + 1), (1 - places**2) ** 1.5
    return powers @ np.linalg.pinv(powers * weights[:, None]) * weights
