from dataclasses import dataclass
from typing import Literal

from gadgets.settings.declaration import setting


@dataclass(frozen=True, kw_only=True)
class FieldSettings:
    """Field terms"""

    traj_unit: Literal["normalized", "cycles/fov", "1/m", "rad/m"] | None = setting(
        None, "The unit of a plain `traj`; `normalized` spans ±0.5. `auto` takes the only one that fits the matrix."
    )
    traj_layout: Literal["plain", "in_plane", "k0_first", "k0_fourth", "rotated"] | None = setting(
        None, "What the columns of `traj` are. Giving it also takes the terms from `traj` rather than from waveforms."
    )
    fov_shift: tuple[Literal["read", "phase", "slice", "all", "off"], ...] | None = setting(
        None,
        "The axes along which the scanner has demodulated the data to `position`. `auto` is `all` for a plain "
        "`traj`, and otherwise what the header says.",
    )
    max_order: int = setting(
        3, "The highest order of the terms used. The concomitant terms are of order 2.", within=(1, 3)
    )
