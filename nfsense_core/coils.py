"""The receive coils: their noise and its whitening, dead channels, and compression to fewer virtual coils."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

log = logging.getLogger(__name__)

_DEAD_POWER = 1e-6  # of the median channel's
_ECHO_SAMPLES = 32
_NOISE_PEAK = 2.5  # noise alone stays below it, averaged over that many samples
_CLEAR_PEAK = 25.0
_LEAST_EIGENVALUE = 1e-6  # of the correlation matrix; below it, channels are copies of each other
_SUSPECT_EIGENVALUE = 1e-4  # copies that were rounded
_BEYOND_ROUNDING = 100


@dataclass(frozen=True, eq=False)
class Whitening:
    """`matrix @ samples` has uncorrelated channels of equal noise, and keeps the size of the stored numbers."""

    matrix: np.ndarray  # (channels kept, coils), complex64
    noise_density: float | None  # a whitened sample's variance times its dwell time in s; None where unknown
    dead: tuple[int, ...] = ()  # coils that it drops

    @classmethod
    def of(cls, covariance: np.ndarray) -> "Whitening":
        """From a covariance (coils, coils) that has been multiplied by the dwell time in s."""
        power = covariance.diagonal().real
        alive = active_channels_of(power)
        deviation = np.sqrt(power[alive])
        values, vectors = np.linalg.eigh(covariance[np.ix_(alive, alive)] / np.outer(deviation, deviation))
        kept = values > _LEAST_EIGENVALUE
        rows = (vectors[:, kept] / np.sqrt(values[kept])).conj().T / deviation
        if kept.all():
            rows = vectors @ rows  # the symmetric root leaves each channel recognisable
        else:
            log.warning(
                "The noise scans of %d channels are copies or sums of only %d, so only that many are used.",
                *(len(kept), kept.sum()),
            )
        density = float(np.exp(np.log(power[alive]).mean()))
        matrix = np.zeros((len(rows), len(power)), np.complex64)
        matrix[:, alive] = rows * np.sqrt(density)
        return cls(matrix, density, tuple(np.flatnonzero(~alive).tolist()))

    @classmethod
    def none(cls, alive: np.ndarray) -> "Whitening":
        """Without a noise scan: only drop the coils that are not `alive` (coils,)."""
        return cls(np.eye(len(alive), dtype=np.complex64)[alive], None, tuple(np.flatnonzero(~alive).tolist()))


def believed(covariance: np.ndarray | None, active: np.ndarray, data: Iterable[np.ndarray]) -> np.ndarray | None:
    """`covariance` (coils, coils), or None with a warning if it has fewer independent channels than the data do.

    `live` (coils,) are the channels with signal. `data` gives blocks (coils, samples), and is read only in doubt.
    """
    if covariance is None or not active.any():
        return covariance
    noise = covariance[np.ix_(active, active)]
    power = noise.diagonal().real
    deviation = np.sqrt(np.where(power > 0, power, power.max() or 1))
    values, vectors = np.linalg.eigh(noise / np.outer(deviation, deviation))
    silent = values < _SUSPECT_EIGENVALUE
    if not silent.any():
        return covariance
    rotation = vectors.conj().T / deviation
    signal = sum(
        (np.square(abs(rotation @ block[active]), dtype=float).sum(axis=1) for block in data), np.zeros(len(values))
    )
    if (signal <= _BEYOND_ROUNDING * np.maximum(values, 1e-10) * signal.mean())[silent].all():
        return covariance
    log.warning(
        "The noise scans of %d channels are copies or sums of only %d, but the data are not. They were ignored.",
        *(len(values), np.count_nonzero(~silent)),
    )
    return None


def active_channels_of(power: np.ndarray) -> np.ndarray:
    """Which channels (coils,) receive anything, given the mean squared magnitude of each."""
    positive = np.isfinite(power) & (power > 0)
    if not positive.any():
        return positive
    return positive & (power > _DEAD_POWER * np.median(power[positive]))


def echoless_channels(power: np.ndarray) -> np.ndarray:
    """Which channels (coils,) stay flat where most have a clear echo. `power` is |data|²: (samples, coils)."""
    ordered = np.sort(power[:: 1 + len(power) // 1024].T.astype(power.dtype, "C"))  # quicker than np.median
    floor = ordered[:, ordered.shape[1] // 2] / np.log(2)  # the mean, if there is only noise
    if len(power) < 8 * _ECHO_SAMPLES or not floor.any():
        return np.zeros(power.shape[1], bool)
    floor = np.where(floor > 0, floor, np.inf)
    echo = np.argpartition(power @ (1 / floor), -_ECHO_SAMPLES)[-_ECHO_SAMPLES:]
    peak = power[echo].mean(axis=0) / floor
    return np.isfinite(floor) & (peak < _NOISE_PEAK) & (np.median(peak) > _CLEAR_PEAK)


def compression_matrix(sensitivities: np.ndarray, count: int | None, energy: float | None) -> np.ndarray:
    """Orthonormal rows (virtual coils, coils), which leave white noise white.

    They are the principal components of `sensitivities` (coils, voxels), so one matrix serves a whole time series.
    As few are kept as hold the share `energy`, and `count` at most.
    """
    parts = (part.astype(np.complex128) for part in np.array_split(sensitivities, 1 + sensitivities.size // 2**20, 1))
    values, vectors = np.linalg.eigh(sum(part @ part.conj().T for part in parts))
    values, vectors = values[::-1].clip(0), vectors[:, ::-1]
    kept = min(count or len(values), len(values))
    if energy is not None:
        kept = min(kept, int(np.searchsorted(np.cumsum(values), energy * values.sum())) + 1)
    return vectors[:, :kept].conj().T.astype(np.complex64)
