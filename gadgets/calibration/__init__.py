"""A finished calibration: its maps, the exam that it belongs to, and its file."""

from gadgets.calibration.calibration import Calibration
from gadgets.calibration.exam import Exam
from gadgets.calibration.file import is_calibration_file, load_calibration, save_calibration

__all__ = ["Calibration", "Exam", "is_calibration_file", "load_calibration", "save_calibration"]
