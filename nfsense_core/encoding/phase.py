"""The phase as a short sum of products, in the form that the kernels compute best."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfsense_core.encoding.problem import Problem
from nfsense_core.errors import InputError

_NEGLIGIBLE_CYCLES = 2e-8
_FLOAT32_CYCLES = 8.0  # float32 resolves a sum of this size to 3e-6 rad
_MOST_CYCLES = 1e8  # the kernels' range reduction holds up to 2^27


class Factors(NamedTuple):
    """One side of the phase, with its columns split by the precision that they need."""

    wide: np.ndarray  # (rows, large terms), float64
    narrow: np.ndarray  # (rows, small terms), float32


@dataclass(frozen=True, eq=False)
class Phase:
    """In turns: `temporal @ spatial.T + sample_offset[:, None] + voxel_offset`.

    Both factors are centred, and have no more columns than the phase has rank: a flat slice needs 10 for B0 and the 16
    harmonics. The largest columns come first.
    """

    temporal: np.ndarray  # (shots · samples, rank), float64
    spatial: np.ndarray  # (voxels, rank), float64
    sample_offset: np.ndarray  # (shots · samples,)
    voxel_offset: np.ndarray  # (voxels,)
    sizes: np.ndarray  # (rank,): the most turns that each column adds

    @classmethod
    def of(cls, problem: Problem) -> "Phase":
        temporal, spatial, sample_offset, voxel_offset = centred_factors(problem)
        temporal, spatial = principal(temporal, spatial)
        sizes = largest(temporal) * largest(spatial)
        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > _NEGLIGIBLE_CYCLES)]
        return cls(temporal[:, order], spatial[:, order], sample_offset, voxel_offset, sizes[order])

    def split(self, factor: np.ndarray) -> Factors:
        """Rows of `temporal` or `spatial`, by precision."""
        wide = np.count_nonzero(np.cumsum(self.sizes[::-1]) > _FLOAT32_CYCLES)
        return Factors(np.ascontiguousarray(factor[:, :wide]), np.ascontiguousarray(factor[:, wide:], np.float32))


def centred_factors(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`Phase`'s two factors and two offsets, with a column for B0 and then one for each term."""
    with np.errstate(over="ignore", invalid="ignore"):
        temporal, spatial = problem.phase_factors()
        temporal /= 2 * np.pi
        _check_range(temporal, spatial)
    centre, middle = spatial.mean(axis=0), temporal.mean(axis=0)
    spatial -= centre
    sample_offset, voxel_offset = temporal @ centre, spatial @ middle
    temporal -= middle
    return temporal, spatial, sample_offset, voxel_offset


def phasors(cycles: np.ndarray) -> np.ndarray:
    """exp(2πi · turns) as complex64, with whole turns removed in float64."""
    angle = ((cycles - np.rint(cycles)) * (2 * np.pi)).astype(np.float32)
    result = np.empty(angle.shape, np.complex64)
    np.cos(angle, out=result.real)
    np.sin(angle, out=result.imag)
    return result


def largest(columns: np.ndarray) -> np.ndarray:
    return np.maximum(columns.max(axis=0), -columns.min(axis=0))


def mixed(columns: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`columns @ matrix`, stored by column."""
    return (matrix.T @ columns.T).T


def _check_range(temporal: np.ndarray, spatial: np.ndarray) -> None:
    cycles = largest(temporal) @ largest(spatial)
    if not cycles < _MOST_CYCLES / 8:
        raise InputError(
            f"The phase reaches {2 * np.pi * cycles:.1e} rad, which no scan does; give times in s from the excitation, "
            "terms in rad/mⁿ, positions in m and B0 in Hz."
        )


def principal(temporal: np.ndarray, spatial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same product from orthogonal columns. Only rotations and scalings are applied, so nothing is lost."""
    scale = largest(spatial)
    scale[scale == 0] = 1
    spatial = spatial / scale
    rotation = np.linalg.eigh(spatial.T @ spatial)[1]
    temporal, spatial = mixed(temporal, scale[:, None] * rotation), mixed(spatial, rotation)
    scale = np.sqrt(np.einsum("vp,vp->p", spatial, spatial) / len(spatial))
    temporal *= scale
    spatial /= np.where(scale > 0, scale, 1)
    rotation = np.linalg.eigh(temporal.T @ temporal)[1]
    return mixed(temporal, rotation), mixed(spatial, rotation)
