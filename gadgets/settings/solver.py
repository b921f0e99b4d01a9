from dataclasses import dataclass

from gadgets.settings.declaration import setting
from nfsense_core.encoding import DEFAULT_TOLERANCE, ENGINES


@dataclass(frozen=True, kw_only=True)
class SolverSettings:
    """Solver"""

    iterations: int = setting(12, "CG iterations.", within=(1, 10_000))
    engine: str = setting("auto", "What computes the encoding sums.", choices=ENGINES)
    tolerance: float = setting(
        DEFAULT_TOLERANCE, "The relative error that an approximating engine may make.", within=(1e-5, 0.1)
    )
    kspace_filter: bool = setting(True, "Remove what lies outside the convex hull of the trajectory.")
