from dataclasses import dataclass
from typing import Literal

from gadgets.settings.declaration import setting


@dataclass(frozen=True, kw_only=True)
class OutputSettings:
    """Output"""

    output: Literal["magnitude", "complex"] = setting("magnitude", "What the main series holds.")
    output_phase: bool = setting(False, "Add a series of phase images, in rad.")
    output_maps: bool = setting(False, "Add series with the B0 map in Hz, the mask and the sensitivities.")
