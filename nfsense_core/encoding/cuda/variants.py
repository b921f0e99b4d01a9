"""The ways to multiply by P on the current device. Images are (voxels, coils) and signals (samples, coils)."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nfsense_core.encoding.cuda import kernels
from nfsense_core.encoding.cuda.factors import split_factors
from nfsense_core.encoding.cuda.library import runtime
from nfsense_core.encoding.operator import DeviceArray
from nfsense_core.encoding.problem import Problem

VARIANTS = ("fused", "stored", "split")

_ENTRY_BYTES = 8
_BLOCK_ENTRIES = 2**27  # for up to 16 coils, and fewer for more: it keeps each cuBLAS call short
_SHRINK = 4  # how much smaller the next blocks are after memory ran out
_LEAST_HEIGHT = 8  # of such blocks; thinner ones would save little and take many launches


class Variant(ABC):
    def __init__(self, problem: Problem) -> None:
        self._temporal, self._spatial = map(runtime().cupy.asarray, split_factors(problem))
        self._decays = problem.decay is not None

    @abstractmethod
    def forward(self, images: DeviceArray) -> DeviceArray: ...

    @abstractmethod
    def adjoint(self, signal: DeviceArray) -> DeviceArray: ...

    def normal(self, images: DeviceArray) -> DeviceArray:
        return self.adjoint(self.forward(images))

    def weighted(self, images: DeviceArray, weights: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """The normal product with `weights` (samples, 1) in the middle, and the signal."""
        signal = self.forward(images)
        return self.adjoint(weights * signal), signal


class Fused(Variant):
    """Kernels that never write P."""

    def forward(self, images: DeviceArray) -> DeviceArray:
        return kernels.fused_sum("fused_forward", self._temporal, self._spatial, images, self._decays)

    def adjoint(self, signal: DeviceArray) -> DeviceArray:
        return kernels.fused_sum("fused_adjoint", self._spatial, self._temporal, signal, self._decays)


class Blocked(Variant):
    """The paper's algorithms: cuBLAS on blocks of rows of P, which are stored or else written again on every use."""

    def __init__(self, problem: Problem, height: int, store: bool) -> None:
        super().__init__(problem)
        self._rows = [slice(start, start + height) for start in range(0, problem.times.size, height)]
        self._stored = [self._phasors(rows) for rows in self._rows] if store else None

    def forward(self, images: DeviceArray) -> DeviceArray:
        signal = runtime().cupy.empty((len(self._temporal), images.shape[1]), np.complex64)
        for index, rows in enumerate(self._rows):
            signal[rows] = self._block(index) @ images
        return signal

    def adjoint(self, signal: DeviceArray) -> DeviceArray:
        # (σᴴP)ᴴ, so that P is never transposed.
        products = (signal[rows].conj().T @ self._block(index) for index, rows in enumerate(self._rows))
        return _conjugate_transpose_of_sum(products)

    def normal(self, images: DeviceArray) -> DeviceArray:
        def there_and_back(block: DeviceArray) -> DeviceArray:
            return (block @ images).conj().T @ block

        return _conjugate_transpose_of_sum(there_and_back(self._block(index)) for index in range(len(self._rows)))

    def weighted(self, images: DeviceArray, weights: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        signal = runtime().cupy.empty((len(self._temporal), images.shape[1]), np.complex64)

        def there_and_back(block: DeviceArray, rows: slice) -> DeviceArray:
            signal[rows] = block @ images
            return (weights[rows] * signal[rows]).conj().T @ block

        products = (there_and_back(self._block(index), rows) for index, rows in enumerate(self._rows))
        return _conjugate_transpose_of_sum(products), signal

    def _block(self, index: int) -> DeviceArray:
        """Callers give it no lasting name, so that one block is freed before the next is made."""
        return self._stored[index] if self._stored else self._phasors(self._rows[index])

    def _phasors(self, rows: slice) -> DeviceArray:
        return kernels.phasors(self._temporal[rows], self._spatial, self._decays)


def _conjugate_transpose_of_sum(products: Iterator[DeviceArray]) -> DeviceArray:
    total = next(products)
    for product in products:
        total += product
    return total.conj().T


@dataclass(frozen=True)
class Layout:
    """A form, and how many rows of P its blocks have."""

    variant: str
    height: int = 0

    def build(self, problem: Problem) -> Variant:
        return Fused(problem) if self.variant == "fused" else Blocked(problem, self.height, self.variant == "stored")


def layouts(variant: str, problem: Problem, budget_bytes: int) -> list[Layout]:
    """The layouts of a form whose P keeps within the budget, in the order to try them."""
    if variant == "fused":
        return [Layout(variant)]
    samples = problem.times.size
    affordable = budget_bytes // (problem.voxels * _ENTRY_BYTES)
    entries = _BLOCK_ENTRIES * kernels.COILS // max(problem.coils, kernels.COILS)
    height = max(1, min(samples, affordable, entries // problem.voxels))
    if variant == "stored":
        return [Layout(variant, height)] if samples <= affordable else []
    heights = [height]
    while heights[-1] // _SHRINK >= _LEAST_HEIGHT:
        heights.append(heights[-1] // _SHRINK)
    return [Layout(variant, height) for height in heights]
