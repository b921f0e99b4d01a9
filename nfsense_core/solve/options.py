"""How an image is to be solved."""

from dataclasses import dataclass

import numpy as np

from nfsense_core.encoding import DEFAULT_TOLERANCE
from nfsense_core.solve.stopping import Criterion

MOST_TIKHONOV = 100.0


@dataclass(frozen=True, eq=False)
class SolverOptions:
    iterations: int | Criterion = "auto"
    engine: str = "auto"
    tolerance: float = DEFAULT_TOLERANCE
    kspace_filter: bool = True
    tikhonov: float = 0.0  # relative to the diagonal of the normal matrix
    reference: np.ndarray | None = None  # (slice, phase, read), for "ssim"
    # For an image of a time series.
    series: tuple[int, ...] | None = None  # tells it from other series on the same maps
    series_count: int = 0  # what the criterion found for its first image
    keep_bytes: int = 0  # the memory in which all series together may keep their plans

    @property
    def is_weighted(self) -> bool:
        """A fixed count and the paper's criteria mean plain CG, and weights would shift Tikhonov's solution."""
        return self.iterations == "auto" and not self.tikhonov
