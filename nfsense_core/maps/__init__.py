"""Masks, sensitivities and B0 maps from a multi-echo prescan."""

from nfsense_core.maps.calibration import calibrate
from nfsense_core.maps.maps import Maps

__all__ = ["Maps", "calibrate"]
