"""Decay during the readout, exp(−R2*·(t − t_c)), in the form that every engine takes.

Engines compute exp(−R2*·(t − t_0)) from the first sample on. That never exceeds 1, so it fits wherever a phasor does.
The rest is one gain for each voxel, which goes into its sensitivities.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nfsense_core.errors import InputError, checked_array
from nfsense_core.fields.basis import LINEAR

_SAME_PASS_RAD = 0.3  # RMS over the voxels: a fifth of a step in k-space, and far above a camera's noise
_MOST_GROWTH = 25.0  # of the exponent, back to the first sample; a normal operation squares it in float32
_MOST_EXPONENT = 40.0  # nothing is left by then, and numbers near underflow are slow to compute with
_RMS_TIMES, _RMS_RATES = 256, 256


@dataclass(frozen=True, eq=False)
class Decay:
    r2star: np.ndarray  # (voxels,), 1/s, float64
    start_s: float  # t_0
    echo_s: float  # t_c

    @classmethod
    def checked(cls, r2star: ArrayLike, times: np.ndarray, terms: np.ndarray, positions: np.ndarray) -> "Decay":
        """The other arrays are those of a `Problem`."""
        rates = checked_array("r2star", r2star, np.float64, (len(positions),))
        if rates.min() < 0:
            raise InputError(f"r2star goes down to {rates.min():.3g}; give rates of decay in 1/s, clipped at 0.")
        decay = cls(rates, float(times.min()), echo_time_s(times, terms, positions))
        if not rates.max() * decay.lead_s <= _MOST_GROWTH:
            raise InputError(
                f"With an R2* of {rates.max():.3g}/s, nothing is left of the signal at the centre of k-space, "
                f"{decay.lead_s:.3g} s into the readout. Give times in s and R2* in 1/s, or leave r2star out."
            )
        return decay

    @property
    def lead_s(self) -> float:
        return self.echo_s - self.start_s

    @property
    def gains(self) -> np.ndarray:
        """(voxels,): the signal at the first sample, over that at the echo time."""
        return np.exp(self.r2star * self.lead_s)

    def elapsed_s(self, times: np.ndarray) -> np.ndarray:
        """(samples,) of all shots in turn."""
        return times.ravel() - self.start_s

    def rms(self, times: np.ndarray) -> np.ndarray:
        """(voxels,): of each one's signal over the samples, where it is 1 at the echo time."""
        elapsed_s = np.quantile(self.elapsed_s(times), (np.arange(_RMS_TIMES) + 0.5) / _RMS_TIMES)
        rates = np.linspace(0, self.r2star.max(), _RMS_RATES)
        logarithms = np.log(np.square(remaining(elapsed_s, rates), dtype=float).mean(axis=0)) / 2
        return self.gains * np.exp(np.interp(self.r2star, rates, logarithms))

    def of_voxels(self, voxels: np.ndarray) -> "Decay":
        return replace(self, r2star=self.r2star[voxels])


def remaining(elapsed_s: np.ndarray, r2star: np.ndarray) -> np.ndarray:
    """(samples, voxels), float32: what is left of each voxel's signal."""
    exponents = np.outer(-elapsed_s.astype(np.float32), r2star.astype(np.float32))
    return np.exp(np.maximum(exponents, -_MOST_EXPONENT, out=exponents), out=exponents)


def echo_time_s(times: np.ndarray, terms: np.ndarray, positions: np.ndarray) -> float:
    """When the trajectory passes nearest to the centre of k-space. Of passes that come about as near, the first counts.

    All shots share it, as they share the origin of time: a shot that stays far from the centre has decayed no less.
    """
    offsets, k = positions - positions.mean(axis=0), terms[..., LINEAR]
    # As the spread of phase over the voxels, so that k through a single slice does not count.
    spread = np.sqrt(np.einsum("sna,sna->sn", k @ (offsets.T @ offsets / len(offsets)), k).clip(0))
    near = spread <= spread.min() + _SAME_PASS_RAD
    shot, first = np.unravel_index(np.where(near, times, np.inf).argmin(), times.shape)
    passes = np.cumsum(~near[shot])
    return float(times[shot, np.where(near[shot] & (passes == passes[first]), spread[shot], np.inf).argmin()])
