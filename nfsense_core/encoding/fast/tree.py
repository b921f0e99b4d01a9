"""From a layout to the compiled tree."""

from typing import NamedTuple

import numpy as np

from nfsense_core.encoding import _native
from nfsense_core.encoding.fast.layout import Layout
from nfsense_core.encoding.fast.nodes import Accuracy, lowest_levels, segment_cuts
from nfsense_core.encoding.fast.tiles import Tiling

_SEGMENT_NODES = 64  # of the leaves. Shorter segments suit the cache, but each end costs a few nodes.
_FLOAT32_TURNS = 1e5  # times the tolerance: a phase of this size is rounded by a fiftieth of it
_FULL_SHARES = 5  # more levels than this must each err less
_ALIGNMENT = 64


class Level(NamedTuple):
    voxel_starts: np.ndarray  # (tiles + 1,)
    child_starts: np.ndarray  # (tiles + 1,)
    offsets: np.ndarray  # (own voxels + children, columns), from the centre of their tile
    wide: bool  # whether the phases need float64
    accuracy: Accuracy


class Gains(NamedTuple):
    temporal: np.ndarray  # (columns, samples and a vector more), float32
    offsets: np.ndarray  # (the root's children, columns), float32


class Tree:
    """Sums over voxels in the order of `voxels`, at samples in the order of the chain, without the phase's offsets."""

    def __init__(self, layout: Layout, tolerance: float, isa: str, threads: int) -> None:
        coordinates, rates = layout.coordinates, layout.rates
        self.voxels, levels = _levels(layout, tolerance)
        segments = max(1, int(rates[0].nodes / _SEGMENT_NODES))
        cuts = segment_cuts(rates[0].pace, 2 ** int(np.log2(segments)) if segments < 16 else segments)
        temporal = coordinates.temporal - layout.noise.temporal if layout.noise else coordinates.temporal
        lowest = lowest_levels(rates, cuts)
        self._native = _native.Tree(isa, temporal, coordinates.temporal, levels, lowest, cuts, threads)
        self._samples, self._threads, self._coils_a_vector = coordinates.samples, threads, _native.lanes(isa) // 2
        self._corrections = _corrections(layout, self.voxels, _native.lanes(isa))

    def store_tables(self, most_bytes: int) -> int:
        """Store as many phasors as fit, and return their size. The others are computed in each pass."""
        return self._native.store_tables(most_bytes, self._threads)

    def padded(self, values: np.ndarray) -> np.ndarray:
        """(rows, coils), with coils of zeros added to fill whole vectors."""
        rows, coils = values.shape
        result = _aligned(rows, -(-coils // self._coils_a_vector) * self._coils_a_vector)
        result[:, :coils], result[:, coils:] = values, 0
        return result

    def forward(self, weights: np.ndarray, image: np.ndarray) -> np.ndarray:
        """(voxels, padded coils), (voxels,) → (samples, padded coils)"""
        signal = self._forward(weights, image, None)
        for factors, gains in self._corrections:
            signal += self._forward(weights, image * factors, gains)
        return signal

    def adjoint(self, weights: np.ndarray, signal: np.ndarray) -> np.ndarray:
        image = self._adjoint(weights, signal, None)
        for factors, gains in self._corrections:
            image += self._adjoint(weights, signal, gains) * factors.conj()
        return image

    def _forward(self, weights: np.ndarray, image: np.ndarray, gains: Gains | None) -> np.ndarray:
        signal = _aligned(self._samples, weights.shape[1])
        self._native.forward(weights, image, signal, self._threads, gains)
        return signal

    def _adjoint(self, weights: np.ndarray, signal: np.ndarray, gains: Gains | None) -> np.ndarray:
        image = np.empty(len(weights), np.complex64)
        self._native.adjoint(weights, signal, image, self._threads, gains)
        return image


def _corrections(layout: Layout, voxels: np.ndarray, lanes: int) -> list[tuple[np.ndarray, Gains]]:
    """The passes that put the noise back, each as a factor for every voxel and the gains of the root's children."""
    if layout.noise is None:
        return []
    moments = layout.noise.moments(layout.rates[-1].tiling, layout.order)
    temporal = np.ascontiguousarray(np.pad(layout.noise.temporal.T, ((0, 0), (0, lanes))), np.float32)
    return [
        ((2j * np.pi * arms[voxels]).astype(np.complex64), Gains(temporal, np.ascontiguousarray(slopes, np.float32)))
        for arms, slopes in zip(moments.arms, moments.slopes, strict=True)
    ]


def _aligned(rows: int, columns: int) -> np.ndarray:
    size = 8 * rows * columns
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(np.complex64).reshape(rows, columns)


def _levels(layout: Layout, tolerance: float) -> tuple[np.ndarray, list[Level]]:
    """Each voxel belongs to the lowest tile that covers it. Also returns the voxels, level by level."""
    spatial, reach = layout.coordinates.spatial, layout.coordinates.reach
    last = layout.rates[-1]
    root = Tiling(np.array([0]), np.array([len(spatial)]), 0 * spatial[:1], layout.coordinates.extent)
    tilings = [*(rate.tiling for rate in layout.rates), root]
    # The levels' errors add in quadrature. The leaves' nodes have none, so their stencils may have larger weights.
    error = last.accuracy.error * min(1, (_FULL_SHARES / len(layout.rates)) ** 0.5)
    accuracies = [Accuracy(tiling.extent, error, error / (1.5 if level else 6)) for level, tiling in enumerate(tilings)]

    places = np.arange(len(spatial))  # in `layout.order`, of the voxels that have no tile yet
    child_places, child_centres = places[:0], spatial[:0]
    voxels, levels = [], []
    for tiling, accuracy in zip(tilings, accuracies, strict=True):
        tile = np.searchsorted(tiling.starts, places, side="right") - 1
        inside = (tile >= 0) & (places < tiling.ends[tile])
        voxels.append(layout.order[places[inside]])
        bounds = np.append(tiling.starts, len(spatial))
        voxel_starts, child_starts = np.searchsorted(places[inside], bounds), np.searchsorted(child_places, bounds)
        offsets = np.vstack([spatial.take(voxels[-1], 0), child_centres])
        parents = np.arange(len(tiling.starts)).repeat(np.diff(child_starts))
        offsets -= tiling.centres.take(np.append(tile[inside], parents), 0)
        wide = tiling.extent @ reach > _FLOAT32_TURNS * tolerance
        levels.append(Level(voxel_starts, child_starts, offsets, bool(wide), accuracy))
        places, child_places, child_centres = places[~inside], tiling.starts, tiling.centres
    return np.concatenate(voxels), levels
