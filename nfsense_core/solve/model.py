"""What every solver starts from and gives back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from nfsense_core.encoding import DEFAULT_TOLERANCE
from nfsense_core.encoding.operator import DeviceArray, EncodingOperator
from nfsense_core.errors import InputError
from nfsense_core.grid import Grid
from nfsense_core.solve.kspace_filter import apply_filter, removed_fraction
from nfsense_core.solve.stopping import Criterion

MOST_TIKHONOV = 100.0
REGULARIZER_WEIGHTS = (0.01, 100.0)


Regularizer = Literal["none", "wavelet"]


@dataclass(frozen=True)
class Penalty:
    """What the wavelet solver has chosen for an image, besides its count."""

    cg_iterations: int  # the first so many were CG's
    noise: float  # the standard deviation of a sample, from which the weight follows

    def scaled(self, factor: float) -> "Penalty":
        return replace(self, noise=self.noise * factor)


@dataclass(frozen=True, eq=False)
class SolverOptions:
    iterations: int | Criterion = "auto"
    engine: str = "auto"
    tolerance: float = DEFAULT_TOLERANCE
    kspace_filter: bool = True
    tikhonov: float = 0.0  # relative to the diagonal of the normal matrix
    reference: np.ndarray | None = None  # (slice, phase, read), for "ssim"
    r2star: bool = False  # whether the maps' R2* is part of the model
    regularizer: Regularizer = "none"
    regularizer_weight: float | None = None  # a factor on the weight that follows from the noise
    noise_variance: float | None = None  # of one complex sample, where a noise scan shows it
    noise_maps: bool = False  # they need that variance
    # For an image of a time series.
    series: tuple[int, ...] | None = None  # tells it from other series on the same maps
    series_count: int = 0  # what the criterion found for its first image
    series_penalty: Penalty | None = None  # likewise
    series_sharing: int = 1  # how many images are expected to have the same fields
    keep_bytes: int = 0  # the memory in which all series together may keep their plans

    def __post_init__(self) -> None:
        if self.regularizer == "wavelet" and self.tikhonov:
            raise InputError(
                "regularizer=wavelet and tikhonov are two regularisers. Set tikhonov=0, or regularizer=none."
            )
        if self.regularizer == "wavelet" and self.iterations in ("lcurve", "ssim"):
            raise InputError(
                f"iterations={self.iterations} is a rule for CG, and does not suit regularizer=wavelet. "
                "Set iterations=auto or a count."
            )

    @property
    def is_weighted(self) -> bool:
        """A fixed count and the paper's criteria mean plain CG, and weights would shift Tikhonov's solution."""
        return self.regularizer == "wavelet" or (self.iterations == "auto" and not self.tikhonov)

    def scaled(self, factor: float) -> "SolverOptions":
        """For the data times `factor`."""
        variance, penalty = self.noise_variance, self.series_penalty
        return replace(
            self, noise_variance=variance and variance * factor**2, series_penalty=penalty and penalty.scaled(factor)
        )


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
