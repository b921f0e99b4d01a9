from dataclasses import dataclass
from typing import Literal

from gadgets.settings.declaration import setting


@dataclass(frozen=True, kw_only=True)
class FieldSettings:
    """Field terms"""

    traj_unit: Literal["normalized", "cycles/fov", "1/m", "rad/m"] | None = setting(
        None, "The unit of a plain `traj`; `normalized` spans ±0.5. `auto` takes the only one that fits the matrix."
    )
