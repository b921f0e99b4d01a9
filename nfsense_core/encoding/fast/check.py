"""The self-check: one pass of a finished tree against the sum written out."""

import numpy as np

from nfsense_core.encoding.fast.levels import Layout
from nfsense_core.encoding.fast.tree import Tree
from nfsense_core.encoding.phase import phasors
from nfsense_core.encoding.problem import Problem

_SINGLE_VOXELS = 7  # with the noise they fill one vector of coils
_NOISE_VOXELS = 512
_NOISE_SAMPLES = 256
_AXES = 4  # the grid's and B0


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
