"""Spatial phase unwrapping along a tree of the most reliable steps."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from nfsense_core.maps.smoothing import stencils


def wrapped(phase: np.ndarray) -> np.ndarray:
    return phase - 2 * np.pi * np.rint(phase / (2 * np.pi))


def unwrap_in_space(phase: np.ndarray, magnitude: np.ndarray, domain: np.ndarray) -> np.ndarray:
    """Add whole turns to `phase` (voxels of `domain`) so that it is continuous.

    Small steps between bright voxels are followed first. Each connected part keeps most of its signal unchanged.
    """
    count = len(phase)
    first, second = np.hstack([stencils(domain, axis, 2) for axis in range(3)])
    dimness = np.median(magnitude) / np.maximum(np.minimum(magnitude[first], magnitude[second]), 1e-12)
    cost = (abs(wrapped(phase[second] - phase[first])) + 0.1) * np.maximum(dimness, 1)
    tree = csgraph.minimum_spanning_tree(sparse.csr_array((cost, (first, second)), shape=(count, count)))
    parts, labels = csgraph.connected_components(tree, directed=False)

    # One extra node above every part's root lets a single search find all parents.
    roots = np.unique(labels, return_index=True)[1]
    tails, heads = tree.nonzero()
    links = (np.append(tails, np.full(parts, count)), np.append(heads, roots))
    forest = sparse.csr_array((np.ones(len(links[0])), links), shape=(count + 1, count + 1))
    parent = csgraph.breadth_first_order(forest, count, directed=False)[1][:count]
    parent[roots] = roots
    cycles = np.rint((phase[parent] - phase) / (2 * np.pi)).astype(np.int64)
    while (parent != parent[parent]).any():
        cycles, parent = cycles + cycles[parent], parent[parent]

    cycles -= cycles.min()
    votes = sparse.csr_array((magnitude, (labels, cycles)), shape=(parts, cycles.max() + 1))
    return phase + 2 * np.pi * (cycles - np.ravel(votes.argmax(axis=1))[labels]).astype(phase.dtype)
