"""The settings of the field terms, and of the camera that records them."""

from dataclasses import dataclass
from typing import Literal

from gadgets.settings.declaration import setting

TRAJ_UNITS = (
    *("normalized", "cycles/fov", "1/m", "rad/m"),
    *("nyquist", "rad/voxel", "rad/fov", "1/cm", "rad/cm", "1/mm", "rad/mm"),
)


@dataclass(frozen=True, kw_only=True)
class FieldSettings:
    """Field terms"""

    traj_unit: str | None = setting(
        None,
        "The unit of a plain `traj`. `normalized` spans ±0.5, `nyquist` ±1 and `rad/voxel` ±π. `auto` finds it from "
        "the matrix and the data.",
        choices=TRAJ_UNITS,
    )
    traj_layout: Literal["plain", "in_plane", "plain_k0", "k0_first", "k0_fourth", "time_fourth", "rotated"] | None = (
        setting(
            None,
            "What the columns of `traj` are. With any layout but `in_plane`, field waveforms are ignored.",
        )
    )
    fov_shift: tuple[Literal["read", "phase", "slice", "all", "off"], ...] | None = setting(
        None,
        "The axes along which the scanner has demodulated the data to `position`. `auto` is `all` for a plain "
        "`traj`, and otherwise what the header says.",
    )
    fov_shift_delay_us: float = setting(
        0.0,
        "The time offset of the nominal trajectory that the scanner used for its FOV shift, in µs.",
        within=(-100, 100),
        off="0",
    )
    axis_map: tuple[Literal["x", "y", "z", "-x", "-y", "-z"], ...] = setting(
        ("x", "y", "z"),
        "The scanner axes that the x, y and z of the terms or probe positions run along, such as `+x,-z,+y`. "
        "For the columns of a plain or rotated `traj`, x, y and z stand for read, phase and slice.",
    )
    term_unit: Literal["rad", "cycles"] = setting(
        "rad", "The unit of phase in `field_terms` waveforms and in a `traj` of terms, which are in that unit per mⁿ."
    )
    k0: Literal["on", "off", "negated"] = setting(
        "on", "The term of order 0. `off` suits data whose scanner has already compensated its B0 eddy currents."
    )
    field_strength_t: float | None = setting(
        None, "Replaces the header's field strength, for concomitant fields and fat's frequency.", within=(1e-3, 30)
    )
    girf: str | None = setting(
        None,
        "A file with the gradient impulse response, `.npz` or `.mat`. The field terms, concomitant ones included, "
        "are then predicted from the nominal trajectory.",
        operator_only=True,
        off="auto",
    )
    concomitant: bool = setting(False, "Add the concomitant terms of a nominal trajectory. It needs no `girf`.")
    denoise_terms: bool = setting(
        True, "Remove a camera's white noise from the field terms. That also makes the solver faster."
    )
    max_order: int = setting(
        3,
        "The highest order of the terms used, and of a fit to probes. The concomitant terms are of order 2.",
        within=(1, 3),
    )

    @property
    def predicts(self) -> bool:
        return bool(self.girf) or self.concomitant

    @property
    def takes_traj(self) -> bool:
        """`in_plane` may also describe the nominal trajectory that goes with waveforms."""
        return self.traj_layout not in (None, "in_plane")


@dataclass(frozen=True, kw_only=True)
class CameraSettings:
    """Camera files"""

    trigger_to_adc_us: float | None = setting(
        None,
        "The time from the camera's trigger to a readout's first sample. `auto` takes it from the header.",
        within=(-1e6, 1e7),
    )
    camera_reuse: tuple[Literal["slice", "repetition", "average", "set", "all", "off"], ...] = setting(
        ("off",), "The counters across which readouts may share one recording of `--camera`."
    )
    camera_skip: tuple[int, ...] | None = setting(
        None,
        "How many recordings of `--camera` to leave out at the start and, after a comma, at the end. "
        "`auto` leaves out those of synchronisation and dummy shots.",
        within=(0, 1e9),
        off="0",
    )
