"""What every source of field terms offers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gadgets.mrd.header import Parameters
from gadgets.settings import Settings
from gadgets.stages.gather import Gathered
from gadgets.stages.gather.recordings import Camera
from gadgets.stages.model.index import ImageError
from gadgets.stages.reading import Readout
from nfsense_core.errors import InputError
from nfsense_core.fields.basis import ALL_TERMS, TERM_COUNTS
from nfsense_core.fields.frames import mapped_from_scanner
from nfsense_core.fields.timing import TimeSeries
from nfsense_core.grid import Grid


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
