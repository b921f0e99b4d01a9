"""Patient coordinates (LPS) and scanner coordinates (XYZ)."""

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
            f"set patient_position to one of {', '.join(PATIENT_POSITIONS)}."
        )
    rotation = np.zeros((3, 3))
    for row, (sign, axis) in zip(rotation, map(tuple, PATIENT_POSITIONS[patient_position].split()), strict=True):
        row["LPS".index(axis)] = 1 if sign == "+" else -1
    return rotation
