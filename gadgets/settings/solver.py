from dataclasses import dataclass

from gadgets.settings.declaration import setting
from nfsense_core.encoding import DEFAULT_TOLERANCE, ENGINES, LEAST_TOLERANCE
from nfsense_core.solve.model import MOST_TIKHONOV, REGULARIZER_WEIGHTS, Regularizer, SolverOptions
from nfsense_core.solve.stopping import Criterion


@dataclass(frozen=True, kw_only=True)
class SolverSettings:
    """Solver"""

    iterations: int | Criterion = setting(  # noqa: RUF009
        "auto",
        "When CG stops: `auto` near the best image, `lcurve` at the L-curve's corner, `ssim` where the image is most "
        "like `ssim_reference`, or after a count. A time series keeps the count of its first image.",
        within=(1, 10_000),
    )
    ssim_reference: str = setting(
        "",
        "The path of a NIfTI or ISMRMRD image of the same anatomy, for `iterations=ssim`.",
        operator_only=True,
        off="",
    )
    tikhonov: float = setting(
        0.0,
        "A weight on the image's energy, whatever the data's scale. A fully sampled image shrinks by 1/(1 + weight).",
        within=(0, MOST_TIKHONOV),
        off="0",
    )
    regularizer: Regularizer = setting(  # noqa: RUF009
        "none",
        "`wavelet` lowers noise and aliasing by a penalty on fine detail. It takes three times the iterations, and the "
        "image is no longer linear in the data.",
        off="none",
    )
    regularizer_weight: float | None = setting(
        None,
        "A factor on the wavelet's weight, which follows from the noise. `auto` is 1, and more is smoother.",
        within=REGULARIZER_WEIGHTS,
    )
    engine: str = setting("auto", "How to multiply by the encoding matrix. `auto` takes the quickest.", choices=ENGINES)
    tolerance: float = setting(
        DEFAULT_TOLERANCE, "The relative error that an approximating engine may make.", within=(LEAST_TOLERANCE, 0.1)
    )
    kspace_filter: bool = setting(True, "Remove what lies outside the convex hull of the trajectory.")
    r2star: bool = setting(
        False,
        "Let each voxel decay during the readout, by the prescan's R2* map. It sharpens long gradient-echo readouts, "
        "and keeps the contrast of the echo time.",
    )
    virtual_coils: int | None = setting(
        None, "Compress the channels to this many. `auto` keeps all.", within=(1, 1024), off="auto"
    )
    coil_energy: float | None = setting(
        None,
        "Compress the channels to as few as keep this fraction of the sensitivities' energy.",
        within=(0.1, 1),
        off="auto",
    )

    @property
    def solver_options(self) -> SolverOptions:
        return SolverOptions(
            *(self.iterations, self.engine, self.tolerance, self.kspace_filter, self.tikhonov),
            r2star=self.r2star,
            regularizer=self.regularizer,
            regularizer_weight=self.regularizer_weight,
        )
