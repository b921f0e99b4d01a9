"""K and R in a form whose product float32 can sum to 1e-6 rad, though the phase makes thousands of turns.

Each factor is split into a coarse part, on a grid of a power of two, and the fine rest. The grid is so wide that the
coarse parts' products, and every sum of them, are exact in float32; whole turns then drop out with no error. Only the
products with a fine part round, and they are some thousand times smaller than the phase.
"""

import numpy as np

from nfsense_core.encoding.problem import Problem
from nfsense_core.errors import InputError

_EXACT_STEPS = 2**23  # half of the integers that float32 holds, since rounding to the grid may enlarge a factor
_MOST_CYCLES = 1e6  # where the error passes 1e-4 rad
_UNIFORM_TERM = 1  # k0's column of K, whose function is 1 everywhere


def split_factors(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Temporal (shots · samples, terms, 2) and spatial (voxels, terms, 2) factors of the phase in turns, float32.

    The last axis holds the coarse and the fine part. With decay there is one more term, whose product is its exponent.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        temporal, spatial = _centred(*problem.phase_factors())
        most_cycles = _peaks(temporal) * _peaks(spatial)
    if not most_cycles.sum() < _MOST_CYCLES:
        raise InputError(
            f"The phase differs by {2 * np.pi * most_cycles.sum():.1e} rad between voxels, which it does in no scan; "
            "check the units of times, terms, positions and B0."
        )
    step = 2 ** np.ceil(np.log2(max(most_cycles.sum(), 1) / _EXACT_STEPS) / 2)
    # Both factors of a term get the same peak, so that one grid suits them all.
    peaks = np.sqrt(most_cycles)
    temporal, spatial = _split(temporal, peaks, step), _split(spatial, peaks, step)
    if decay := problem.decay:
        return _appended(temporal, decay.elapsed_s(problem.times)), _appended(spatial, decay.r2star)
    return temporal, spatial


def _appended(factors: np.ndarray, term: np.ndarray) -> np.ndarray:
    longer = np.pad(factors, ((0, 0), (0, 1), (0, 0)))
    longer[:, -1, 0] = term
    return longer


def _centred(temporal: np.ndarray, spatial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same phase in turns. What all voxels have in common goes into k0, where whole turns drop out in float64."""
    temporal = temporal / (2 * np.pi)
    centre = (spatial.max(axis=0) + spatial.min(axis=0)) / 2
    common = temporal @ centre
    temporal[:, _UNIFORM_TERM] = common - np.rint(common)
    centre[_UNIFORM_TERM] = 0
    return temporal, spatial - centre


def _peaks(factors: np.ndarray) -> np.ndarray:
    return np.abs(factors).max(axis=0)


def _split(factors: np.ndarray, peaks: np.ndarray, step: float) -> np.ndarray:
    scaled = factors / np.where(peaks > 0, _peaks(factors), 1) * peaks
    coarse = np.rint(scaled / step) * step
    return np.ascontiguousarray(np.stack([coarse, scaled - coarse], axis=-1), np.float32)
