"""A calibration keeps the warnings about its prescan, since they hold for every image that is made with it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from gadgets.calibration.calibration import Calibration


@dataclass(frozen=True, eq=False, kw_only=True)
class WarnedCalibration(Calibration):
    warnings: tuple[str, ...] = ()


def with_warnings(calibration: Calibration, warnings: Sequence[str]) -> WarnedCalibration:
    parts = {field.name: getattr(calibration, field.name) for field in fields(Calibration)}
    return WarnedCalibration(**parts, warnings=tuple(warnings))


def warnings_of(maps: object) -> tuple[str, ...]:
    return maps.warnings if isinstance(maps, WarnedCalibration) else ()
