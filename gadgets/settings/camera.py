from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class CameraSettings:
    """Camera files and probes"""
