"""The phase as a part that is linear on the voxels' lattice, which an FFT takes, and a remainder."""

from dataclasses import dataclass

import numpy as np

from nfsense_core.encoding.coordinates import Coordinates
from nfsense_core.encoding.decay import Decay
from nfsense_core.encoding.phase import largest, mixed, phasors, principal

_NEGLIGIBLE = 1e-3  # turns, as a share of the tolerance
_TRIED_SAMPLES = 200
_MOST_OVERSAMPLING = 4  # of a Cartesian axis, over the mask
_OFF_LINE_STEPS, _OFF_LINE_CYCLES = (
    0.2,
    0.35,
)  # how far a sample may lie from its line, and the phase that this may make


@dataclass(frozen=True, eq=False)
class Split:
    """In turns: `k @ (indices − extents // 2).T + temporal @ spatial.T + sample_offset[:, None] + voxel_offset`."""

    indices: np.ndarray  # (voxels, axes), from 0
    extents: np.ndarray  # (axes,)
    k: np.ndarray  # (samples, axes), turns a voxel
    periods: tuple[int, ...]  # of a Cartesian axis, whose k is a multiple of 1/period; 0 for any other
    temporal: np.ndarray  # (samples, columns), float32
    spatial: np.ndarray  # (voxels, columns), float32
    sample_offset: np.ndarray  # (samples,)
    voxel_offset: np.ndarray  # (voxels,)
    decay: Decay | None  # it belongs to the remainder
    elapsed_s: np.ndarray  # as in the coordinates

    @classmethod
    def of(cls, coordinates: Coordinates, periods: tuple[int, ...], tolerance: float) -> "Split":
        """What a voxel lies beside the lattice, and a sample beside its Cartesian line, goes into the remainder."""
        indices = lattice_indices(coordinates)
        extents, middle = indices.max(axis=0) + 1, indices.mean(axis=0)
        centred = indices - middle
        slopes = np.linalg.pinv(centred.T @ centred, hermitian=True) @ (centred.T @ coordinates.spatial)
        k, voxel_offset = mixed(coordinates.temporal, slopes.T), coordinates.voxel_offset
        temporal, spatial = [*coordinates.temporal.T], [*(coordinates.spatial.T - slopes.T @ centred.T)]
        for axis in np.flatnonzero(periods):
            steps = coordinates.temporal[:, axis] * (coordinates.pitches[axis] * periods[axis])
            lines = np.rint(steps - _common_fraction(steps)) / periods[axis]
            beside = k[:, axis] - lines
            temporal.append(beside - beside.mean())
            spatial.append(centred[:, axis])
            k[:, axis], voxel_offset = lines, voxel_offset + beside.mean() * centred[:, axis]
        in_time, in_space = principal(np.array(temporal).T, np.array(spatial).T)
        sizes = largest(in_time) * largest(in_space)
        kept = np.argsort(-sizes, kind="stable")[: max(1, np.count_nonzero(sizes > _NEGLIGIBLE * tolerance))]
        in_time, in_space = (np.ascontiguousarray(part[:, kept], np.float32) for part in (in_time, in_space))
        sample_offset = coordinates.sample_offset + k @ (extents // 2 - middle)
        remainder = in_time, in_space, sample_offset, voxel_offset, coordinates.decay, coordinates.elapsed_s
        return cls(indices.astype(np.int32), extents, k, periods, *remainder)


def lattice_extents(coordinates: Coordinates) -> np.ndarray:
    """(axes,), as floats: voxels that lie on no lattice may span any number of its steps."""
    return np.array(
        [np.ptp(coordinates.spatial[:, axis]) / coordinates.pitches[axis] + 1 for axis in range(coordinates.axes)]
    )


def lattice_indices(coordinates: Coordinates) -> np.ndarray:
    """(voxels, axes), whole numbers from 0."""
    along = coordinates.spatial[:, : coordinates.axes]
    steps = np.rint((along - along[len(along) // 2]) / coordinates.pitches[: coordinates.axes], order="F")
    return (steps - steps.min(axis=0)).astype(np.int64)


def cartesian_periods(coordinates: Coordinates) -> tuple[int, ...]:
    """For each axis, the least number of lines in the voxels' k-space on which all samples nearly lie, or 0."""
    rows = np.random.default_rng(0).integers(coordinates.samples, size=_TRIED_SAMPLES)
    found = []
    for axis, extent in enumerate(lattice_extents(coordinates)):
        periods = np.arange(1, _MOST_OVERSAMPLING * extent + 1)
        steps = np.outer(periods, coordinates.temporal[rows, axis] * coordinates.pitches[axis])
        steps -= _common_fraction(steps)[:, None]
        off_steps = np.abs(steps - np.rint(steps)).max(axis=1)
        off_cycles = off_steps / periods * extent / 2
        fits = (off_steps < _OFF_LINE_STEPS) & (off_cycles < _OFF_LINE_CYCLES)
        best = fits & (off_cycles < 2 * off_cycles[fits].min(initial=1) + 1e-4)
        found.append(int(periods[best.argmax()]) if best.any() else 0)
    return tuple(found)


def _common_fraction(steps: np.ndarray) -> np.ndarray:
    return np.angle(phasors(steps).mean(axis=-1)) / (2 * np.pi)
