"""The interface that every engine implements."""

from __future__ import annotations  # or help() spells out ArrayLike

import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from nfsense_core.encoding.problem import Problem
from nfsense_core.errors import checked_array

DeviceArray = Any  # a complex64 array where the engine computes: NumPy's on the CPU, CuPy's on a GPU


class EncodingOperator(ABC):
    """The encoding matrix E.

    `forward`, `adjoint`, `normal`, `shape`, `as_linear_operator` and `engine` are public; the rest is internal.
    Solvers use the `apply_` forms, which check nothing and keep their arrays where the engine computes.
    """

    engine: ClassVar[str]
    dtype = np.dtype(np.complex64)

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def forward(self, x: ArrayLike) -> np.ndarray:
        """E·x: (voxels,) → (shots, samples, coils), with exp(+i·phase), unnormalised."""
        return self.download(self.apply_forward(self._on_device("x", x, (self.problem.voxels,))))

    def adjoint(self, y: ArrayLike) -> np.ndarray:
        """Eᴴ·y: (shots, samples, coils) → (voxels,)."""
        return self.download(self.apply_adjoint(self._on_device("y", y, self.problem.data_shape)))

    def normal(self, x: ArrayLike) -> np.ndarray:
        """Eᴴ·E·x: (voxels,) → (voxels,)."""
        return self.download(self.apply_normal(self._on_device("x", x, (self.problem.voxels,))))

    @property
    def shape(self) -> tuple[int, int]:
        """(shots · samples · coils, voxels)"""
        return math.prod(self.problem.data_shape), self.problem.voxels

    def as_linear_operator(self) -> LinearOperator:
        """For SciPy's solvers. Its rows are in the order of `data.ravel()`."""
        return LinearOperator(self.shape, self.matvec, self.rmatvec, dtype=self.dtype)

    # SciPy's `aslinearoperator` looks for these two names.
    def matvec(self, x: ArrayLike) -> np.ndarray:
        return self.forward(np.ravel(x)).ravel()

    def rmatvec(self, y: ArrayLike) -> np.ndarray:
        rows = checked_array("y", np.ravel(y), np.complex64, self.shape[:1])
        return self.adjoint(rows.reshape(self.problem.data_shape))

    @abstractmethod
    def apply_forward(self, x: DeviceArray) -> DeviceArray: ...

    @abstractmethod
    def apply_adjoint(self, y: DeviceArray) -> DeviceArray: ...

    def apply_normal(self, x: DeviceArray) -> DeviceArray:
        return self.apply_adjoint(self.apply_forward(x))

    def apply_weighted(self, x: DeviceArray, weights: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """Eᴴ·W·E·x for real `weights` (shots, samples, 1), and E·x in the form that `compact` gives."""
        signal = self.apply_forward(x)
        return self.apply_adjoint(weights * signal), signal

    def compact(self, y: DeviceArray) -> DeviceArray:
        """`y` in orthonormal coordinates that suit the engine. They may lack what no image can explain."""
        return y

    @property
    def nbytes(self) -> int:
        """About what it keeps in this machine's memory."""
        return 2 * sum(part.nbytes for part in vars(self.problem).values() if isinstance(part, np.ndarray))

    def session(self) -> AbstractContextManager[None]:
        """Wraps all work on resident arrays, so that an engine can select its device."""
        return nullcontext()

    def upload(self, array: np.ndarray) -> DeviceArray:
        return array

    def download(self, array: DeviceArray) -> np.ndarray:
        return array

    def _on_device(self, name: str, values: ArrayLike, shape: tuple[int, ...]) -> DeviceArray:
        return self.upload(checked_array(name, values, np.complex64, shape))
