"""From a layout to the compiled tree, and its self-check against the sum written out."""

from typing import NamedTuple

import numpy as np

from nfsense_core.encoding import _native
from nfsense_core.encoding.fast.coil_rank import LevelCoils, Tier, local_coils
from nfsense_core.encoding.fast.levels import SHIFT_WORK, VOXEL_WORK, Layout
from nfsense_core.encoding.fast.nodes import Accuracy, lowest_levels, segment_cuts
from nfsense_core.encoding.fast.tiles import Tiling
from nfsense_core.encoding.phase import phasors
from nfsense_core.encoding.problem import Problem

_SEGMENT_NODES = 64  # of the leaves. Shorter segments suit the cache, but each end costs a few nodes.
_FLOAT32_CYCLES = 1e5  # times the tolerance: a phase of this size is rounded by a fiftieth of it
_PACKED_TOLERANCE = 3e-4
_SPARE_PRECISION = 4  # packing errs by a thirtieth of that, so its error may grow this much at no cost
_FULL_FRACTIONS = 5  # more levels than this must each err less
_SINGLE_VOXELS = 7  # with the noise they fill one vector of coils
_NOISE_VOXELS = 512
_NOISE_SAMPLES = 256
_AXES = 4  # the grid's and B0


class Level(NamedTuple):
    voxel_starts: np.ndarray  # (tiles + 1,)
    child_starts: np.ndarray  # (tiles + 1,)
    offsets: np.ndarray  # (own voxels + children, columns), from the centre of their tile
    wide: bool  # whether the phases need float64
    packed: bool  # whether 16 bits will do for the voxels' table
    accuracy: Accuracy


class Tree:
    """Sums over voxels in the order of `voxels`, at samples in the order of the chain, without the phase's offsets."""

    def __init__(self, layout: Layout, tolerance: float, isa: str, threads: int) -> None:
        coordinates, rates = layout.coordinates, layout.rates
        self._places, self._tilings, self._levels = _levels(layout, tolerance)
        self.voxels = layout.order[np.concatenate(self._places)]
        segments = max(1, int(rates[0].nodes / _SEGMENT_NODES))
        segments = max(min(segments, 16), round(segments / 2))
        cuts = segment_cuts(rates[0].phase_path, 2 ** int(np.log2(segments)) if segments < 16 else segments)
        lowest, decay = lowest_levels(rates, cuts), coordinates.decay_argument
        self._native = _native.Tree(isa, coordinates.temporal, self._levels, lowest, cuts, threads, *decay)
        self._layout, self._threads, self._lanes = layout, threads, _native.lanes(isa)
        self.table_bytes = 0

    def store_tables(self, most_bytes: int) -> int:
        """Store as many phasors as fit, and return their size. The others are computed in each pass."""
        self.table_bytes = self._native.store_tables(most_bytes, self._threads)
        return self.table_bytes

    def with_coils(self, sensitivities: np.ndarray, error: float) -> "Passes":
        """For `sensitivities` (voxels, coils) in the problem's order, of which each may keep a relative `error`."""
        ordered = sensitivities.take(self._layout.order, 0)
        ordered *= phasors(self._layout.coordinates.voxel_offset[self._layout.order])[:, None]
        if error:
            root, levels = local_coils(ordered, self._tiers(), error, self._lanes)
        else:
            root, levels = np.eye(ordered.shape[1], dtype=np.complex64), self._unmixed(ordered)
        return Passes(_native.Passes(self._native, levels), root, self._layout.coordinates.samples, self._threads)

    def _unmixed(self, ordered: np.ndarray) -> list[LevelCoils]:
        counts = [np.full(len(tiling.starts), ordered.shape[1]) for tiling in self._tilings]
        return [
            LevelCoils(each, ordered[places].ravel(), each, ordered[0, :0])
            for each, places in zip(counts, self._places, strict=True)
        ]

    def _tiers(self) -> list[Tier]:
        tiers, below = [], np.zeros(0)
        above = [np.diff(level.child_starts) for level in self._levels[1:]] + [np.ones(1, int)]
        for level, tiling, own, (nodes, taps), children in zip(
            self._levels, self._tilings, self._places, self._native.sizes(), above, strict=True
        ):
            voxels = np.diff(level.voxel_starts)
            merging = np.diff(level.child_starts) * (_native.STENCIL_OUTPUTS * taps + SHIFT_WORK * nodes)
            work = VOXEL_WORK * nodes * voxels + merging
            # The children gain too, or at least have less to mix.
            saved, below = work + np.diff(np.r_[0, np.cumsum(below)][level.child_starts]), work
            is_root = tiling is self._tilings[-1]
            tiers.append(
                Tier(tiling, np.arange(len(children)).repeat(children), own, voxels, nodes * (not is_root), saved)
            )
        return tiers


class Passes:
    """A tree with its coils. Signals are (samples, count), in the virtual coils that are the rows of `root`."""

    def __init__(self, native: _native.Passes, root: np.ndarray, samples: int, threads: int) -> None:
        self.root, self._native, self._samples, self._threads = root, native, samples, threads

    def forward(self, image: np.ndarray) -> np.ndarray:
        self._native.forward(image, signal := np.empty((self._samples, len(self.root)), np.complex64), self._threads)
        return signal

    def adjoint(self, signal: np.ndarray, voxels: int) -> np.ndarray:
        self._native.adjoint(signal, image := np.empty(voxels, np.complex64), self._threads)
        return image

    def normal(self, image: np.ndarray) -> np.ndarray:
        self._native.normal(image, product := np.empty_like(image), self._threads)
        return product

    def weighted(self, image: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        product, signal = np.empty_like(image), np.empty((self._samples, len(self.root)), np.complex64)
        self._native.weighted(image, weights, signal, product, self._threads)
        return product, signal


def _levels(layout: Layout, tolerance: float) -> tuple[list[np.ndarray], list[Tiling], list[Level]]:
    """Each voxel belongs to the lowest tile that covers it. Gives each level's voxels and tiles too."""
    spatial, reach = layout.coordinates.spatial, layout.coordinates.reach
    last = layout.rates[-1]
    root = Tiling(np.array([0]), np.array([len(spatial)]), 0 * spatial[:1], layout.coordinates.extent)
    tilings = [*(rate.tiling for rate in layout.rates), root]
    # The levels' errors add in quadrature. The leaves' nodes have none, so their stencils may have larger weights.
    error = last.accuracy.error * min(1, (_FULL_FRACTIONS / len(layout.rates)) ** 0.5)
    accuracies = [Accuracy(tiling.extent, error, error / (1.5 if level else 6)) for level, tiling in enumerate(tilings)]

    places = np.arange(len(spatial))  # in `layout.order`, of the voxels that have no tile yet
    child_places, child_centres = places[:0], spatial[:0]
    voxels, levels = [], []
    for tiling, accuracy in zip(tilings, accuracies, strict=True):
        tile = np.searchsorted(tiling.starts, places, side="right") - 1
        inside = (tile >= 0) & (places < tiling.ends[tile])
        voxels.append(places[inside])
        bounds = np.append(tiling.starts, len(spatial))
        voxel_starts, child_starts = np.searchsorted(places[inside], bounds), np.searchsorted(child_places, bounds)
        offsets = np.vstack([spatial.take(layout.order[voxels[-1]], 0), child_centres])
        parents = np.arange(len(tiling.starts)).repeat(np.diff(child_starts))
        offsets -= tiling.centres.take(np.append(tile[inside], parents), 0)
        wide = tiling.extent @ reach > _FLOAT32_CYCLES * tolerance
        rounding = 1.0
        if (decay := layout.coordinates.decay) and inside.any():
            # A voxel that decays faster than its tile has small entries by the echo time, and a gain to make up for it.
            rounding = (
                np.exp(2 * decay.lead_s * offsets[: len(voxels[-1]), layout.coordinates.decay_column]).mean() ** 0.5
            )
        packed = tolerance >= _PACKED_TOLERANCE * max(1, rounding / _SPARE_PRECISION)
        levels.append(Level(voxel_starts, child_starts, offsets, bool(wide), bool(packed), accuracy))
        places, child_places, child_centres = places[~inside], tiling.starts, tiling.centres
    return voxels, tilings, levels


def largest_error(problem: Problem, layout: Layout, tree: Tree) -> float:
    """The largest relative error among a noise image and single voxels far from their tiles' centres."""
    rng, coordinates = np.random.default_rng(0), layout.coordinates
    singles = _farthest_voxels(layout)
    noisy = rng.choice(problem.voxels, min(_NOISE_VOXELS, problem.voxels), replace=False)
    noise = phasors(rng.random(len(noisy)))

    # Each image goes through the tree as a coil of its own.
    images = np.zeros((problem.voxels, _SINGLE_VOXELS + 1), np.complex64)
    images[singles, np.arange(len(singles))], images[noisy, len(singles)] = 1, noise
    found = tree.with_coils(images, 0).forward(np.ones(problem.voxels, np.complex64))
    found *= phasors(coordinates.sample_offset)[:, None]

    chosen = np.append(singles, noisy)
    temporal, spatial = problem.of_voxels(chosen).phase_factors()
    temporal, spatial = temporal[coordinates.chain], spatial.T / (2 * np.pi)
    rows = rng.choice(len(found), min(_NOISE_SAMPLES, len(found)), replace=False)
    of_singles = phasors(temporal @ spatial[:, : len(singles)])
    of_noise = phasors(temporal[rows] @ spatial[:, len(singles) :])
    if problem.decay:
        samples = np.arange(len(found))[coordinates.chain]
        of_singles *= problem.of_voxels(singles).magnitudes(samples)
        of_noise *= problem.of_voxels(noisy).magnitudes(samples[rows])
    pairs = [*zip(found.T, of_singles.T, strict=False), (found[rows, len(singles)], of_noise @ noise)]
    return float(np.max([np.linalg.norm(values - truth) / np.linalg.norm(truth) for values, truth in pairs]))


def _farthest_voxels(layout: Layout) -> np.ndarray:
    """Those that are far out on the most levels, each from its own part of the tree."""
    rates = layout.coordinates.rates[:_AXES]
    points = (layout.coordinates.spatial[:, :_AXES].take(layout.order, 0) * rates).astype(np.float32)
    score = np.zeros(len(points), np.float32)
    for tiling in (rate.tiling for rate in layout.rates):
        places, tiles = tiling.members()
        offsets = points.take(places, 0) - (tiling.centres[:, :_AXES] * rates).astype(np.float32).take(tiles, 0)
        squared = np.einsum("va,va->v", offsets, offsets)
        score[places] += (squared / (squared.max() or 1)) ** 2
    parts = np.array_split(np.arange(len(points)), min(_SINGLE_VOXELS, len(points)))
    return layout.order[[part[score[part].argmax()] for part in parts]]
