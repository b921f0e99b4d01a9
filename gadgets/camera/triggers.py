"""Which of its triggers a Skope camera recorded. It ignores those that come too soon after another."""

from pathlib import Path

import numpy as np

from gadgets.camera.description import Description
from gadgets.mrd import limits
from gadgets.mrd.files import open_input

_FLAGGED_SINCE = 2023
_FLAGGED = np.dtype([("flags", "u1"), ("time_s", ">f8")])
_MONITORED, _EXTERNAL = 1, 2
_BLANK_TIME = "scanDef.sequenceParameters.interleaveTR"


def recorded_triggers(path: Path | None, description: Description, recordings: int) -> np.ndarray:
    """A flag for each trigger. Without a `.trig` file that agrees with the recordings, each counts as one trigger."""
    recorded = np.zeros(0, bool)
    if path is not None:
        with open_input(path) as file:
            limits.check(f"The size of {path} in bytes", path.stat().st_size, limits.TEXT_BYTES)
            raw = file.read()
        year = description.text("scanDef.version").partition(".")[0]
        if year.isdecimal() and int(year) >= _FLAGGED_SINCE:
            flags = np.frombuffer(raw, _FLAGGED, len(raw) // _FLAGGED.itemsize)["flags"]
            recorded = flags[flags & (_MONITORED | _EXTERNAL) > 0] & _MONITORED > 0
        elif len(raw) // 8 > recordings and description.has(_BLANK_TIME):
            recorded = _after_blanking(
                np.frombuffer(raw, ">f8", len(raw) // 8), description.number(_BLANK_TIME, 0, 1e6)
            )
    return recorded if recorded.sum() == recordings else np.ones(recordings, bool)


def _after_blanking(times_s: np.ndarray, blank_s: float) -> np.ndarray:
    recorded, ready_s = np.zeros(len(times_s), bool), -np.inf
    for index, time_s in enumerate(times_s.tolist()):
        if time_s >= ready_s:
            recorded[index], ready_s = True, time_s + blank_s
    return recorded
