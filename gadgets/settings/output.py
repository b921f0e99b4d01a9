from dataclasses import dataclass
from typing import Literal

from gadgets.settings.declaration import setting


@dataclass(frozen=True, kw_only=True)
class OutputSettings:
    """Output"""

    output: Literal["magnitude", "complex"] = setting("magnitude", "What the main series holds.")
    output_phase: bool = setting(False, "Add a series of phase images, in rad.")
    output_maps: bool = setting(
        False, "Add series with the B0 map in Hz, the mask, the sensitivities and any R2* map in 1/s."
    )
    output_noise: bool = setting(
        False,
        "Add series with each voxel's noise and g-factor. It needs noise scans, and solves the first image of each "
        "time series up to 32 times more.",
    )
    output_type: Literal["float32", "uint16", "int16"] = setting(
        "float32", "The type of real images. The integer types hold 12 bits, for a scanner."
    )
    output_2d: bool = setting(
        False, "Send only 2D images of one channel, for a scanner: one for each partition, and for each coil's map."
    )
    output_scale: float | None = setting(
        None,
        "The factor from magnitudes to integers. `auto` takes it from the first images, which wait while they are "
        "nearly empty.",
        within=(1e-30, 1e30),
    )
