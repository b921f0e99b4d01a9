"""Every setting, in one frozen object whose fields make the `--set` help, the XML properties and the docs table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from gadgets.settings.calibration import CalibrationSettings
from gadgets.settings.declaration import parse_values
from gadgets.settings.fields import CameraSettings, FieldSettings
from gadgets.settings.output import OutputSettings
from gadgets.settings.running import OnlineSettings, ResourceSettings
from gadgets.settings.scan import CorrectionSettings, ScanSettings
from gadgets.settings.solver import SolverSettings


@dataclass(frozen=True, kw_only=True)
class Settings(
    SolverSettings,
    ScanSettings,
    FieldSettings,
    CameraSettings,
    CorrectionSettings,
    CalibrationSettings,
    OutputSettings,
    ResourceSettings,
    OnlineSettings,
):
    def updated(self, texts: Mapping[str, str], *, from_client: bool = False) -> "Settings":
        """These settings with some replaced, from text. A client may not change those that are the operator's."""
        return replace(self, **parse_values(Settings, texts, from_client=from_client))


GROUPS = Settings.__bases__
