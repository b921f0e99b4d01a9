"""NMR field probes: their phases, how noisy those are, and how long each can be trusted."""

from dataclasses import dataclass

import numpy as np

from nfsense_core.fields.basis import PROTON_HZ_PER_T, basis

_FADED = 1e-3  # of a probe's first magnitude
_LEAST_SNR = 3  # of one sample. A decaying signal first dips below it at about twice that, well before unwrapping slips
_NOISE_LAG = 4  # samples; a camera's filters correlate nearer ones
_NOISE_PAIRS = 2048
_MARGIN = 16  # samples before a fault that are given up with it
_STRAY_RAD = 1.0
_NONLINEARITY = 0.15  # the share of a step in phase that the gradient coil's higher orders may take
_LEAST_FROZEN = 8  # samples
_LEAST_WITNESSES = 6  # probes; with fewer, a linear field shows that one strays but not which


@dataclass(frozen=True, eq=False)
class Probes:
    positions_m: np.ndarray  # (probes, 3), scanner axes
    offsets_t: np.ndarray  # (probes,), each probe's static field offset
    gamma_hz_per_t: float = PROTON_HZ_PER_T

    def offset_phases(self, samples: int, step_s: float) -> np.ndarray:
        """What the offsets accrue from the first sample: (probes, samples), rad."""
        return np.outer(2 * np.pi * self.gamma_hz_per_t * step_s * self.offsets_t, np.arange(samples))


@dataclass(frozen=True, eq=False)
class ProbeRecord:
    step_s: float
    phases: np.ndarray  # (probes, samples), rad, unwrapped and without the offsets
    ends: np.ndarray  # (probes,), how many samples of each can be trusted
    snr: np.ndarray | None = None  # (probes, samples), where the signals are known


def record_of_signals(real: np.ndarray, imaginary: np.ndarray, step_s: float, probes: Probes) -> ProbeRecord:
    """From signals (probes, samples) of any scale. Their phases are referred to the first sample."""
    finite = np.isfinite(real) & np.isfinite(imaginary)
    if not finite.all():
        real, imaginary = np.where(finite, real, 0), np.where(finite, imaginary, 0)
    # NumPy's complex magnitude is safe from overflow, like hypot, and many times quicker.
    magnitudes, angles = np.abs(real + np.complex64(1j) * imaginary), np.arctan2(imaginary, real)
    floor = _FADED * np.median(magnitudes[:, :_MARGIN], axis=1)
    noise = np.maximum(_noise(magnitudes), np.maximum(1e-4 * floor, 1e-30))
    ends = _first(magnitudes <= np.maximum(floor, _LEAST_SNR * noise)[:, None])
    phases = _unwrapped(angles, probes.offset_phases(2, step_s)[:, 1:])
    return _checked(ProbeRecord(step_s, phases, ends, magnitudes / noise[:, None]), angles, probes)


def record_of_phases(phases: np.ndarray, step_s: float, probes: Probes) -> ProbeRecord:
    """From unwrapped, absolute phases (probes, samples) in rad."""
    finite = np.isfinite(phases)
    free = np.where(finite, phases, 0) - probes.offset_phases(phases.shape[1], step_s)
    return _checked(ProbeRecord(step_s, free, _first(~finite)), phases, probes)


def _first(flags: np.ndarray) -> np.ndarray:
    """The index of each row's first true flag, or else its length."""
    return np.where(flags.any(axis=1), flags.argmax(axis=1), flags.shape[1])


def _noise(magnitudes: np.ndarray) -> np.ndarray:
    """The standard deviation (probes,) of a signal's real part, from the roughness of its magnitude."""
    middle = np.arange(_NOISE_LAG, magnitudes.shape[1] - _NOISE_LAG, max(1, magnitudes.shape[1] // _NOISE_PAIRS))
    if not len(middle):
        return np.zeros(len(magnitudes))
    bends = magnitudes[:, middle - _NOISE_LAG] - 2 * magnitudes[:, middle] + magnitudes[:, middle + _NOISE_LAG]
    return np.median(np.abs(bends), axis=1) * 1.4826 / np.sqrt(6)


def _unwrapped(angles: np.ndarray, offset_steps: np.ndarray) -> np.ndarray:
    """From 0 on, and less `offset_steps` (probes, 1) for each sample.

    Gradients change slowly, so the steps are unwrapped too, and may exceed π at a distant probe.
    """
    steps = np.diff(angles)
    cycles = np.rint(np.diff(steps, prepend=offset_steps.astype(steps.dtype)) / (2 * np.pi)).cumsum(axis=1)
    phases = np.zeros(angles.shape)
    phases[:, 1:] = cycles
    phases *= -2 * np.pi
    phases[:, 1:] -= offset_steps
    phases.cumsum(axis=1, out=phases)
    phases += angles
    phases -= angles[:, :1]
    return phases


def _checked(record: ProbeRecord, stored: np.ndarray, probes: Probes) -> ProbeRecord:
    """End each probe where it parts from the others: a field is nearly linear, so they tell what it should read."""
    ends, samples = record.ends.copy(), stored.shape[1]
    linear = basis(probes.positions_m, 4)
    frozen_from = samples - _first(stored[:, ::-1] != stored[:, -1:])
    for probe in np.flatnonzero(frozen_from <= samples - _LEAST_FROZEN):
        start, others = frozen_from[probe], (ends == samples) & (frozen_from > samples - _LEAST_FROZEN)
        moved = record.phases[:, start:] - record.phases[:, start, None]
        expected = linear[probe] @ np.linalg.pinv(linear[others]) @ moved[others]
        if np.abs(expected - moved[probe]).max() > _STRAY_RAD:
            ends[probe] = min(ends[probe], start)
    steps, start = np.diff(record.phases), 0
    while (active := np.flatnonzero(ends > start + 1)).size >= _LEAST_WITNESSES:
        stop = ends[active].min() - 1
        if stray := _first_stray(steps[active, start:stop], linear[active]):
            start += stray[1]
            ends[active[stray[0]]] = start + 1
        else:
            start = stop
    ends[ends < samples] -= _MARGIN
    return ProbeRecord(record.step_s, record.phases, np.maximum(ends, 0), record.snr)


def _first_stray(steps: np.ndarray, linear: np.ndarray) -> tuple[int, int] | None:
    """The probe and the sample of the first of `steps` (probes, samples) that no linear field explains."""
    unexplained = np.eye(len(linear)) - linear @ np.linalg.pinv(linear)
    residuals = np.abs((unexplained / np.sqrt(np.maximum(unexplained.diagonal(), 1e-6))[:, None]) @ steps)
    suspects = np.flatnonzero(residuals.max(axis=0) > _STRAY_RAD)
    allowed = _STRAY_RAD + _NONLINEARITY * np.sort(np.abs(steps[:, suspects]), axis=0)[-3]
    strays = suspects[residuals[:, suspects].max(axis=0) > allowed]
    return (int(residuals[:, strays[0]].argmax()), int(strays[0])) if len(strays) else None
