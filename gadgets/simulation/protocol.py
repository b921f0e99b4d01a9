"""Everything that can be chosen about a simulated exam."""

from dataclasses import dataclass
from typing import Literal, get_args, get_origin, get_type_hints

Triple = tuple[float, float, float]
REPETITION_MS = 1000.0


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """The defaults make a tiny exam. Pairs go read, phase."""

    # "epi" is one continuous readout, "epi-lines" one acquisition a line, and "stack" a 3D stack of spirals.
    trajectory: Literal["spiral", "spiral-in", "epi", "epi-lines", "stack"] = "spiral"
    matrix: int | tuple[int, int] = 32
    fov_mm: float | tuple[float, float] = 216.0
    slices: int = 1  # or partitions
    thickness_mm: float = 4.0
    slice_step_mm: float | None = None  # of a 2D scan and its prescan; by default their thickness
    multiband: int = 1  # slices excited together, evenly spread over `slices`; idx.slice then counts the excitations
    caipi_shift: int | None = None  # an EPI's blips shift neighbouring bands by FOV over this; by default `multiband`
    interleaved: bool = False  # idx.slice counts the even positions first, in scan and prescan
    coils: int = 6
    acceleration: int = 1
    shots: int = 1  # of a slice or partition
    pieces: int = 1  # of a readout; "epi-lines" has its lines instead
    piece_gap_us: float = 0.0  # other than 0, the header gets an echo_spacing
    readout_ms: float = 12.0
    dwell_us: float | None = None  # by default short enough for the trajectory, and 10 at most
    last_in_slice: bool = True  # whether that flag is sent

    repetitions: int = 1
    signal_change: tuple[float, ...] = ()  # a factor for each repetition, cycled
    reuse_signal: bool = False  # all repetitions play the fields of the first, so only their noise is computed

    snr: float | None = 80.0  # of a voxel of density 1 amid the coils, before the g-factor; None: no noise or its scans
    noise_scans: Literal["both", "prescan", "scan", "neither"] = "both"
    scale: float = 1.0  # of all stored samples
    decay: bool = False  # by the subject's R2*: from the excitation in the prescan, and from a readout's first sample
    seed: int = 0
    oversampling: int = 2  # the object's samples for each voxel, along each encoded axis

    patient_position: str = "HFS"
    rotation_deg: Triple = (0.0, 0.0, 0.0)  # of an axial slice, about the patient's L, then P, then S
    left_handed: bool = False  # reverses slice_dir
    offset_mm: Triple = (0.0, 0.0, 0.0)  # LPS; the subject stays, and gives no signal outside the field of view
    vendor: str = "Siemens"
    phase_sign: Literal[1, -1, None] = None  # stated in the header; by default the vendor's
    field_strength_t: float = 3.0
    study: str | None = "1"  # what the identifiers are made from; None leaves them out
    coil_labels: tuple[str, ...] | None = None  # by default H1, H2, ...; () leaves them out

    # A "plain" traj is what was played. A "nominal" one is what was asked of the gradients of `Exam.write_response`.
    fields: Literal["field_terms", "probe_phases", "probe_signals", "described", "plain", "nominal"] = "field_terms"
    terms: int | tuple[int, ...] = 20  # the first 4, 9, 16 or 20, or the 20 flags of a kBasisMask
    play_all_terms: bool = False  # by default, only what `fields` and `terms` can report is played
    deviation: float = 1.0  # scales the eddy currents and drifts
    traj_unit: Literal["normalised", "cycles/fov", "1/m", "rad/m"] = "normalised"  # of a plain traj; the first is ±0.5
    density_column: bool = False  # a 2D plain traj gets a third column of weights
    fov_shift_in_data: bool = False  # for waveforms only
    camera_noise_mrad: float = 10.0  # white, at first: RMS of all terms together at 10 cm, or of a probe's phase
    camera_dwell_us: float = 2.0
    camera_delay_us: float = 0.0  # stated nowhere: the sample at t saw the terms that are reported for t + delay
    camera_lead_us: float = 600.0  # before the first sample; prephasers start 500 µs before it
    camera_tail_us: float = 100.0  # after the last sample
    waveforms_first: bool = True  # before their readout's acquisitions, else after
    waveform_parts: int = 1  # at least
    probes: int = 16
    probe_gamma_hz_per_t: float | None = None  # by default that of ¹H, and not stated
    probe_decay_ms: float = 50.0

    prescan_matrix: int | tuple[int, int] | None = None  # None, here and below: the scan's
    prescan_fov_mm: float | tuple[float, float] | None = None
    prescan_rotation_deg: Triple | None = None
    prescan_3d: bool | None = None
    prescan_spare_slices: int | None = None  # on each side; by default 0 in 2D and 2 in 3D
    echo_times_ms: tuple[float, ...] = (2.5, 4.0, 5.5, 7.0)
    readout_oversampling: int = 2
    bipolar: bool = False
    odd_echo_rad: float = 0.3  # the phase that a bipolar prescan's reversed echoes gain

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} is {getattr(self, name)!r}, not one of {choices}")
        if self.terms not in (4, 9, 16, 20) and (isinstance(self.terms, int) or len(self.terms) != 20):
            raise ValueError(f"terms is {self.terms}, neither 4, 9, 16 or 20 nor 20 flags")
        if self.multiband > 1 and (self.slices % self.multiband or self.is_3d or self.interleaved):
            raise ValueError("multiband must divide the slices of a 2D scan that is not interleaved")
        if self.fov_shift_in_data and not self.has_waveforms:
            raise ValueError(f"fov_shift_in_data needs waveforms, but fields is {self.fields!r}")

    @property
    def sign(self) -> int:
        return self.phase_sign or (1 if "siemens" in self.vendor.lower() else -1)

    @property
    def is_3d(self) -> bool:
        return self.trajectory == "stack"

    @property
    def has_kz(self) -> bool:
        return self.is_3d or self.multiband > 1

    @property
    def groups(self) -> int:
        """How many values idx.slice takes in the scan."""
        return 1 if self.is_3d else self.slices // self.multiband

    @property
    def band_distance_mm(self) -> float:
        return self.groups * (self.slice_step_mm or self.thickness_mm)

    @property
    def has_probes(self) -> bool:
        return self.fields in ("probe_phases", "probe_signals")

    @property
    def has_waveforms(self) -> bool:
        return self.has_probes or self.fields == "field_terms"

    @property
    def term_flags(self) -> tuple[bool, ...]:
        """Which of the 20 terms are reported. Probes also see the concomitant terms, however few they are."""
        flags = [term < self.terms for term in range(20)] if isinstance(self.terms, int) else self.terms
        if self.has_probes:
            fitted = max(count for count in (0, 4, 9, 16) if count <= self.probes)
            return tuple(term >= 16 or (term < fitted and bool(flag)) for term, flag in enumerate(flags))
        return tuple(bool(flag) for flag in flags)


_CHOICES = {name: get_args(hint) for name, hint in get_type_hints(Protocol).items() if get_origin(hint) is Literal}

DEMO = Protocol(matrix=128, coils=12, acceleration=2, readout_ms=30.0, snr=100.0, prescan_matrix=96)
