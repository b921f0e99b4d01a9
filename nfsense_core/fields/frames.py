"""Patient coordinates (LPS) and scanner coordinates (XYZ)."""

from collections.abc import Sequence

import numpy as np

from nfsense_core.errors import InputError

# The patient axis that each of scanner X, Y and Z runs along.
PATIENT_POSITIONS = {
    "HFS": "+L -P -S",
    "HFP": "-L +P -S",
    "HFDR": "+P +L -S",
    "HFDL": "-P -L -S",
    "FFS": "-L -P +S",
    "FFP": "+L +P +S",
    "FFDR": "-P +L +S",
    "FFDL": "+P -L +S",
}


def scanner_from_patient(patient_position: str) -> np.ndarray:
    """The rotation (3, 3) that turns LPS coordinates into scanner XYZ."""
    if patient_position not in PATIENT_POSITIONS:
        raise InputError(
            f"The patient position {patient_position!r} is unknown; "
            f"set patient_position to one of {', '.join(PATIENT_POSITIONS)}.",
            setting="patient_position",
        )
    return _signed_rows(PATIENT_POSITIONS[patient_position].split(), "LPS")


def mapped_from_scanner(axis_map: Sequence[str]) -> np.ndarray:
    """The matrix (3, 3) that turns XYZ into coordinates along the named axes, such as ("x", "-z", "y")."""
    if sorted(name[-1] for name in axis_map) != list("xyz"):
        raise InputError(
            f"The axis_map {','.join(axis_map)[:40]} must name x, y and z once each, as +x,-z,+y does.",
            setting="axis_map",
        )
    return _signed_rows(axis_map, "xyz")


def _signed_rows(names: Sequence[str], letters: str) -> np.ndarray:
    rows = np.zeros((len(names), 3))
    for row, name in enumerate(names):
        rows[row, letters.index(name[-1])] = -1 if name[0] == "-" else 1
    return rows
