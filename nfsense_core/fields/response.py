"""A gradient chain as a linear, time-invariant system: nominal k in, the harmonics that it plays out."""

import math
from collections.abc import Iterable

import numpy as np
from scipy import fft
from scipy.interpolate import make_interp_spline

from nfsense_core.errors import InputError
from nfsense_core.fields.basis import LINEAR

RASTER_S = 5e-6  # at most; no gradient chain passes what lies beyond its 100 kHz
_HARMONIC_COUNTS = (4, 9, 16)
_LEAST_BAND_HZ = 8e3
_NEAR_ZERO_HZ = 100.0
_FINEST_HZ = 2.0  # so an impulse response lasts 0.5 s at most
_FEWEST_FREQUENCIES = 8
_MOST_GAIN_ERROR = 0.1
_SILENT = 1e-3  # a self term below this has been filtered away
_PRECURSOR = 0.25  # of the impulse response's period lies before 0: filters and clock offsets put some of it there
_LONGEST_KEPT = 2**16  # of the transforms whose kernels are kept


class GradientResponse:
    """From `girf` (input x, y, z; 4, 9 or 16 harmonics; frequency) at `f_hz`, with NumPy's sign.

    The frequencies may come in any order, evenly spaced or not, and with or without the negative ones.
    """

    def __init__(self, girf: np.ndarray, f_hz: np.ndarray) -> None:
        girf, f_hz = _two_sided(*_measured(girf, f_hz))
        self.harmonics, self.band_hz = girf.shape[1], float(f_hz[-1])
        spacing_hz = _spacing_hz(f_hz)
        taps = fft.next_fast_len(math.ceil(1 / (spacing_hz * RASTER_S) - 1e-6), real=True)
        self.step_s = 1 / (spacing_hz * taps)
        self._lead = int(_PRECURSOR * taps)
        # In time, the response can be padded to any readout's length. Interpolating its spectrum would damp it.
        even_hz = np.arange(taps // 2 + 1) * spacing_hz
        impulses = (fft.irfft(_resampled(rows, f_hz, even_hz), taps) for rows in girf)
        self._step_responses = np.array([np.cumsum(np.roll(rows, self._lead, axis=1), axis=1) for rows in impulses])
        self._kernels: dict[int, list[np.ndarray]] = {}
        _check_gain(gains := self._step_responses[:, LINEAR, -1])
        self.own_gains = np.diag(gains)  # (3,), at 0 Hz

    def played(self, k: np.ndarray) -> np.ndarray:
        """The terms (samples, harmonics) of the nominal `k` (samples, 3), which is 0 before and at rest after.

        Both are in rad/mⁿ along the scanner's axes, and `step_s` apart.
        """
        size = 2 ** math.ceil(math.log2(2 * len(k)))  # so that the end does not wrap around to the start
        increments = fft.rfft(np.diff(k, axis=0, prepend=0).T, size)
        spectra = sum(kernel * row for kernel, row in zip(self._kernels_of(size), increments, strict=True))
        return fft.irfft(spectra, size)[:, : len(k)].T

    def beyond_band(self, k: np.ndarray) -> np.ndarray:
        """The part (samples, 3) of such a `k` of which the response says nothing."""
        size = fft.next_fast_len(len(k), real=True)
        f_hz = fft.rfftfreq(size, self.step_s)
        spectra, is_beyond = fft.rfft(np.diff(k, axis=0, prepend=0).T, size), f_hz > self.band_hz
        spectra[:, ~is_beyond] = 0
        spectra[:, is_beyond] /= 1 - np.exp(-2j * np.pi * f_hz[is_beyond] * self.step_s)
        return fft.irfft(spectra, size)[:, : len(k)].T

    def _kernels_of(self, size: int) -> Iterable[np.ndarray]:
        """For each input, the spectra (harmonics, size/2 + 1) of its step response within ±size/2 samples."""
        if size in self._kernels:
            return self._kernels[size]
        taps = np.r_[: size // 2, -size // 2 : 0] + self._lead
        kernels = (fft.rfft(rows.take(taps, axis=1, mode="clip") * (taps >= 0)) for rows in self._step_responses)
        return kernels if size > _LONGEST_KEPT else self._kernels.setdefault(size, list(kernels))


def _measured(girf: np.ndarray, f_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In order of frequency, and only as far as there is a response."""
    if f_hz.ndim != 1 or girf.shape not in [(3, count, len(f_hz)) for count in _HARMONIC_COUNTS]:
        raise InputError(
            f"The response has the shape {girf.shape}, beside frequencies of the shape {f_hz.shape}. Save it as "
            "(input x, y, z; 4, 9 or 16 harmonics, k0 first; frequency)."
        )
    order = np.argsort(f_hz)
    # Test pulses with no net area leave 0 Hz undefined.
    order = order[(f_hz[order] != 0) | np.nan_to_num(girf[..., order]).any(axis=(0, 1))]
    girf, f_hz = girf[..., order], f_hz[order].astype(float)
    if not (np.isfinite(girf).all() and np.isfinite(f_hz).all()):
        raise InputError("The response holds values that are not finite. Leave those frequencies out, or fill them.")
    if len(f_hz) < _FEWEST_FREQUENCIES or not np.diff(f_hz).all():
        raise InputError(
            f"The response needs at least {_FEWEST_FREQUENCIES} frequencies, and each only once. Save it so."
        )
    gains = np.abs(girf[range(3), range(1, 4)])
    if (nearest_hz := np.abs(f_hz).min()) > _NEAR_ZERO_HZ:
        raise InputError(f"The response's band starts at {nearest_hz:g} Hz, which is too narrow. Save it from 0 Hz on.")
    if gains[:, np.abs(f_hz).argmin()].min() < _SILENT:
        _check_gain(girf[:, LINEAR, np.abs(f_hz).argmin()].real)
    band_hz = min(np.abs(f_hz[gain >= _SILENT]).max() for gain in gains)
    inside = np.abs(f_hz) <= band_hz
    if band_hz < _LEAST_BAND_HZ or inside.sum() < _FEWEST_FREQUENCIES:
        raise InputError(
            f"The response's band ends at {band_hz:g} Hz, which is too narrow. Give a response that reaches at least "
            f"{_LEAST_BAND_HZ:g} Hz, with its frequencies in Hz and not in kHz."
        )
    return girf[..., inside], f_hz[inside]


def _two_sided(girf: np.ndarray, f_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A real system's response at −f is the conjugate of that at f."""
    margin_hz = 1e-3 * np.diff(f_hz).min()
    lacks_mirror = (-f_hz < f_hz[0] - margin_hz) | (-f_hz > f_hz[-1] + margin_hz)
    f_hz = np.r_[f_hz, -f_hz[lacks_mirror]]
    order = np.argsort(f_hz)
    return np.concatenate([girf, girf[..., lacks_mirror].conj()], axis=-1)[..., order], f_hz[order]


def _spacing_hz(f_hz: np.ndarray) -> float:
    """Of an even grid that resolves all of `f_hz`, and falls on them if they are even too."""
    steps = np.diff(f_hz)
    finest_hz = float(steps[steps < 1.1 * steps.min()].mean())
    return finest_hz * math.ceil(_FINEST_HZ / finest_hz - 1e-6)


def _resampled(rows: np.ndarray, f_hz: np.ndarray, even_hz: np.ndarray) -> np.ndarray:
    """(harmonics, even_hz). Past its band the response fades out over an octave, since a sharp end would ring."""
    spline, inside_hz = make_interp_spline(f_hz, rows.astype(complex), axis=1), np.minimum(even_hz, f_hz[-1])
    fading = np.cos(np.pi / 2 * np.clip(even_hz / f_hz[-1] - 1, 0, 1)) ** 2
    return (spline(inside_hz) + spline(-inside_hz).conj()) * (fading / 2)


def _check_gain(gains: np.ndarray) -> None:
    """`gains` (input, first-order term) are those at 0 Hz."""
    errors = np.abs(gains - np.eye(3))
    if errors.max() > _MOST_GAIN_ERROR:
        own = np.diag(errors).max() > _MOST_GAIN_ERROR
        source, term = np.unravel_index((errors * np.eye(3) if own else errors).argmax(), errors.shape)
        raise InputError(
            f"The response's gain at 0 Hz from the {'xyz'[source]} gradient to the {'xyz'[term]} term is "
            f"{gains[source, term]:.3g}, not about {int(own)}. Save output over input in the same SI unit, with the "
            "inputs in the order x, y, z and the harmonics in the order k0, x, y, z."
        )
