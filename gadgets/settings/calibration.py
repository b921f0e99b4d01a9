from dataclasses import dataclass
from typing import Literal

from gadgets.settings.declaration import setting


@dataclass(frozen=True, kw_only=True)
class CalibrationSettings:
    """Calibration"""

    echo_times_ms: tuple[float, ...] | None = setting(None, "Replaces the prescan's echo times.", within=(0, 1e4))
    prescan_readout: Literal["monopolar", "bipolar", "flags"] | None = setting(
        None,
        "Which of the prescan's echoes were read backwards: none, every second one, or those with the reverse flag. "
        "`auto` takes the flags unless the data contradict them.",
    )
    prescan_echo_counter: Literal["contrast", "set", "phase", "repetition", "segment"] | None = setting(
        None,
        "The counter of the prescan's echoes. `auto` is `contrast`, unless the limits give that one value, and `set`, "
        "`phase` or `repetition` one for each echo time.",
    )
    prescan_chop: Literal["off", "lines", "partitions", "both"] | None = setting(
        None,
        "Along which axes every second line of the prescan is stored negated. `auto` takes those along which the "
        "object lies half a field of view off.",
    )
    prescan_oversampling: float | None = setting(
        None,
        "The field of view of the prescan's readout, over that of its `reconSpace`. "
        "`auto` takes the header's unless the data contradict it.",
        within=(0.25, 8),
    )
    prescan_demodulated: bool | None = setting(
        None,
        "Whether the prescan's lines are demodulated to `position`. `auto` is true unless `undoFieldOfViewShifts`.",
    )
    prescan_slice_spacing_mm: float | None = setting(
        None,
        "Spreads the prescan's slices this far apart in order of `idx.slice`, where all have the stack's centre as "
        "their `position`.",
        within=(-500, 500),
    )
    prescan_complete: bool = setting(False, "Take the prescan as whole, although its `encodingLimits` promise more.")
    prescan_fat: bool = setting(True, "Look for fat in the prescan, and give the B0 map water's frequency there.")
    mask: bool | None = setting(
        None, "`false` reconstructs the whole field of view. `auto` is what the calibration was made with, else true."
    )
    mask_grow_mm: float | None = setting(
        None,
        "Widens the mask, or shrinks it if negative. `auto` is what the calibration was made with, else 0.",
        within=(-100, 1000),
        off="0",
    )
    mask_threshold: float = setting(
        1.0, "A factor on the threshold between the prescan's signal and its noise.", within=(0.01, 100)
    )
    sensitivity_smoothing: float = setting(
        1.0, "A factor on the sensitivities' smoothing length; 0 for none.", within=(0, 10), off="0"
    )
    b0_smoothing: float = setting(1.0, "A factor on the B0 map's smoothing; 0 for none.", within=(0, 10), off="0")
    spatial_unwrapping: bool = setting(False, "Unwrap the B0 map in space, for a field beyond ±1/(2 × echo spacing).")
