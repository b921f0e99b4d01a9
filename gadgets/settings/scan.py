"""How a scan is read, and what is corrected in it."""

from dataclasses import dataclass
from typing import Literal

from gadgets.mrd import limits
from gadgets.settings.declaration import setting
from nfsense_core.fields.frames import PATIENT_POSITIONS

DELAY_SEARCH_US = 30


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
    fov_mm: tuple[float, ...] | None = setting(
        None,
        "Replaces the scan's field of view along read, phase and, if given, slice. `encodedSpace` is scaled with it.",
        within=(0.1, 5000),
    )
    encoded_fov_mm: tuple[float, ...] | None = setting(
        None, "Replaces the field of view of the scan's `encodedSpace`, which includes oversampling.", within=(0.1, 1e4)
    )
    matrix: tuple[int, ...] | None = setting(
        None, "Replaces the size of the image along read, phase and, if given, slice.", within=(1, limits.MATRIX)
    )
    directions: tuple[Literal["x", "y", "z", "-x", "-y", "-z"], ...] | tuple[float, ...] | None = setting(
        None,
        "The read, phase and slice directions of acquisitions that have none: three of the patient's axes, such as "
        "`x,y,z` for left, posterior and head, or nine numbers.",
        within=(-1, 1),
    )
    slice_spacing_mm: float | None = setting(
        None,
        "Spreads the scan's slices this far apart in order of `idx.slice`, where all have the stack's centre as their "
        "`position`.",
        within=(-500, 500),
    )
    multiband_factor: int | None = setting(
        None, "How many slices are excited together. It replaces the header's.", within=(1, limits.BANDS), off="1"
    )
    multiband_spacing_mm: tuple[float, ...] | None = setting(
        None,
        "The distance from each band to the next along `slice_dir`, with the first band at `position`. "
        "A list gives the bands' offsets from `position` instead.",
        within=(-1000, 1000),
    )
    caipi_shift: Literal["traj"] | int | None = setting(
        None,
        "The blips of a multiband EPI without measured kz: n shifts neighbouring bands by FOV/n, and is negative if "
        "kz falls from line to line. 1 means no blips, and `traj` takes kz from its third column.",
        within=(-limits.BANDS, limits.BANDS),
        off="1",
    )
    trajectory: Literal["cartesian", "epi", "spiral", "radial", "other"] | None = setting(
        None,
        "Replaces the scan's `trajectory`. With `epi` its lines share an excitation, and with any other they do not.",
    )
    echo_train_length: int | None = setting(
        None, "How many acquisitions in a row share an excitation.", within=(1, 65535), off="1"
    )
    piece_counter: (
        Literal["segment", "set", "contrast", "phase", "repetition", "average", "kspace_encode_step_1", "off"] | None
    ) = setting(None, "The counter that numbers the segments of a long readout. `off` makes each a shot of its own.")
    dwell_us: float | None = setting(None, "Replaces `sample_time_us` of the scan's readouts.", within=(1e-3, 1e4))
    echo_spacing_ms: float | None = setting(
        None,
        "Replaces the header's `echo_spacing`, the time from one segment of a readout to the next. 0 leaves no gaps.",
        within=(0, 1e3),
    )
    self_calibrate: bool = setting(
        False, "Make the sensitivities from the scan's own centre of k-space, with B0 = 0, in place of a prescan."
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


@dataclass(frozen=True, kw_only=True)
class CorrectionSettings:
    """Corrections"""

    delay_us: float | None = setting(
        0.0,
        "The delay between samples and field terms, in µs: the sample at t takes the terms of t + delay. "
        f"`auto` estimates it from the data, within ±{DELAY_SEARCH_US} µs.",
        within=(-1e4, 1e4),
        off="0",
    )
    navigators: bool = setting(
        True, "Take the delay and the phase between an EPI's odd and even lines from its navigators (flag 24)."
    )
    b0_sign: Literal[1, -1] = setting(1, "A factor on the B0 map, for one that was made with the opposite convention.")
    b0_offset_hz: float = setting(
        0.0,
        "An offset on the B0 map, for a frequency drift since the prescan. It is added after `b0_sign`.",
        within=(-1e5, 1e5),
        off="0",
    )

    @property
    def delay_range_s(self) -> tuple[float, float]:
        """The least and the greatest delay at which the terms may be read."""
        if self.delay_us is None:
            return -DELAY_SEARCH_US * 1e-6, DELAY_SEARCH_US * 1e-6
        return self.delay_us * 1e-6, self.delay_us * 1e-6
