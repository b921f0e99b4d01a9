"""Cartesian gradient-echo lines in, a calibration out."""

from gadgets.stages.prescan.prescan import Prescan, is_prescan

__all__ = ["Prescan", "is_prescan"]
