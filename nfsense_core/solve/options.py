"""How an image is to be solved."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from nfsense_core.encoding import DEFAULT_TOLERANCE
from nfsense_core.errors import InputError
from nfsense_core.solve.stopping import Criterion

Regularizer = Literal["none", "wavelet"]

MOST_TIKHONOV = 100.0
REGULARIZER_WEIGHTS = (0.01, 100.0)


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
