"""The Fourier engine's passes, written once for both devices."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from nfsense_core.encoding.fourier.plan import Plan
from nfsense_core.encoding.operator import DeviceArray


class Steps(Protocol):
    """What a device does for one plan. `place` and `spread` fill the grid; `collect` and `interpolate` add."""

    @property
    def arrays(self) -> Any:
        """NumPy or CuPy."""

    def grid(self) -> DeviceArray:
        """Not initialised: (*shape, batch)."""

    def place(
        self, image: DeviceArray, sensitivities: DeviceArray, factors: DeviceArray, grid: DeviceArray
    ) -> None: ...

    def collect(
        self, grid: DeviceArray, sensitivities: DeviceArray, factors: DeviceArray, image: DeviceArray
    ) -> None: ...

    def interpolate(self, grid: DeviceArray, factors: DeviceArray, signal: DeviceArray) -> None: ...

    def spread(self, signal: DeviceArray, factors: DeviceArray, grid: DeviceArray) -> None: ...

    def to_k_space(self, grid: DeviceArray) -> DeviceArray:
        """The unnormalised FFT with exp(+i·phase) along the first three axes. It may overwrite `grid`."""

    def from_k_space(self, grid: DeviceArray) -> DeviceArray:
        """Its adjoint, which need be right only where there are voxels."""


class Transform:
    """Its own signals are (groups, samples, coils of a group), in the plan's order and virtual coils."""

    def __init__(self, plan: Plan, steps: Steps, is_resident: bool = True) -> None:
        """Unless they are resident, sensitivities and factors go to the device one batch at a time."""
        self._plan, self._steps, self._arrays = plan, steps, steps.arrays
        upload = steps.arrays.asarray
        self._voxel_order, self._sample_order = upload(plan.voxel_order), upload(plan.sample_order)
        self._coils = upload(plan.coils)
        self._sensitivities, self._spatial, self._temporal = (
            upload(large) if is_resident else large for large in (plan.sensitivities, plan.spatial, plan.temporal)
        )

    def forward(self, x: DeviceArray) -> DeviceArray:
        """(samples, coils)"""
        signal = self._signal()
        image, grid = x[self._voxel_order], self._steps.grid()
        for group in range(len(signal)):
            grid = self._forward(group, image, grid, signal[group])
        y = self._arrays.empty((signal.shape[1], self._coils.shape[1]), np.complex64)
        y[self._sample_order] = signal.transpose(1, 0, 2).reshape(len(y), -1) @ self._coils
        return y

    def adjoint(self, y: DeviceArray, x: DeviceArray | None = None) -> DeviceArray:
        """A block fills its own voxels of `x`."""
        signal, image, grid = self.compact(y), self._image(), self._steps.grid()
        for group in range(len(signal)):
            grid = self._adjoint(group, signal[group], grid, image)
        return self._in_order(image, x)

    def weighted(self, x: DeviceArray, weights: DeviceArray | None) -> tuple[DeviceArray, DeviceArray]:
        signal, image, product, grid = self._signal(), x[self._voxel_order], self._image(), self._steps.grid()
        weights = None if weights is None else weights.reshape(-1, 1)[self._sample_order]
        for group in range(len(signal)):
            grid = self._forward(group, image, grid, signal[group])
            grid = self._adjoint(group, signal[group] if weights is None else weights * signal[group], grid, product)
        return self._in_order(product), signal

    def compact(self, y: DeviceArray) -> DeviceArray:
        groups, _, size = self._sensitivities.shape
        virtual = (y.reshape(-1, self._coils.shape[1]) @ self._coils.conj().T)[self._sample_order]
        return self._arrays.ascontiguousarray(virtual.reshape(-1, groups, size).transpose(1, 0, 2), np.complex64)

    def _forward(self, group: int, image: DeviceArray, grid: DeviceArray, signal: DeviceArray) -> DeviceArray:
        for sensitivities, spatial, temporal in self._batches(group):
            self._steps.place(image, sensitivities, spatial, grid)
            grid = self._steps.to_k_space(grid)
            self._steps.interpolate(grid, temporal, signal)
        return grid

    def _adjoint(self, group: int, signal: DeviceArray, grid: DeviceArray, image: DeviceArray) -> DeviceArray:
        for sensitivities, spatial, temporal in self._batches(group):
            self._steps.spread(signal, temporal, grid)
            grid = self._steps.from_k_space(grid)
            self._steps.collect(grid, sensitivities, spatial, image)
        return grid

    def _batches(self, group: int) -> Iterator[tuple[DeviceArray, DeviceArray, DeviceArray]]:
        upload = self._arrays.asarray
        sensitivities = upload(self._sensitivities[group])
        for batch in range(self._plan.batches[group]):
            yield sensitivities, upload(self._spatial[batch]), upload(self._temporal[batch])

    def _image(self) -> DeviceArray:
        return self._arrays.zeros(len(self._voxel_order), np.complex64)

    def _signal(self) -> DeviceArray:
        groups, _, size = self._sensitivities.shape
        return self._arrays.zeros((groups, len(self._sample_order), size), np.complex64)

    def _in_order(self, image: DeviceArray, x: DeviceArray | None = None) -> DeviceArray:
        x = self._arrays.empty(len(image), np.complex64) if x is None else x
        x[self._voxel_order] = image
        return x


class BlockSum:
    """The transforms of all blocks. Each has its own order and virtual coils, so they are summed in the problem's."""

    def __init__(self, blocks: list[Transform]) -> None:
        self._blocks, self._arrays = blocks, blocks[0]._arrays
        self._voxels = sum(len(block._voxel_order) for block in blocks)

    def forward(self, x: DeviceArray) -> DeviceArray:
        y = self._blocks[0].forward(x)
        for block in self._blocks[1:]:
            y += block.forward(x)
        return y

    def adjoint(self, y: DeviceArray) -> DeviceArray:
        x = self._arrays.empty(self._voxels, np.complex64)
        for block in self._blocks:
            block.adjoint(y, x)
        return x

    def weighted(self, x: DeviceArray, weights: DeviceArray | None) -> tuple[DeviceArray, DeviceArray]:
        y = self.forward(x)
        return self.adjoint(y if weights is None else weights.reshape(-1, 1) * y), y

    def compact(self, y: DeviceArray) -> DeviceArray:
        return y.reshape(-1, y.shape[-1])


def joined(blocks: list[Transform]) -> Transform | BlockSum:
    return blocks[0] if len(blocks) == 1 else BlockSum(blocks)
