"""GRAPPA: the lines that an undersampled scan left out, from their neighbours in all coils.

Griswold et al., Magn Reson Med 47:1202 (2002). The weights depend on the coils alone, so those of one echo serve all.
"""

import itertools
import math
from collections import defaultdict

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

Offsets = tuple[tuple[int, int], ...]  # from a missing line to its sources, in partitions and lines

_COLUMNS = 5
_MOST_SOURCES = 4
_MOST_EQUATIONS = 4000
_DAMPING = 1e-4
_BLOCK_BYTES = 2**24


def missing_lines(pattern: np.ndarray, steps: list[int]) -> dict[Offsets, list[tuple[int, int]]]:
    """The gaps of `pattern` (partition, line), by their sources. `steps` are the widest between its lines."""
    around = itertools.product(*(range(1 - step, step) for step in steps))
    offsets = np.array(sorted(around, key=lambda offset: math.hypot(*offset)))
    padded, places = np.pad(pattern, np.transpose([steps, steps])), np.argwhere(pattern)
    gaps = np.argwhere(~pattern)
    groups = defaultdict(list)
    for gap in gaps[((gaps >= places.min(axis=0)) & (gaps <= places.max(axis=0))).all(axis=1)]:
        sources = offsets[padded[tuple((gap + steps + offsets).T)]][:_MOST_SOURCES]
        if len(sources) > 1:
            groups[tuple(map(tuple, sources.tolist()))].append(tuple(gap.tolist()))
    return groups


class Kernel:
    """The weights that give a line from those at `offsets`, fitted to a fully sampled block."""

    def __init__(self, reference: np.ndarray, offsets: Offsets) -> None:
        """`reference` is (partition, line, coil, sample)."""
        self._offsets = np.array(offsets)
        before, after = np.maximum(-self._offsets.min(axis=0), 0), np.maximum(self._offsets.max(axis=0), 0)
        places = np.argwhere(np.ones(np.maximum(reference.shape[:2] - before - after, 0))) + before
        coils, width = reference.shape[2:]
        self._weights = np.zeros((len(offsets) * coils * _COLUMNS, coils), np.complex64)
        self.misfit = 1.0  # the share of the reference's signal that the weights do not predict
        if not len(places) or width <= _COLUMNS or not reference.any():
            return
        places = places[:: 1 + len(places) * width // _MOST_EQUATIONS]
        inner = slice(_COLUMNS // 2, width - _COLUMNS // 2)
        sources = self._sources(reference, places)[:, inner].reshape(-1, len(self._weights)).astype(complex)
        targets = reference[tuple(places.T)].transpose(0, 2, 1)[:, inner].reshape(-1, coils).astype(complex)
        # The few samples at the centre of k-space would otherwise decide alone.
        sizes = np.linalg.norm(sources, axis=1)
        weighted = sources.conj().T / np.maximum(sizes, max(np.median(sizes), 1e-6 * sizes.max(), 1e-300))
        normal = weighted @ sources
        power = normal.diagonal().real
        weights = np.linalg.solve(normal + np.diag(_DAMPING * power + 1e-9 * power.max() + 1e-300), weighted @ targets)
        strong = sizes >= np.percentile(sizes, 90)  # elsewhere, noise would pass for a bad fit
        left = sources[strong] @ weights - targets[strong]
        self.misfit = float(np.linalg.norm(left) / (np.linalg.norm(targets[strong]) + 1e-300))
        self._weights[:] = weights

    def fill(self, samples: np.ndarray, gaps: list[tuple[int, int]]) -> None:
        """Write the lines at `gaps` into `samples` (partition, line, coil, sample)."""
        count = 1 + _BLOCK_BYTES // (8 * len(self._weights) * samples.shape[3])
        for start in range(0, len(gaps), count):
            places = np.array(gaps[start : start + count])
            samples[tuple(places.T)] = (self._sources(samples, places) @ self._weights).transpose(0, 2, 1)

    def _sources(self, samples: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(place, sample, source)."""
        lines = samples[tuple(np.moveaxis(places[:, None] + self._offsets, 2, 0))]
        windows = sliding_window_view(np.pad(lines, [(0, 0)] * 3 + [(_COLUMNS // 2,) * 2]), _COLUMNS, axis=3)
        return windows.transpose(0, 3, 1, 2, 4).reshape(len(places), samples.shape[3], -1)
