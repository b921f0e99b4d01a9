"""The delay and the phase between an EPI's odd and even lines, from lines without phase encoding."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gadgets.stages.reading.readouts import Piece, Readout
from nfsense_core.fields.timing import TimeSeries

_ROUNDS = 3
_LEAST_COHERENCE = 0.6  # of the two directions' profiles, once corrected; noise gives about 0.1


@dataclass(frozen=True)
class Mismatch:
    delay_s: float  # the sample at t has the k of t + this
    phase_rad: float  # of the lines that run up the read axis, less that of the others, in the samples as stored

    def removed(self, readout: Readout) -> Readout:
        return replace(readout, pieces=[self._corrected(piece) for piece in readout.pieces], is_navigated=True)

    def _corrected(self, piece: Piece) -> Piece:
        line = piece.acquisition
        turn = np.exp(-0.5j * self.phase_rad * np.sign(_read_k(line.traj)[-1] - _read_k(line.traj)[0]))
        traj = _delayed(line.traj, self.delay_s / piece.dwell_s)
        return replace(piece, acquisition=replace(line, data=line.data * np.complex64(turn), traj=traj))


def measure(navigators: Sequence[Piece], fixed_delay_s: float | None) -> Mismatch | None:
    """From navigators that have a `traj`, in order of time. None without both directions, or without signal."""
    lines = [piece.acquisition for piece in navigators]
    k = [_read_k(line.traj).astype(float) for line in lines]
    upwards = np.array([each[-1] > each[0] for each in k])
    if upwards.all() or not upwards.any() or not all(np.isfinite(line.data).all() for line in lines):
        return None
    step = np.abs(np.diff(k[0])).max()
    cells = round(np.ptp(k[0]) / step)
    x = (np.arange(cells) - cells // 2) * 2 * np.pi / (cells * step)
    samples = (fixed_delay_s or 0.0) / navigators[0].dwell_s
    for remaining in reversed(range(_ROUNDS if fixed_delay_s is None else 1)):
        profiles = np.array([_profile(line.data, each, samples, x) for line, each in zip(lines, k, strict=True)])
        # With a line of the one direction on each side of the other, off-resonance cancels in the mean.
        up, down = profiles[upwards].mean(axis=0), profiles[~upwards].mean(axis=0)
        product = (up * down.conj()).sum(axis=0)
        if remaining:
            samples += _slope(product, x) / (2 * step)
    if not abs(product.sum()) > _LEAST_COHERENCE * np.linalg.norm(up) * np.linalg.norm(down):
        return None
    return Mismatch(samples * navigators[0].dwell_s, float(np.angle(product.sum())))


def _read_k(traj: np.ndarray) -> np.ndarray:
    return traj[:, np.abs(traj[-1, :2] - traj[0, :2]).argmax()]


def _delayed(traj: np.ndarray, samples: float) -> np.ndarray:
    return TimeSeries(0.0, 1.0, traj).shifted(samples).astype(traj.dtype) if samples else traj


def _profile(data: np.ndarray, k: np.ndarray, delay_samples: float, x: np.ndarray) -> np.ndarray:
    """The projection (channels, places) of one line."""
    reach, k = np.abs(k).max(), _delayed(k[:, None], delay_samples)[:, 0]
    weights = np.abs(np.gradient(k)) * np.cos(np.pi / 2 * np.clip(k / reach, -1, 1))
    return (data * weights) @ np.exp(-1j * np.outer(k, x))


def _slope(product: np.ndarray, x: np.ndarray) -> float:
    """Of the phase over `x`: roughly from neighbours, which needs no unwrapping, and then by least squares."""
    rough = np.angle(np.vdot(product[:-1], product[1:])) / (x[1] - x[0])
    rest = product * np.exp(-1j * rough * x)
    if np.count_nonzero(rest) < 2:
        return 0.0
    return float(rough + np.polyfit(x, np.angle(rest * rest.sum().conj()), 1, w=np.sqrt(abs(rest)))[0])
