"""Masks, sensitivities and B0 maps from a multi-echo prescan."""

from nfsense_core.maps.maps import Maps
from nfsense_core.maps.workflow import calibrate

__all__ = ["Maps", "calibrate"]
