"""The paper's two algorithms in plain NumPy: P stored where it fits, and recomputed in blocks otherwise."""

from collections.abc import Iterable

import numpy as np

from nfsense_core.encoding.operator import EncodingOperator
from nfsense_core.encoding.problem import Problem
from nfsense_core.resources import Resources

_BLOCK_ENTRIES = 2**21
_STORED_BYTES_PER_ENTRY = 8
_WORKING_BYTES_PER_ENTRY = 32  # a block, and its phase in float64 and float32


class ReferenceOperator(EncodingOperator):
    engine = "reference"

    def __init__(self, problem: Problem, resources: Resources) -> None:
        super().__init__(problem)
        self._temporal, self._spatial = problem.phase_factors()
        samples = len(self._temporal)
        entries = min(_BLOCK_ENTRIES, resources.memory_bytes // _WORKING_BYTES_PER_ENTRY)
        height = max(1, entries // problem.voxels)
        self._rows = [slice(start, start + height) for start in range(0, samples, height)]
        needed = samples * problem.voxels * _STORED_BYTES_PER_ENTRY + entries * _WORKING_BYTES_PER_ENTRY
        self._stored = [self._phasors(rows) for rows in self._rows] if needed <= resources.memory_bytes else None

    def apply_forward(self, x: np.ndarray) -> np.ndarray:
        sources = self.problem.sensitivities * x[:, None]
        return np.vstack([block @ sources for block in self._blocks()]).reshape(self.problem.data_shape)

    def apply_adjoint(self, y: np.ndarray) -> np.ndarray:
        signal = y.reshape(-1, self.problem.coils)
        return self._combine(
            signal[rows].conj().T @ block for rows, block in zip(self._rows, self._blocks(), strict=True)
        )

    def apply_normal(self, x: np.ndarray) -> np.ndarray:
        # Each block serves both directions, so the split algorithm computes P once per iteration.
        sources = self.problem.sensitivities * x[:, None]
        return self._combine((block @ sources).conj().T @ block for block in self._blocks())

    def apply_weighted(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sources, signal = self.problem.sensitivities * x[:, None], np.empty(self.problem.data_shape, np.complex64)
        flat, each = signal.reshape(-1, self.problem.coils), weights.reshape(-1, 1)
        products = (
            (np.matmul(block, sources, out=flat[rows]) * each[rows]).conj().T @ block
            for rows, block in zip(self._rows, self._blocks(), strict=True)
        )
        return self._combine(products), signal

    @property
    def nbytes(self) -> int:
        return super().nbytes + sum(block.nbytes for block in self._stored or ())

    def _combine(self, products: Iterable[np.ndarray]) -> np.ndarray:
        """Eᴴσ from the blocks of σᴴP (coils, voxels), which spares transposing P."""
        return (sum(products) * self.problem.sensitivities.T).sum(axis=0).conj()

    def _blocks(self) -> Iterable[np.ndarray]:
        return self._stored or map(self._phasors, self._rows)

    def _phasors(self, rows: slice) -> np.ndarray:
        """Some rows of P = exp(i·K·R), with its decay: (rows, voxels)."""
        # Whole turns go in float64, since float32 resolves hundreds of radians too coarsely.
        cycles = self._temporal[rows] / (2 * np.pi) @ self._spatial.T
        cycles -= np.rint(cycles)
        phase = cycles.astype(np.float32) * np.float32(2 * np.pi)
        block = np.empty(phase.shape, np.complex64)
        np.cos(phase, out=block.real)
        np.sin(phase, out=block.imag)
        if self.problem.decay:
            block *= self.problem.magnitudes(rows)
        return block
