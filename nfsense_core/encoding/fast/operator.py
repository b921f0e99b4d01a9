"""The encoding operator on a tile tree."""

import numpy as np

from nfsense_core.encoding.coordinates import Coordinates
from nfsense_core.encoding.fast.tree import Tree
from nfsense_core.encoding.operator import EncodingOperator
from nfsense_core.encoding.phase import phasors
from nfsense_core.encoding.problem import Problem


class FastOperator(EncodingOperator):
    engine = "fast"

    def __init__(self, problem: Problem, coordinates: Coordinates, tree: Tree, coil_error: float) -> None:
        super().__init__(problem)
        self._voxels, self._chain = tree.voxels, coordinates.chain
        self._sample_phasors = phasors(coordinates.sample_offset)[:, None]
        self._table_bytes = tree.table_bytes
        self._passes = tree.with_coils(problem.sensitivities, coil_error)

    def apply_forward(self, x: np.ndarray) -> np.ndarray:
        signal = self._passes.forward(x[self._voxels])
        signal *= self._sample_phasors
        y = np.empty((self.problem.times.size, self.problem.coils), np.complex64)
        y[self._chain] = signal @ self._passes.root
        return y.reshape(self.problem.data_shape)

    def apply_adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._in_order(self._passes.adjoint(self.compact(y), self.problem.voxels))

    def apply_normal(self, x: np.ndarray) -> np.ndarray:
        # The samples' order, their phasors and the way to the real coils all cancel.
        return self._in_order(self._passes.normal(x[self._voxels]))

    def apply_weighted(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        product, signal = self._passes.weighted(x[self._voxels], weights.ravel()[self._chain])
        return self._in_order(product), signal

    def compact(self, y: np.ndarray) -> np.ndarray:
        signal = y.reshape(-1, self.problem.coils)[self._chain] @ self._passes.root.conj().T
        signal *= self._sample_phasors.conj()
        return signal

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._table_bytes

    def _in_order(self, image: np.ndarray) -> np.ndarray:
        x = np.empty_like(image)
        x[self._voxels] = image
        return x
