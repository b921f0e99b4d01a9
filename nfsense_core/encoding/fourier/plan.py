"""All that a Fourier operator needs, as plain arrays, whichever device will hold them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nfsense_core.encoding import _native
from nfsense_core.encoding.fourier.factors import Factors
from nfsense_core.encoding.fourier.kernel import Axis, CartesianAxis
from nfsense_core.encoding.phase import phasors

_VOXELS_AT_ONCE = 2**16
_PROBED_VOXELS = 4000


@dataclass(frozen=True, eq=False)
class Plan:
    """Voxels and samples are sorted by their place on the grid. A batch is a few factors for one group of coils."""

    shape: tuple[int, ...]  # of the grid; three axes
    widths: tuple[int, ...]
    occupied: tuple[slice, ...]  # by voxels
    voxel_order: np.ndarray  # (voxels,): which of the problem's each is
    sample_order: np.ndarray  # (samples,)
    points: np.ndarray  # (voxels,), int32: flat indices into the grid
    firsts: np.ndarray  # (samples, 3), int32
    weights: np.ndarray  # (samples, all widths), float32
    coils: np.ndarray  # (groups · coils of a group, the problem's coils): the virtual ones, as orthonormal rows
    sensitivities: np.ndarray  # (groups, voxels, coils of a group)
    spatial: np.ndarray  # (batches, voxels, factors of a batch)
    temporal: np.ndarray  # (batches, samples, factors of a batch)
    batches: tuple[int, ...]  # how many of them each group takes

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in vars(self).values() if isinstance(part, np.ndarray))


def entries(points: int, samples: int, widths: Sequence[int]) -> float:
    """Of one batch on a card, where a point of the FFT costs about as much as 16 taps."""
    return points + samples * math.prod(widths) / 16


class Coils:
    """Principal components, in groups."""

    def __init__(self, sensitivities: np.ndarray, voxels: np.ndarray | slice, rank: int) -> None:
        count = sensitivities.shape[1]
        self.size = min((4, 8, 2, 1), key=lambda size: -(-count // size) * -(-rank * size // _native.BATCH))
        voxels = np.arange(len(sensitivities))[voxels]
        probed = sensitivities[voxels[:: 1 + len(voxels) // _PROBED_VOXELS]].astype(np.complex128)
        probed /= np.maximum(np.linalg.norm(probed, axis=1, keepdims=True), 1e-300)
        components = np.linalg.eigh(probed.conj().T @ probed)[1][:, ::-1]
        self.rows = np.pad(components.conj().T, ((0, -count % self.size), (0, 0))).astype(np.complex64)
        self.likely_fractions = self.shares(probed @ self.rows.conj().T)

    def shares(self, virtual: np.ndarray) -> np.ndarray:
        """The largest share of a voxel's energy that each group has."""
        parts = virtual.view(virtual.real.dtype).reshape(len(virtual), -1, 2 * self.size)
        energies = np.einsum("vgc,vgc->vg", parts, parts, dtype=float)
        return (energies / np.maximum(energies.sum(axis=1, keepdims=True), 1e-300)).max(axis=0)


def make_plan(
    sensitivities: np.ndarray,
    voxels: np.ndarray | slice,
    chain: np.ndarray | slice,
    factors: Factors,
    axes: list[Axis],
    coils: Coils,
    error: float,
    isa: str,
    threads: int,
) -> Plan:
    """`voxels` and `chain` give the problem's voxels and samples in the split's order. Factors may leave `error`."""
    split, numbers = factors.split, grid_order(axes)
    laid = [CartesianAxis(1, 1) if number is None else axes[number] for number in numbers]
    shape = tuple(axis.size for axis in laid)
    no_indices, no_k = np.zeros(len(split.indices), np.int32), np.zeros(len(split.k))
    indices = [no_indices if number is None else split.indices[:, number] for number in numbers]
    points = np.ravel_multi_index([axis.points(along) for axis, along in zip(laid, indices, strict=True)], shape)
    voxel_order = np.argsort(points, kind="stable")
    taps = [
        axis.taps(no_k if number is None else split.k[:, number]) for axis, number in zip(laid, numbers, strict=True)
    ]
    firsts = np.array([first for first, _, _ in taps], np.int32)
    sample_order = np.argsort(np.ravel_multi_index(tuple(firsts), shape), kind="stable")

    scaling = phasors(split.voxel_offset)
    for axis, along in zip(laid, indices, strict=True):
        scaling *= axis.scaling().astype(np.float32)[along]
    own = np.arange(len(sensitivities))[voxels][voxel_order]
    virtual, shares = _virtual(sensitivities, own, scaling[voxel_order], coils)
    ranks, size = factors.ranks(shares, error), _native.BATCH // coils.size
    ranks[0] = max(ranks[0], 1)
    groups = np.flatnonzero(ranks).max() + 1
    temporal = factors.temporal(sample_order, ranks.max(), size, isa, threads)
    temporal *= phasors(split.sample_offset + sum(cycles for _, _, cycles in taps))[sample_order, None]
    return Plan(
        shape=shape,
        widths=tuple(axis.width for axis in laid),
        occupied=tuple(axis.occupied for axis in laid),
        voxel_order=own,
        sample_order=np.arange(len(no_k))[chain][sample_order],
        points=points[voxel_order].astype(np.int32),
        firsts=np.ascontiguousarray(firsts.T[sample_order]),
        weights=np.hstack([weights for _, weights, _ in taps])[sample_order],
        coils=coils.rows[: groups * coils.size],
        sensitivities=virtual[:groups],
        spatial=factors.spatial(voxel_order, ranks.max(), size, isa, threads),
        temporal=temporal,
        batches=tuple((-(-ranks[:groups] // size)).tolist()),
    )


def grid_order(axes: list[Axis]) -> list[int | None]:
    """Which of `axes` the grid's three are. Threads share out the first, and the kernels run along the last."""
    numbers = sorted(range(len(axes)), key=lambda number: (axes[number].size == 1, axes[number].width))
    long = [number for number in numbers if axes[number].size > 1]
    return [*long[:1], *numbers[len(long) :], *[None] * (3 - len(axes)), *long[1:]]


def _virtual(
    sensitivities: np.ndarray, order: np.ndarray, scaling: np.ndarray, coils: Coils
) -> tuple[np.ndarray, np.ndarray]:
    """The scaled sensitivities (groups, voxels, coils of a group), and each group's largest share."""
    virtual = np.empty((len(coils.rows) // coils.size, len(order), coils.size), np.complex64)
    shares = np.zeros(len(virtual))
    for first in range(0, len(order), _VOXELS_AT_ONCE):
        some = order[first : first + _VOXELS_AT_ONCE]
        values = sensitivities.take(some, 0) @ coils.rows.conj().T
        shares = np.maximum(shares, coils.shares(values))
        values *= scaling[first : first + len(some), None]
        virtual[:, first : first + len(some)] = values.reshape(len(some), -1, coils.size).swapaxes(0, 1)
    return virtual, shares
