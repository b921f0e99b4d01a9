from dataclasses import dataclass
from typing import Literal

from gadgets.settings.declaration import setting


@dataclass(frozen=True, kw_only=True)
class CameraSettings:
    """Camera files"""

    trigger_to_adc_us: float | None = setting(
        None,
        "The time from the camera's trigger to a readout's first sample. `auto` takes it from the header.",
        within=(-1e6, 1e7),
    )
    camera_reuse: tuple[Literal["slice", "repetition", "average", "set", "all", "off"], ...] = setting(
        ("off",), "The counters across which readouts may share one recording of `--camera`."
    )
    camera_skip: tuple[int, ...] | None = setting(
        None,
        "How many recordings of `--camera` to leave out at the start and, after a comma, at the end. "
        "`auto` leaves out those of synchronisation and dummy shots.",
        within=(0, 1e9),
        off="0",
    )
