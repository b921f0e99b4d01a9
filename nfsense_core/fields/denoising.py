"""Frees measured field terms of the camera's white noise.

In a wavelet basis the field has few large coefficients, wherever it is smooth and wherever it has a corner, and the
noise spreads evenly over all. So the finest coefficients show the noise, and those that do not stand out from it go.
Whatever does stand out stays whole: corners, blips, jumps and the ends of a recording.
"""

from __future__ import annotations  # or help() spells out ArrayLike

from dataclasses import dataclass

import numpy as np
import pywt
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from nfsense_core.errors import InputError, checked_array
from nfsense_core.fields.basis import LINEAR, TERM_COUNTS

LEAST_SAMPLES = 128
_WAVELETS = ("sym10", "sym4")  # for smooth terms and for those with corners; each term takes the one that suits it
_ENDS = "antireflect"
_BLOCK = 128  # coefficients from which one noise level is taken
_MEDIAN_DEVIATION = 0.6745  # of a unit Gaussian
_WHITE = (0.5, 1.6)  # the second finest coefficients over the finest. A field's are many times larger
_ROUNDING = 2.0**-23  # of a term's size; float32 is no camera
_LARGEST_NOISE_RAD_M = 5.0  # in the first-order terms. More is a scattered trajectory, and not noise
# A coefficient stays if it exceeds the noise so many times by itself, or in the RMS with its neighbours.
_ALONE, _TOGETHER, _NEIGHBOURS = 4.5, 1.9, 7
_CROWDED = 0.1
_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class Denoised:
    terms: np.ndarray  # as given
    noise: np.ndarray  # (terms,), rad/mⁿ: the RMS noise that was found in each, or 0


def denoise_terms(terms: ArrayLike) -> np.ndarray:
    """Field terms without a field camera's white noise. Give them on the camera's own, evenly spaced clock.

    The smoothing is chosen from the data, for each term and along each shot. Terms without noise, and shots of fewer
    than 128 samples, come back as they are.

    Args:
        terms: (shots, samples, 4 | 9 | 16 | 20), rad/mⁿ.

    Returns:
        The same shape, in float64.

    Raises:
        InputError: for a wrong shape, or a value that is not finite.
    """
    checked = checked_array("terms", terms, np.float64, ("shots", "samples", "terms"))
    if checked.shape[-1] not in TERM_COUNTS:
        raise InputError(f"terms has {checked.shape[-1]} columns; give 4, 9, 16 or 20, with zeros for those absent.")
    return denoised(checked).terms


def denoised(terms: np.ndarray) -> Denoised:
    """`terms` is (shots, samples, terms), finite and float64."""
    shots, samples, count = terms.shape
    result, variances = terms.copy(), np.zeros((shots, count))
    step = max(1, _VALUES_AT_ONCE // (samples * count))
    for first in range(0, shots if samples >= LEAST_SAMPLES else 0, step):
        series = np.ascontiguousarray(terms[first : first + step].transpose(0, 2, 1))
        levels = _noise_levels(series)
        if (is_noisy := levels.any(axis=-1)).any():
            series[is_noisy] -= _noise(series[is_noisy], levels[is_noisy])
            result[first : first + step] = series.transpose(0, 2, 1)
            variances[first : first + step] = np.mean(levels**2, axis=-1)
    return Denoised(result, np.sqrt(variances.mean(axis=0)))


def _noise_levels(series: np.ndarray) -> np.ndarray:
    """The noise (shots, terms, blocks) along `series` (shots, terms, samples); 0 for one that has none."""
    # The short wavelet is blind to corners, and the long one to a quick spiral.
    found = [pywt.wavedec(series, wavelet, _ENDS, level=2)[:0:-1] for wavelet in _WAVELETS]
    blocks = max(1, series.shape[-1] // (2 * _BLOCK))
    levels = np.min([_deviations(finest, blocks) for finest, _ in found], axis=0)
    finest, second = np.min([[_deviations(details, 1)[..., 0] for details in pair] for pair in found], axis=0)
    is_white = (_WHITE[0] * finest < second) & (second < _WHITE[1] * finest)
    is_noisy = is_white & (finest > _ROUNDING * np.abs(series).max(axis=-1))
    is_recording = (finest[:, LINEAR] < _LARGEST_NOISE_RAD_M).all(axis=1, keepdims=True)
    return levels * (is_noisy & is_recording)[..., None]


def _deviations(details: np.ndarray, blocks: int) -> np.ndarray:
    """(..., blocks), by the median, which corners and jumps do not move."""
    length = details.shape[-1] // blocks
    sizes = np.abs(details[..., : blocks * length], dtype=np.float32).reshape(*details.shape[:-1], blocks, length)
    return np.partition(sizes, length // 2, axis=-1)[..., length // 2] / _MEDIAN_DEVIATION


def _noise(series: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The part of `series` (rows, samples) that does not stand out from its noise `levels` (rows, blocks)."""
    # A median over neighbours steadies the levels, and keeps the step where a probe fails.
    levels = ndimage.median_filter(levels, (1, 5), mode="mirror")
    noise, least_risk = np.zeros_like(series), np.full(len(series), np.inf)
    depth = max(1, int(np.log2(series.shape[1] / 24)))
    for wavelet in _WAVELETS:
        coarse, *details = _decomposed(series, wavelet, depth)
        risk = np.zeros(len(series))
        for detail in details:
            level = np.maximum(levels[:, np.arange(detail.shape[1]) * levels.shape[1] // detail.shape[1]], 1e-30)
            band, band_risk = _band_noise(detail / level)
            detail[:], risk = band * level, risk + band_risk
        better, least_risk = risk < least_risk, np.minimum(risk, least_risk)
        parts = [0 * coarse[better], *(detail[better] for detail in details)]
        if better.any():
            noise[better] = pywt.waverec(parts, wavelet, _ENDS)[:, : series.shape[1]]
    return noise


def _band_noise(band: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The noise in coefficients (rows, count) of unit noise, and the squared error (rows,) that removing it leaves.

    An EPI's corners are many, but they repeat, so a crowded band is also tried as a spectrum.
    """
    noise, risk = _without_field(band)
    crowded = np.flatnonzero(risk > _CROWDED * band.shape[1])
    if len(crowded):
        spectrum, other_risk = _without_field(fft.dct(band[crowded], norm="ortho"))
        better = other_risk < risk[crowded]
        noise[crowded[better]], risk[crowded[better]] = fft.idct(spectrum, norm="ortho")[better], other_risk[better]
    return noise, risk


def _without_field(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    power = np.square(np.clip(coefficients, -1e3, 1e3), dtype=np.float32)
    # A large coefficient must not carry its neighbours, or a corner would keep the noise around it.
    together = ndimage.uniform_filter1d(np.minimum(power, _ALONE**2 / 2), _NEIGHBOURS, mode="mirror")
    is_field = (power > _ALONE**2) | (together > _TOGETHER**2)
    return np.where(is_field, 0, coefficients), np.where(is_field, 1, power - 1).sum(axis=1)  # Mallows' estimate


def _decomposed(series: np.ndarray, wavelet: str, depth: int) -> list[np.ndarray]:
    """As `pywt.wavedec`, which warns of ends that reach far in."""
    details = []
    for _ in range(depth):
        series, detail = pywt.dwt(series, wavelet, _ENDS)
        details.append(detail)
    return [series, *reversed(details)]
