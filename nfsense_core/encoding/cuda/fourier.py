"""The Fourier engine's steps on the current device. Its plan and its passes are those of the CPU."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nfsense_core.encoding.cuda import kernels
from nfsense_core.encoding.cuda.library import runtime
from nfsense_core.encoding.fourier.plan import Plan
from nfsense_core.encoding.fourier.transform import BlockSum, Transform, joined
from nfsense_core.encoding.operator import DeviceArray


@dataclass(frozen=True, eq=False)
class FourierLayout:
    plans: list[Plan]
    is_resident: bool  # else the card holds the coils and factors of one batch at a time

    def build(self) -> Transform | BlockSum:
        return joined([Transform(plan, _Steps(plan), self.is_resident) for plan in self.plans])

    def __str__(self) -> str:
        return "all factors at once" if self.is_resident else "one batch of factors"


class _Steps:
    def __init__(self, plan: Plan) -> None:
        self.arrays: Any = runtime().cupy
        self.arrays.fft.config.clear_plan_cache()  # each plan of cuFFT keeps a work area as large as its grid
        self._shape = (*plan.shape, kernels.BATCH)
        self._points = self.arrays.asarray(plan.points)
        layout = np.array([*plan.shape, *plan.widths], np.int32)
        self._taps = tuple(map(self.arrays.asarray, (layout, plan.firsts, plan.weights)))

    def grid(self) -> DeviceArray:
        return self.arrays.empty(self._shape, np.complex64)

    def place(self, image: DeviceArray, sensitivities: DeviceArray, factors: DeviceArray, grid: DeviceArray) -> None:
        grid.fill(0)
        kernels.gridding("place_voxels", sensitivities.shape, self._points, image, sensitivities, factors, grid)

    def collect(self, grid: DeviceArray, sensitivities: DeviceArray, factors: DeviceArray, image: DeviceArray) -> None:
        kernels.gridding("collect_voxels", sensitivities.shape, self._points, grid, sensitivities, factors, image)

    def interpolate(self, grid: DeviceArray, factors: DeviceArray, signal: DeviceArray) -> None:
        kernels.gridding("interpolate_samples", signal.shape, *self._taps, grid, factors, signal)

    def spread(self, signal: DeviceArray, factors: DeviceArray, grid: DeviceArray) -> None:
        grid.fill(0)
        kernels.gridding("spread_samples", signal.shape, *self._taps, signal, factors, grid)

    def to_k_space(self, grid: DeviceArray) -> DeviceArray:
        return self._transformed(self.arrays.fft.ifftn, "forward", grid)

    def from_k_space(self, grid: DeviceArray) -> DeviceArray:
        return self._transformed(self.arrays.fft.fftn, "backward", grid)

    def _transformed(self, transform: Callable[..., DeviceArray], norm: str, grid: DeviceArray) -> DeviceArray:
        sizes = [size for size in self._shape[:3] if size > 1]
        if not sizes:
            return grid
        result = transform(grid.reshape(*sizes, kernels.BATCH), axes=tuple(range(len(sizes))), norm=norm)
        return self.arrays.ascontiguousarray(result, np.complex64).reshape(self._shape)
