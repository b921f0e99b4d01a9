"""What every source of field terms offers, and a readout's recording, from which most of them start."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gadgets.mrd.header import Parameters, WaveformEntry
from gadgets.mrd.messages import FIRST_CUSTOM_WAVEFORM_ID
from gadgets.settings import Settings
from gadgets.stages.gather import Gathered
from gadgets.stages.gather.recordings import Camera
from gadgets.stages.model import ImageError
from gadgets.stages.reading import Readout
from nfsense_core import Grid, InputError
from nfsense_core.fields.basis import ALL_TERMS, TERM_COUNTS
from nfsense_core.fields.frames import mapped_from_scanner
from nfsense_core.fields.timing import TimeSeries, samples_until

_LEAST_NORMAL_BITS = 2**23  # as float32, smaller integers are denormal if positive and NaN if negative


@dataclass(frozen=True, eq=False)
class Fields:
    """The fields during one readout."""

    term_series: Sequence[TimeSeries]  # of 4, 9, 16 or 20 terms along the scanner's axes, on the readout's clock
    removed_phase: np.ndarray | None = None  # (samples,), rad: what the scanner has demodulated from the data
    demodulated_to_m: np.ndarray | None = None  # (3,): the data lack the phase that the linear terms give this point
    times_s: np.ndarray | None = None  # (samples,), where the source knows them better than the readout does


@dataclass(frozen=True)
class Use:
    """What a source made of the settings."""

    is_demodulated: bool
    unused: Mapping[str, Sequence[str]]  # by why they had no effect
    traj_unit: str | None = None
    other_units: tuple[str, ...] = ()
    term_noise_rad: float = 0.0  # RMS at 10 cm, which was removed


class TermSource(Protocol):
    camera: Camera | None  # where the terms come as waveforms

    def describe(self) -> str:
        """How the terms are read, in words; the more exact once an image has been read."""

    def use(self, image: Gathered) -> Use:
        """Once the image has been read."""

    def rotation(self, image: Gathered) -> np.ndarray:
        """From patient coordinates to the frame of the terms: (3, 3)."""

    def fields(self, image: Gathered, grid: Grid) -> list[Fields]:
        """One for each readout. `grid` is in the frame of the terms."""


def check_traj_is_filled(image: Gathered) -> None:
    """Converters leave zeros where a shot has no measured trajectory."""
    if empty := sum(not any(piece.acquisition.traj.any() for piece in each.pieces) for each in image.readouts):
        raise ImageError(
            f"The image lacks field terms: the traj of {empty} of its {len(image.readouts)} readout(s) is all zero. "
            "Check that the camera was triggered for each, or give the sequence with --seq."
        )


def flagged_terms(parameters: Parameters) -> list[int] | None:
    """The numbers of the terms that `kBasisMask` flags."""
    flags = parameters.numbers("kBasisMask")
    if flags is None:
        return None
    if len(flags) != ALL_TERMS or not set(flags) <= {0, 1} or not any(flags):
        raise InputError(
            f"The header's kBasisMask is {parameters.texts['kBasisMask'][:80]!r}, not {ALL_TERMS} comma-separated "
            "flags of 0 or 1. Write one for each term, or leave the mask out."
        )
    return [term for term, flag in enumerate(flags) if flag]


def present_terms(flagged: list[int] | None, columns: int, holder: str) -> list[int]:
    """Which terms the `columns` of `holder` are."""
    if flagged is None and columns not in TERM_COUNTS:
        raise InputError(f"{holder} has {columns} terms, not 4, 9, 16 or 20. Name them in the header's kBasisMask.")
    if flagged is not None and len(flagged) != columns:
        raise InputError(
            f"{holder} has {columns} terms, but the header's kBasisMask flags {len(flagged)}. "
            "Correct the mask; for a traj, setting traj_layout passes over it.",
            setting="traj_layout",
        )
    return flagged or list(range(columns))


def in_radians(columns: np.ndarray, settings: Settings) -> np.ndarray:
    return columns * (2 * np.pi) if settings.term_unit == "cycles" else columns


def along_slice_axes(k: np.ndarray, settings: Settings, *, has_depth: bool) -> np.ndarray:
    """Columns (samples, 3) as k along read, phase and slice. Without depth, the third holds nothing."""
    mapping = mapped_from_scanner(settings.axis_map)
    if not (has_depth or mapping[2, 2]):
        raise InputError(
            "This traj lies in the plane of the slice, so its axis_map must end in z, as +y,-x,+z does.",
            setting="axis_map",
        )
    return k @ mapping


def series_of(readout: Readout, terms: np.ndarray) -> list[TimeSeries]:
    """The terms (samples, terms) of a readout, as one track for each stretch without a gap."""
    term_series: list[TimeSeries] = []
    row = 0
    for piece in readout.pieces:
        times = piece.times_s
        end = row + len(times)
        last = term_series[-1] if term_series else None
        if last and last.step_s == piece.dwell_s and abs(times[0] - last.end_s - last.step_s) < 1e-3 * last.step_s:
            term_series[-1] = TimeSeries(last.start_s, last.step_s, terms[row - len(last.values) : end])
        else:
            term_series.append(TimeSeries(times[0], piece.dwell_s, terms[row:end]))
        row = end
    return term_series


def waveform_id_of(entry: WaveformEntry) -> int:
    waveform_id = entry.parameters.integer("waveformId")
    if waveform_id is None or waveform_id < FIRST_CUSTOM_WAVEFORM_ID:
        raise InputError(
            f"The header's {entry.name} entry has the waveformId {waveform_id}. "
            f"Give it the id of its waveforms, {FIRST_CUSTOM_WAVEFORM_ID} or more."
        )
    return waveform_id


class Recorded:
    def __init__(self, entry: WaveformEntry, delay_range_s: tuple[float, float], holds: str) -> None:
        """`holds` says in errors what the waveforms are."""
        waveform_id = waveform_id_of(entry)
        first_sample_s = (entry.parameters.number("firstSample_us") or 0.0) * 1e-6
        self.camera = Camera(waveform_id, first_sample_s, max(0.0, delay_range_s[1]))
        self._delays_s, self._holds = (0.0, *delay_range_s), holds

    def of(self, readout: Readout) -> TimeSeries:
        """Its channels, in float32 and on the readout's clock."""
        camera = self.camera
        parts = [part for part in readout.recording if part.head.waveform_id == camera.waveform_id]
        which = f"id {camera.waveform_id} and scan_counter {readout.counter}"
        if not parts:
            raise ImageError(
                f"The image has no {self._holds}: no waveform came with the {which}. Send the waveforms with the "
                "scan (client.py needs -w, and Gadgetron a WaveformReader). If one recording spans several "
                "acquisitions, set trajectory=epi for lines, or piece_counter for a readout's segments."
            )
        step_s = parts[0].head.sample_time_us * 1e-6
        if not 0 < step_s < math.inf or len({(part.head.sample_time_us, part.head.channels) for part in parts}) > 1:
            raise ImageError(
                f"The waveforms with the {which} need one positive sample_time_us and one channel count. "
                "Write them so, or give the camera's files with --camera."
            )
        # Cut to what is needed, so that parts which may or may not have come by now make no difference.
        needed = samples_until(camera.first_sample_s, step_s, readout.end_s + camera.overhang_s)
        bits = np.concatenate([part.data for part in parts], axis=1)[:, :needed]
        if _are_integers(bits):
            raise ImageError(
                f"The waveforms with the {which} hold integers, not float32 bit patterns. Write the samples with "
                ".astype(np.float32).view(np.uint32), since ismrmrd casts floats by value."
            )
        series = TimeSeries(camera.first_sample_s, step_s, bits.view(np.float32).T)
        span_s = np.array([readout.pieces[0].times_s[0], readout.end_s])
        if not np.any([series.covers(span_s + delay_s) for delay_s in self._delays_s], axis=0).all():
            raise ImageError(
                f"The recording with the {which} runs from {series.start_s * 1e3:.3f} to {series.end_s * 1e3:.3f} ms, "
                f"but its readout from {span_s[0] * 1e3:.3f} to {span_s[1] * 1e3:.3f} ms. "
                "Record for longer, or correct firstSample_us."
            )
        return series


def _are_integers(bits: np.ndarray) -> bool:
    values = bits.view(np.int32)
    return 0 < values.max(initial=0) < _LEAST_NORMAL_BITS and values.min() > -_LEAST_NORMAL_BITS
