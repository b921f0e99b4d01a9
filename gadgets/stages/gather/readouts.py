"""An image's acquisitions, joined into readouts on one clock."""

import itertools
from dataclasses import dataclass

import numpy as np

from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Waveform
from gadgets.settings import Settings
from gadgets.stages.failure import ImageError
from gadgets.stages.gather.groups import Group
from nfsense_core.errors import InputError

_SAME_PLACE = 0.05  # mm of position, and hundredths of a direction
# A header's value outside these has another unit. Settings are trusted further.
_DWELL_US = (0.05, 500.0)
_LINE_SPACING_MS = (0.02, 50.0)


@dataclass(frozen=True, eq=False)
class Piece:
    acquisition: Acquisition
    start_s: float  # of its first stored sample, from the readout's first
    dwell_s: float

    @property
    def times_s(self) -> np.ndarray:
        """Of the samples that are kept: (samples,)."""
        kept = self.acquisition.kept
        return self.start_s + np.arange(kept.start, kept.stop) * self.dwell_s


@dataclass(frozen=True, eq=False)
class Readout:
    """One shot. Its arrays leave out the discarded samples."""

    pieces: list[Piece]
    recording: tuple[Waveform, ...] = ()

    @property
    def head(self) -> ismrmrd.AcquisitionHeader:
        return self.pieces[0].acquisition.head

    @property
    def counter(self) -> int:
        return self.head.scan_counter

    @property
    def end_s(self) -> float:
        last = self.pieces[-1]
        return last.start_s + (last.acquisition.kept.stop - 1) * last.dwell_s

    def times_s(self) -> np.ndarray:
        return np.concatenate([piece.times_s for piece in self.pieces])

    def data(self) -> np.ndarray:
        """(samples, channels)"""
        return np.concatenate([piece.acquisition.data[:, piece.acquisition.kept].T for piece in self.pieces])

    def traj(self) -> np.ndarray:
        """(samples, columns)"""
        return np.concatenate([piece.acquisition.traj[piece.acquisition.kept] for piece in self.pieces])


def form_readouts(group: Group, settings: Settings) -> list[Readout]:
    _check_alike(group)
    _check_spacing(group, settings)
    trains = _trains_of_lines(group) if group.has_lines else _trains_of_segments(group)
    readouts = [Readout(_timed(train, group.spacing_s, settings)) for train in trains]
    _check_filled(group)
    return readouts


def _trains_of_lines(group: Group) -> list[dict[int, Acquisition]]:
    """The lines of each readout, by their place in it."""
    if group.spacing_s is None and len(group.acquisitions) > 1:
        raise InputError(
            f"This EPI has one line of {group.frame.head.number_of_samples} samples in each acquisition, but the "
            "header has no echo_spacing. Set echo_spacing_ms."
        )
    trains = []
    for average in sorted({acquisition.head.idx.average for acquisition in group.acquisitions.values()}):
        lines = [line for line in group.acquisitions.values() if line.head.idx.average == average]
        length = max(1, group.frame.encoding.echo_train_length or len(lines))
        trains += [dict(enumerate(lines[start : start + length])) for start in range(0, len(lines), length)]
    return trains


def _trains_of_segments(group: Group) -> list[dict[int, Acquisition]]:
    """The pieces of each readout, by their place in it."""
    shots = [list(keys) for _, keys in itertools.groupby(sorted(group.acquisitions), lambda key: key[:-1])]
    # A shot that starts at a later segment has lost a piece, unless all are of one length: then the counter runs on.
    runs_on = len({len(keys) for keys in shots}) == 1
    lowest = min(key[-1] for key in group.acquisitions)
    firsts = [keys[0][-1] if runs_on else lowest for keys in shots]
    trains = [
        {key[-1] - first: group.acquisitions[key] for key in keys} for keys, first in zip(shots, firsts, strict=True)
    ]
    if not group.spacing_s and any(max(train) >= len(train) for train in trains):
        raise ImageError(
            "A readout lacks one of its segments, so the times of the later ones are unknown. Set echo_spacing_ms."
        )
    return trains


def _timed(train: dict[int, Acquisition], spacing_s: float | None, settings: Settings) -> list[Piece]:
    pieces, end_s = [], 0.0
    for place, acquisition in train.items():
        dwell_s = (settings.dwell_us or acquisition.head.sample_time_us) * 1e-6
        if not (settings.dwell_us or _DWELL_US[0] <= dwell_s * 1e6 <= _DWELL_US[1]):
            raise InputError(f"The readouts have a sample_time_us of {dwell_s * 1e6:g}. Set dwell_us, in µs.")
        if acquisition.kept.start >= acquisition.kept.stop:
            raise ImageError("discard_pre and discard_post leave no samples. Correct them where the file is written.")
        start_s = place * spacing_s if spacing_s else end_s
        if start_s < end_s - dwell_s:
            raise InputError(
                f"The pieces of a readout, at {dwell_s * 1e6:g} µs a sample, are longer than their spacing of "
                f"{(spacing_s or 0) * 1e3:g} ms. Set dwell_us, or echo_spacing_ms, for which 0 leaves no gaps."
            )
        pieces.append(Piece(acquisition, start_s, dwell_s))
        end_s = start_s + acquisition.head.number_of_samples * dwell_s
    return pieces


def _check_alike(group: Group) -> None:
    heads = [acquisition.head for acquisition in group.acquisitions.values()]
    if len({(head.active_channels, head.trajectory_dimensions) for head in heads}) > 1:
        raise ImageError("Its acquisitions differ in their channels or traj columns. Export the scan again.")
    places = np.array([[head.position[:], head.read_dir[:], head.phase_dir[:], head.slice_dir[:]] for head in heads])
    if not np.isfinite(places).all():
        raise ImageError("Its position or orientation is not finite. Correct it where the file is written.")
    if np.abs((places - places[0]) * [[1], [100], [100], [100]]).max() > _SAME_PLACE:
        raise ImageError(
            "Its acquisitions differ in position or orientation. Give each slice its own idx.slice where the file "
            "is written."
        )


def _check_spacing(group: Group, settings: Settings) -> None:
    head, encoding, spacing_ms = group.frame.head, group.frame.encoding, (group.spacing_s or 0.0) * 1e3
    if encoding.trajectory != "epi" or not spacing_ms or settings.echo_spacing_ms is not None:
        return
    if group.is_short and len(group.acquisitions) > 1 and not _LINE_SPACING_MS[0] <= spacing_ms <= _LINE_SPACING_MS[1]:
        raise InputError(
            f"This EPI has lines of {head.number_of_samples} samples and an echo_spacing of {spacing_ms:g}, which "
            "cannot be in ms. Set echo_spacing_ms."
        )


def _check_filled(group: Group) -> None:
    """Converters leave zeros for data that they did not find. The solver would take them for a measurement."""
    empty = sum(not acquisition.data[:, acquisition.kept].any() for acquisition in group.acquisitions.values())
    if 0 < empty < len(group.acquisitions):
        raise ImageError(
            f"{empty} of its {len(group.acquisitions)} acquisitions hold only zeros. Check the conversion of the raw "
            "data, or leave them out."
        )
