"""A gradient chain of analogue filters: for each axis an amplifier's lag, eddy currents and a mechanical resonance."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.signal import bilinear, lfilter

_LAGS_S = (9e-6, 14e-6, 6e-6)
_EDDY_TIMES_S = (160e-6, 260e-6, 700e-6)
_RESONANCES_HZ = (620.0, 1080.0, 790.0)
_DAMPING_PER_S = 400.0
_EDDY, _RINGING = 0.04, 0.015  # of the gradient itself
# The most that an eddy current gives each harmonic, in rad/mⁿ for 1 rad/m of nominal k.
_LEAKS = np.repeat([1e-3, 4e-3, 8e-2, 4e-1], [1, 3, 5, 7])
_FREQUENCIES_HZ = np.arange(-2000, 2000) * 25.0


def _paths(deviation: float) -> Iterator[tuple[int, list[float], list[float], np.ndarray]]:
    """Each filter's input axis, its numerator and denominator in s = 2πi·f, and its gain (16,) into each harmonic."""
    leaks = np.random.default_rng(5).uniform(-1, 1, (3, 16)) * _LEAKS
    for axis, own in enumerate(np.eye(16)[1:4]):
        ringing = [1, 2 * _DAMPING_PER_S, (2 * np.pi * _RESONANCES_HZ[axis]) ** 2]
        yield axis, [1], [1], (1 - deviation) * own
        yield axis, [1], [_LAGS_S[axis], 1], deviation * (1 - _EDDY) * own
        yield axis, [1], [_EDDY_TIMES_S[axis], 1], deviation * (_EDDY * own + leaks[axis])
        yield axis, [2 * _DAMPING_PER_S, 0], ringing, deviation * _RINGING * own


def responded(nominal: np.ndarray, step_s: float, deviation: float = 1.0) -> np.ndarray:
    """The harmonics (samples, 16) that are played for the `nominal` k (samples, 3), which starts at rest at 0."""
    return np.sum(
        [
            np.outer(lfilter(*bilinear(above, below, 1 / step_s), nominal[:, axis]), gains)
            for axis, above, below, gains in _paths(deviation)
        ],
        axis=0,
    )


def spectrum(f_hz: np.ndarray, deviation: float = 1.0) -> np.ndarray:
    """(input, harmonic, frequency)"""
    girf, s = np.zeros((3, 16, len(f_hz)), complex), 2j * np.pi * f_hz
    for axis, above, below, gains in _paths(deviation):
        girf[axis] += np.outer(gains, np.polyval(above, s) / np.polyval(below, s))
    return girf


def write_response(path: Path | str, deviation: float = 1.0) -> Path:
    """As an .npz for the setting `girf`."""
    with Path(path).open("wb") as file:
        np.savez(file, girf=spectrum(_FREQUENCIES_HZ, deviation).astype(np.complex64), f_hz=_FREQUENCIES_HZ)
    return Path(path)
