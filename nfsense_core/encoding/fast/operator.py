"""The encoding operator on a tile tree."""

import numpy as np

from nfsense_core.encoding.fast.coordinates import Coordinates
from nfsense_core.encoding.fast.tree import Tree
from nfsense_core.encoding.operator import EncodingOperator
from nfsense_core.encoding.phase import phasors
from nfsense_core.encoding.problem import Problem


class FastOperator(EncodingOperator):
    engine = "fast"

    def __init__(self, problem: Problem, coordinates: Coordinates, tree: Tree) -> None:
        super().__init__(problem)
        self._tree, self._chain = tree, coordinates.chain
        self._sample_phasors = phasors(coordinates.sample_offset)[:, None]
        self._weights = tree.padded(problem.sensitivities.take(tree.voxels, 0))
        self._weights *= phasors(coordinates.voxel_offset[tree.voxels])[:, None]

    def apply_forward(self, x: np.ndarray) -> np.ndarray:
        y = np.empty((self.problem.times.size, self.problem.coils), np.complex64)
        y[self._chain] = self._to_samples(x)[:, : self.problem.coils] * self._sample_phasors
        return y.reshape(self.problem.data_shape)

    def apply_adjoint(self, y: np.ndarray) -> np.ndarray:
        signal = self._tree.padded(y.reshape(-1, self.problem.coils)[self._chain])
        signal *= self._sample_phasors.conj()
        return self._to_voxels(signal)

    def apply_normal(self, x: np.ndarray) -> np.ndarray:
        # The samples' order and phasors cancel.
        return self._to_voxels(self._to_samples(x))

    def _to_samples(self, x: np.ndarray) -> np.ndarray:
        return self._tree.forward(self._weights, x[self._tree.voxels])

    def _to_voxels(self, signal: np.ndarray) -> np.ndarray:
        x = np.empty(self.problem.voxels, np.complex64)
        x[self._tree.voxels] = self._tree.adjoint(self._weights, signal)
        return x
