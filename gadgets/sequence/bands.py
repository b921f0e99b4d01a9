"""The slices that a sequence excites together, as the spectrum of its pulses shows them."""

import functools

import numpy as np
import scipy.fft
from scipy import ndimage

from gadgets.mrd.header import Multiband

_PADDING = 16
_LEAST_SAMPLES = 32
_PEAK, _VALLEY = 0.5, 0.15  # of the spectrum's height
_ALIKE = 1.5  # the widest band over the narrowest
_SAME_MM = 0.1


def band_frequencies_hz(signal: np.ndarray, times_s: np.ndarray) -> tuple[float, ...]:
    """The middles of a pulse's bands, if it has several that are alike."""
    steps_s = np.diff(times_s)
    if len(signal) < _LEAST_SAMPLES or np.ptp(steps_s) > 1e-3 * steps_s[0] or not signal.any():
        return ()
    return tuple(each / steps_s[0] for each in _middles(np.asarray(signal / abs(signal).max(), np.complex64).tobytes()))


@functools.lru_cache(8)  # a pulse comes with many frequencies and phases
def _middles(signal: bytes) -> tuple[float, ...]:
    """In cycles a sample."""
    samples = np.frombuffer(signal, np.complex64)
    size = scipy.fft.next_fast_len(min(_PADDING * len(samples), max(len(samples), 2**20)))
    profile, frequencies = (scipy.fft.fftshift(a) for a in (abs(scipy.fft.fft(samples, size)), scipy.fft.fftfreq(size)))
    profile /= profile.max()
    lobes = [
        rows for (rows,) in ndimage.find_objects(ndimage.label(profile > _VALLEY)[0]) if profile[rows].max() > _PEAK
    ]
    weights = [np.maximum(profile[rows] - _PEAK / 2, 0) for rows in lobes]
    widths = [each.sum() / each.max() for each in weights]
    if len(lobes) < 2 or max(widths) > _ALIKE * min(widths):
        return ()
    return tuple(float(np.average(frequencies[rows], weights=each)) for rows, each in zip(lobes, weights, strict=True))


def measured_bands(offsets_mm: np.ndarray, centres_mm: np.ndarray) -> Multiband:
    """Bands that nearly make one even stack with those of the other excitations, at `centres_mm`, make it exactly."""
    offsets_mm, places = np.sort(offsets_mm), np.arange(len(offsets_mm)) - (len(offsets_mm) - 1) / 2
    distance_mm = float(np.ptp(offsets_mm) / np.ptp(places))
    steps_mm = np.diff(np.sort(centres_mm))
    if (steps_mm > _SAME_MM).any():
        step_mm = np.ptp(centres_mm) / np.count_nonzero(steps_mm > _SAME_MM)
        whole_mm = round(distance_mm / step_mm) * step_mm
        distance_mm = whole_mm if abs(whole_mm - distance_mm) < _SAME_MM else distance_mm
    even_mm = offsets_mm.mean().round(2) + places * distance_mm
    found = even_mm if np.abs(even_mm - offsets_mm).max() < 4 * _SAME_MM else offsets_mm
    return Multiband(len(found), tuple(found.round(4).tolist()))
