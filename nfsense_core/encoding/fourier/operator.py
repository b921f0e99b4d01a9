"""The Fourier engine on the CPU."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from nfsense_core.encoding import _native
from nfsense_core.encoding.fourier.plan import Plan
from nfsense_core.encoding.fourier.transform import Transform, joined
from nfsense_core.encoding.operator import EncodingOperator
from nfsense_core.encoding.problem import Problem


class CpuSteps(_native.Gridding):
    arrays = np

    def __init__(self, plan: Plan, isa: str, threads: int) -> None:
        super().__init__(isa, plan.shape, plan.widths, plan.points, plan.firsts, plan.weights, threads)
        self._threads, self._shape = threads, (*plan.shape, _native.BATCH)
        # Along each axis, only the lines that hold voxels on the axes after it.
        self._lines = [(*[slice(None)] * (axis + 1), *plan.occupied[axis + 1 :]) for axis in range(3)]
        self._axes = [axis for axis, size in enumerate(plan.shape) if size > 1]

    def grid(self) -> np.ndarray:
        """Each point on a cache line of its own."""
        size = math.prod(self._shape)
        memory = np.empty(size + _native.BATCH, np.complex64)
        first = -memory.ctypes.data % (8 * _native.BATCH) // 8
        return memory[first : first + size].reshape(self._shape)

    def to_k_space(self, grid: np.ndarray) -> np.ndarray:
        return self._along(self._axes, fft.ifft, "forward", grid)

    def from_k_space(self, grid: np.ndarray) -> np.ndarray:
        return self._along(self._axes[::-1], fft.fft, "backward", grid)

    def _along(self, axes: list[int], transform: Callable[..., np.ndarray], norm: str, grid: np.ndarray) -> np.ndarray:
        for axis in axes:
            lines = grid[self._lines[axis]]
            result = transform(lines, axis=axis, norm=norm, overwrite_x=True, workers=self._threads)
            if not np.may_share_memory(result, lines):
                lines[...] = result
        return grid


class FourierOperator(EncodingOperator):
    engine = "fourier"

    def __init__(self, problem: Problem, plans: list[Plan], isa: str, threads: int) -> None:
        super().__init__(problem)
        self._transform = joined([Transform(plan, CpuSteps(plan, isa, threads)) for plan in plans])
        self._plan_bytes = sum(plan.nbytes for plan in plans)

    def apply_forward(self, x: np.ndarray) -> np.ndarray:
        return self._transform.forward(x).reshape(self.problem.data_shape)

    def apply_adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._transform.adjoint(y)

    def apply_normal(self, x: np.ndarray) -> np.ndarray:
        return self._transform.weighted(x, None)[0]

    def apply_weighted(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._transform.weighted(x, weights)

    def compact(self, y: np.ndarray) -> np.ndarray:
        return self._transform.compact(y)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._plan_bytes
