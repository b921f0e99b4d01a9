from dataclasses import dataclass
from typing import Literal

from gadgets.settings.declaration import setting
from nfsense_core.fields.frames import PATIENT_POSITIONS


@dataclass(frozen=True, kw_only=True)
class ScanSettings:
    """Reading a scan"""

    role: Literal["calibration", "scan"] | None = setting(
        None, "What a stream is. `auto` takes a Cartesian multi-echo stream as a calibration."
    )
    phase_sign: Literal[1, -1] | None = setting(
        None, "The receiver's sign in the signal model. `auto` takes `phaseSign`, else +1 for Siemens, else -1."
    )
    patient_position: str | None = setting(
        None, "Replaces the header's `patientPosition`.", choices=tuple(PATIENT_POSITIONS)
    )
    position_frame: Literal["patient_mm", "scanner_m", "scanner_mm"] | None = setting(
        None, "The frame and unit of `position` and the directions. MRD's own is `patient_mm`."
    )
    fov_unit: Literal["mm", "m"] | None = setting(
        None, "The unit of a field of view below 2, which is otherwise refused."
    )
    dwell_us: float | None = setting(None, "Replaces `sample_time_us` of the scan's readouts.", within=(1e-3, 1e4))
    echo_spacing_ms: float | None = setting(
        None,
        "Replaces the header's `echo_spacing`, the time from one piece of a readout to the next. 0 leaves no gaps.",
        within=(0, 1e3),
    )
    duplicates: Literal["refuse", "average", "repetitions"] = setting(
        "refuse",
        "What to do with lines or readouts that repeat with the same counters. A prescan's are averaged either way.",
    )
    wait_for_close: bool = setting(
        False,
        "Make images only when the stream closes, for data whose limits and last-in-slice flags are wrong. "
        "`recon` does so by itself for a file that needs it.",
    )
    hdf5_group: str | None = setting(
        None, "The group to read in an HDF5 file that has several. `auto` is `dataset`.", operator_only=True
    )
