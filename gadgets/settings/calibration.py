from dataclasses import dataclass

from gadgets.settings.declaration import setting


@dataclass(frozen=True, kw_only=True)
class CalibrationSettings:
    """Calibration"""

    echo_times_ms: tuple[float, ...] | None = setting(None, "Replaces the prescan's echo times.", within=(0, 1e4))
