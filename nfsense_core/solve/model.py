"""What every solver starts from and gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfsense_core.encoding.operator import DeviceArray, EncodingOperator
from nfsense_core.grid import Grid
from nfsense_core.solve.kspace_filter import apply_filter, removed_fraction
from nfsense_core.solve.options import Penalty


@dataclass(frozen=True, eq=False)
class Shots:
    """For a signal that goes with exp(+i·phase), with terms along the scanner's axes."""

    times: np.ndarray  # (shots, samples), s
    terms: np.ndarray  # (shots, samples, 4 | 9 | 16 | 20), rad/mⁿ
    data: np.ndarray  # (shots, samples, coils), complex64


@dataclass(frozen=True, eq=False)
class Model:
    """The equations of one slice or volume, without their data. A time series can use them again."""

    operator: EncodingOperator  # E, with the intensity correction in its sensitivities
    mask: np.ndarray  # (slice, phase, read), bool: the voxels of E
    correction: np.ndarray  # j (voxels,)
    passed: np.ndarray | None  # the k-space filter f (slice, phase, read), bool
    weights: np.ndarray | None  # (shots, samples, 1): less on crowded samples
    grid: Grid

    def image(self, x: DeviceArray) -> np.ndarray:
        """The image (slice, phase, read) that a solution (voxels,) stands for."""
        image = self.on_grid(self.operator.download(x) * self.correction)
        return image if self.passed is None else apply_filter(image, self.passed, self.grid.encoded_axes)

    def removed_fraction(self, x: DeviceArray) -> float:
        """The fraction of the energy of `x` (voxels,) that the k-space filter removes."""
        if self.passed is None or self.passed.all():
            return 0.0
        return removed_fraction(self.on_grid(self.operator.download(x)), self.passed)

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        image = np.zeros(self.mask.shape, np.complex64)
        image[self.mask] = values
        return image


class Solution(NamedTuple):
    x: DeviceArray  # (voxels,)
    iterations: int
    stop_reason: str
    residuals: tuple[float, ...]  # ‖data − E·x‖ / ‖data‖ after 0, 1, ... iterations, also those past x
    largest_eigenvalue: float = 0.0  # of the normal matrix, as far as CG has seen it
    penalty: Penalty | None = None


Watch = Callable[[int, float, DeviceArray], str | None]  # takes iteration, residual and x; a text ends the solve
