"""Mixtures of water and fat, and how well each explains a voxel's echoes."""

import numpy as np

from nfsense_core.maps.combination import phasors
from nfsense_core.maps.echoes import fit_series

# Shifts from water in ppm, and amplitudes: the main peak alone, which moves with temperature; and the six
# peaks of Hamilton et al., NMR Biomed 24:784 (2011).
_SPECTRA = (
    *({ppm: 1.0} for ppm in (-3.37, -3.3, -3.43, -3.5)),
    {-3.8: 0.088, -3.4: 0.7, -2.6: 0.12, -1.95: 0.006, -0.5: 0.039, 0.6: 0.047},
)
SPECTRUM_DOUBT = [2 if len(peaks) == 1 else 1 for peaks in _SPECTRA]  # a single peak must fit that much better
FAT_FRACTIONS = np.linspace(0, 1, 21)
_FASTEST_DECAY = 500.0  # 1/s
_FASTEST_DECAY_OF_TWO = 120.0  # two echoes fit any decay, so only an unusual one can show fat
_BLOCK_VALUES = 2**18


def mixtures_at(times_s: np.ndarray, resonance_hz: float) -> np.ndarray:
    """The signal of each mixture, on resonance and without decay: (spectrum, fat fraction, echo)."""
    fat = [
        np.exp(2e-6j * np.pi * resonance_hz * np.outer(times_s, list(peaks))) @ list(peaks.values())
        for peaks in _SPECTRA
    ]
    return (1 + FAT_FRACTIONS[:, None] * (np.array(fat)[:, None] - 1)).astype(np.complex64)


def fit_mixtures(values: np.ndarray, times_s: np.ndarray, mixtures: np.ndarray) -> np.ndarray:
    """The field in Hz, and the squared residual, (2, mixture, voxel) of `values` (echo, voxel).

    `mixtures` is (mixture, echo).
    """
    fitted = np.empty((2, len(mixtures), values.shape[1]), np.float32)
    step = 1 + _BLOCK_VALUES // mixtures.size
    for start in range(0, values.shape[1], step):
        block = values[:, None, start : start + step]
        water = (block * phasors(mixtures.T[..., None]).conj()).reshape(len(values), -1)
        b0_hz, in_phase = fit_series(water, times_s)
        in_size = _decay_residual(abs(water), np.repeat(abs(mixtures.T), block.shape[2], axis=1), times_s)
        fitted[..., start : start + step] = np.reshape([b0_hz, in_phase + in_size], (2, len(mixtures), -1))
    return fitted


def _decay_residual(sizes: np.ndarray, beats: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """What is left of `sizes` (echo, voxel), squared, once `beats` (echo, voxel) with a decay are fitted to them."""
    weights = np.square(sizes * beats, dtype=float) + 1e-30
    times = times_s[:, None] - times_s @ weights / weights.sum(axis=0)
    logs = np.log((sizes + 1e-15) / (beats + 1e-3))
    rate = -(weights * times * logs).sum(axis=0) / ((weights * times**2).sum(axis=0) + 1e-300)
    fastest = _FASTEST_DECAY if len(times_s) > 2 else _FASTEST_DECAY_OF_TWO
    model = beats * np.exp(-np.clip(rate, 0, fastest) * (times_s[:, None] - times_s[0]))
    model *= (model * sizes).sum(axis=0) / (np.square(model).sum(axis=0) + 1e-300)
    return np.square(sizes - model).sum(axis=0)
