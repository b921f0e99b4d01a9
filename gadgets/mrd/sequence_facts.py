"""How a stream states what only its sequence knows. `--seq` writes these, and any converter may."""

from gadgets.mrd.header import Encoding

# Strings of the trajectoryDescription.
TRAJ_UNIT = "trajUnit"  # as the setting traj_unit takes it
START_TIMES = "startTimes"  # `user_float`: each acquisition states when it began
SLICE_SHIFTS = "sliceShifts"  # `user_float`: each states how far its slice lies from where the data are demodulated to
# A number of it.
TRIGGER_TO_ADC = "TriggerToScannerAcqDelay"  # s, from a field camera's trigger to a readout's first sample

START_US = 7  # the place in `user_float` of the time from the excitation to the first stored sample, in µs
SLICE_SHIFT_MM = 6  # and of that distance, along `slice_dir`


def states_times(encoding: Encoding) -> bool:
    return encoding.description.texts.get(START_TIMES) == "user_float"


def states_slice_shifts(encoding: Encoding) -> bool:
    return encoding.description.texts.get(SLICE_SHIFTS) == "user_float"
