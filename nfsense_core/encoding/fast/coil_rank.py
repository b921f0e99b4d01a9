"""Virtual coils for each tile. Sensitivities are smooth, so a small tile needs only a few of them.

From the root down, a tile takes the leading principal components of its voxels' sensitivities among its parent's coils.
What each step leaves out is orthogonal to what it keeps, so every voxel's error is known exactly.
Where rounding allows, the tile then expresses them as the first of its parent's coils, so only the others need mixing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfsense_core.encoding.fast.tiles import Tiling

_PROBED_TILES, _PROBED_VOXELS = 5, 48
_FITTED_VOXELS = 200  # of a tile give its components; all are checked
_MOST_COILS = 128  # the components of more would take longer to find than they save
_MOST_GAIN, _ROUNDING = 15.0, 2e-6  # of rounding errors in coils that are not orthogonal, and what those reach
_VALUES_AT_ONCE = 2**21


class LevelCoils(NamedTuple):
    counts: np.ndarray  # (tiles,)
    weights: np.ndarray  # each tile's (own voxels, count) in turn
    shared: np.ndarray  # (tiles,): the count, where they are the parent's first coils, and else 0
    mixers: np.ndarray  # each tile's (count, the parent's other coils) in turn


@dataclass(frozen=True, eq=False)
class Tier:
    """What the choice of coils needs to know about one level of the tree."""

    tiling: Tiling
    parents: np.ndarray  # (tiles,)
    own: np.ndarray  # the places of the voxels that are summed directly on this level, rising
    own_counts: np.ndarray  # (tiles,)
    nodes: int
    work: np.ndarray  # (tiles,): what each of a tile's coils costs, in the unit of a layout's work


def row_sizes(coils: int, lanes: int) -> np.ndarray:
    """The counts of coils that the kernels take, up to the first that holds `coils`."""
    sizes = np.r_[2 ** np.arange(int(np.log2(lanes)) - 1), np.arange(lanes // 2, coils + lanes // 2, lanes // 2)]
    return sizes[: np.searchsorted(sizes, coils) + 1]


def typical_count(sensitivities: np.ndarray, order: np.ndarray, tiling: Tiling, error: float, lanes: int) -> int:
    """How many coils the tiles of one size will need, judged by a few of them."""
    sizes = row_sizes(sensitivities.shape[1], lanes)
    if not 1 < sizes[-1] <= _MOST_COILS:
        return int(sizes[-1])
    tiles = ((np.arange(_PROBED_TILES) + 0.5) * len(tiling.starts) / _PROBED_TILES).astype(int)
    places = np.linspace(tiling.starts[tiles], tiling.ends[tiles] - 1, _PROBED_VOXELS, axis=1).astype(int)
    energies = np.linalg.svd(_unit_rows(sensitivities[order[places]]), compute_uv=False) ** 2
    ranks = (np.cumsum(energies[:, ::-1], axis=1) > _PROBED_VOXELS * (error / 3) ** 2).sum(axis=1)
    return int(sizes[np.searchsorted(sizes, np.median(ranks))])


def local_coils(
    sensitivities: np.ndarray, tiers: Sequence[Tier], error: float, lanes: int
) -> tuple[np.ndarray, list[LevelCoils]]:
    """The root's coils (count, coils) as orthonormal rows, and the coils of each level from the leaves up.

    `sensitivities` (voxels, coils) are in the order of the tiles, and are used up. Each keeps a relative `error`.
    """
    coils, sizes = sensitivities.shape[1], row_sizes(sensitivities.shape[1], lanes)
    scale = np.float32(np.abs(sensitivities[:: 1 + len(sensitivities) // 1000]).max() or 1)
    values = sensitivities if sizes[-1] == coils else np.pad(sensitivities, ((0, 0), (0, sizes[-1] - coils)))
    values /= scale
    room = error**2 * _energies(values).sum(axis=1)  # the upper levels may use all of it: their coils cost the most
    levels, counts, bases = [], sizes[-1:], list[np.ndarray]()
    for number, tier in reversed(list(enumerate(tiers))):
        above = counts[tier.parents]
        counts, mixers = above.copy(), dict[int, np.ndarray]()
        for count in np.unique(above[(above > 1) & (above <= _MOST_COILS)]).tolist():
            tiles = np.flatnonzero(above == count)
            longest = int((tier.tiling.ends - tier.tiling.starts)[tiles].max())
            for some in np.array_split(tiles, min(len(tiles), 1 + len(tiles) * longest * count // _VALUES_AT_ONCE)):
                mixers |= _compress(values[:, :count], tier, some, sizes[sizes < count], room)
        counts[list(mixers)] = [len(mixer) for mixer in mixers.values()]
        if number == len(tiers) - 1:  # its coils are mixed outside the tree, and not at all in a normal operation
            root = mixers.pop(0, np.eye(counts[0], dtype=np.complex64))[:, :coils]
            bases = [np.eye(counts[0], dtype=np.complex64)]
        bases = [bases[parent] for parent in tier.parents.tolist()]
        shared = _share_with_parents(mixers, bases, counts, above, min(_MOST_GAIN, error / _ROUNDING))
        flat = np.concatenate([values[0, :0], *(mixers[tile].ravel() for tile in sorted(mixers))])
        levels.append(LevelCoils(counts.astype(np.int64), _weights(values, tier, counts, bases) * scale, shared, flat))
    return root, levels[::-1]


def _share_with_parents(
    mixers: dict[int, np.ndarray], bases: list[np.ndarray], counts: np.ndarray, above: np.ndarray, most_gain: float
) -> np.ndarray:
    """Turns `mixers` between principal components into those between the coils that the tiles really compute.

    `bases` lead from the one to the other. They come in as those of each tile's parent, and leave as its own.
    """
    shared = counts.astype(np.int64)
    for count, parents in {(counts[tile], above[tile]) for tile in mixers}:
        tiles = np.flatnonzero((counts == count) & (above == parents))
        whole = np.array([mixers[tile] for tile in tiles.tolist()]) @ np.array([bases[tile] for tile in tiles])
        first = whole[..., :count].astype(complex)
        inverses = np.linalg.inv(first + 1e-12 * np.eye(count))
        is_sound = np.linalg.norm(inverses, axis=(1, 2)) < most_gain * count**0.5
        others, own = (inverses @ whole[..., count:]).astype(np.complex64), np.eye(count, dtype=np.complex64)
        shared[tiles[~is_sound]] = 0
        for tile, shares, each, rest in zip(tiles.tolist(), is_sound.tolist(), whole, others, strict=True):
            mixers[tile], bases[tile] = (rest, each[:, :count]) if shares else (each, own)
    return shared


def _weights(values: np.ndarray, tier: Tier, counts: np.ndarray, bases: list[np.ndarray]) -> np.ndarray:
    tiles = np.arange(len(counts)).repeat(tier.own_counts)
    weights, starts = np.empty(counts[tiles].sum(), np.complex64), np.cumsum(counts[tiles]) - counts[tiles]
    for count in np.unique(counts[tiles]).tolist():
        alike, voxels = np.flatnonzero(counts == count), np.flatnonzero(counts[tiles] == count)
        if count > _MOST_COILS:  # they were never mixed, so their basis is the identity
            weights[starts[voxels, None] + np.arange(count)] = values[tier.own[voxels], :count]
            continue
        stack = np.array([bases[tile] for tile in alike.tolist()])
        for some in np.array_split(voxels, 1 + len(voxels) * count**2 // _VALUES_AT_ONCE):
            found = np.einsum("vc,vcd->vd", values[tier.own[some], :count], stack[np.searchsorted(alike, tiles[some])])
            weights[starts[some, None] + np.arange(count)] = found
    return weights


def _compress(
    values: np.ndarray, tier: Tier, tiles: np.ndarray, sizes: np.ndarray, room: np.ndarray
) -> dict[int, np.ndarray]:
    """The mixers of those `tiles` that gain by one of the `sizes`. It updates their `values` and `room`."""
    starts, ends, count = tier.tiling.starts[tiles], tier.tiling.ends[tiles], values.shape[1]
    places = np.minimum(starts[:, None] + np.arange((ends - starts).max()), ends[:, None] - 1)  # the last one repeats
    block = values[places]
    fitted = _unit_rows(block[:, :: 1 + block.shape[1] // _FITTED_VOXELS]).astype(np.complex128)
    components = np.linalg.eigh(fitted.conj().mT @ fitted)[1][..., ::-1].astype(np.complex64)
    block = block @ components
    left_out = _energies(block) @ (np.arange(count)[:, None] >= sizes).astype(np.float32)  # (tiles, voxels, sizes)
    gains = (count - sizes) * tier.work[tiles, None] - 2 * tier.nodes * count * sizes
    gains[~(left_out <= room[places, None]).all(axis=1)] = 0
    mixers: dict[int, np.ndarray] = {}
    for index, size in enumerate(sizes.tolist()):
        chosen = np.flatnonzero((gains.argmax(axis=1) == index) & (gains[:, index] > 0))
        values[places[chosen], :size] = block[chosen, :, :size]
        room[places[chosen]] -= left_out[chosen, :, index]
        mixers |= dict(zip(tiles[chosen].tolist(), components[chosen, :, :size].conj().mT, strict=True))
    return mixers


def _energies(values: np.ndarray) -> np.ndarray:
    return np.square(values.real) + np.square(values.imag)


def _unit_rows(values: np.ndarray) -> np.ndarray:
    """So that a faint voxel counts as much as a bright one."""
    values = values / np.maximum(np.abs(values).max(), np.float32(1e-30))
    return values / np.sqrt(np.maximum(_energies(values).sum(axis=-1, keepdims=True), np.float32(1e-30)))
