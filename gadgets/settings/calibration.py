from dataclasses import dataclass

from gadgets.settings.declaration import setting


@dataclass(frozen=True, kw_only=True)
class CalibrationSettings:
    """Calibration"""

    echo_times_ms: tuple[float, ...] | None = setting(None, "Replaces the prescan's echo times.", within=(0, 1e4))
    mask: bool | None = setting(
        None, "`false` reconstructs the whole field of view. `auto` is what the calibration was made with, else true."
    )
    mask_grow_mm: float | None = setting(
        None,
        "Widens the mask, or shrinks it if negative. `auto` is what the calibration was made with, else 0.",
        within=(-100, 1000),
    )
    mask_threshold: float = setting(
        1.0, "A factor on the level that parts the prescan's signal from its noise.", within=(0.01, 100)
    )
    sensitivity_smoothing: float = setting(
        1.0, "A factor on the sensitivities' smoothing length; 0 for none.", within=(0, 10)
    )
    b0_smoothing: float = setting(1.0, "A factor on the B0 map's smoothing; 0 for none.", within=(0, 10))
    spatial_unwrapping: bool = setting(False, "Unwrap the B0 map in space, for a field beyond ±1/(2 × echo spacing).")
