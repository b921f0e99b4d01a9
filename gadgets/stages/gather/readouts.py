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
    trains = _trains_of_lines(group) if group.has_lines else _trains_of_segments(group)
    return [Readout(_timed(train, group.spacing_s, settings)) for train in trains]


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
    first = min(key[-1] for key in group.acquisitions)
    shots = itertools.groupby(sorted(group.acquisitions), lambda key: key[:-1])
    trains = [{key[-1] - first: group.acquisitions[key] for key in keys} for _, keys in shots]
    if not group.spacing_s and any(max(train) >= len(train) for train in trains):
        raise ImageError(
            "A readout lacks one of its segments, so the times of the later ones are unknown. Set echo_spacing_ms."
        )
    return trains


def _timed(train: dict[int, Acquisition], spacing_s: float | None, settings: Settings) -> list[Piece]:
    pieces, end_s = [], 0.0
    for place, acquisition in train.items():
        dwell_s = (settings.dwell_us or acquisition.head.sample_time_us) * 1e-6
        if not 0 < dwell_s < 1:
            raise InputError(f"The readouts have a sample_time_us of {dwell_s * 1e6:g}. Set dwell_us.")
        if acquisition.kept.start >= acquisition.kept.stop:
            raise ImageError("discard_pre and discard_post leave no samples. Correct them where the file is written.")
        start_s = place * spacing_s if spacing_s else end_s
        if start_s < end_s - dwell_s:
            raise InputError(
                f"The pieces of a readout are longer than their spacing of {(spacing_s or 0) * 1e3:g} ms. "
                "Set echo_spacing_ms; 0 puts each piece right after the one before."
            )
        pieces.append(Piece(acquisition, start_s, dwell_s))
        end_s = start_s + acquisition.head.number_of_samples * dwell_s
    return pieces


def _check_alike(group: Group) -> None:
    heads = [acquisition.head for acquisition in group.acquisitions.values()]
    if len({(head.active_channels, head.trajectory_dimensions) for head in heads}) > 1:
        raise ImageError("Its acquisitions differ in their channels or traj columns. Export the scan again.")
    places = np.array([[head.position[:], head.read_dir[:], head.phase_dir[:], head.slice_dir[:]] for head in heads])
    if np.abs((places - places[0]) * [[1], [100], [100], [100]]).max() > _SAME_PLACE:
        raise ImageError(
            "Its acquisitions differ in position or orientation. Give each slice its own idx.slice where the file "
            "is written."
        )
