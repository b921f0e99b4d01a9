"""The acquisitions of one excitation, on one clock."""

from dataclasses import dataclass

import numpy as np

from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Waveform


@dataclass(frozen=True, eq=False)
class Piece:
    acquisition: Acquisition
    start_s: float  # of its first stored sample, from the readout's first
    dwell_s: float
    ramp_k: np.ndarray | None = (
        None  # (stored samples,), rad/m: how far a steady read gradient would be ahead of `traj`
    )

    @property
    def times_s(self) -> np.ndarray:
        """Of the samples that are kept: (samples,)."""
        kept = self.acquisition.kept
        return self.start_s + np.arange(kept.start, kept.stop) * self.dwell_s


@dataclass(frozen=True, eq=False)
class Readout:
    """One shot. Its arrays leave out the discarded samples."""

    pieces: list[Piece]
    late_s: float = 0.0  # by how much it starts longer after its excitation than the image's earliest readout
    is_reference: bool = False  # a line that serves only to calibrate
    recording: tuple[Waveform, ...] = ()
    is_navigated: bool = False  # its odd and even lines have been made to agree, in `traj` and in the data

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
