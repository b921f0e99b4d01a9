"""Virtual coils for each tile. Sensitivities are smooth, so a small tile needs only a few of them.

From the root down, a tile takes the leading principal components of its voxels' sensitivities among its parent's coils.
What each step leaves out is orthogonal to what it keeps, so every voxel's error is known exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfsense_core.encoding.fast.tiles import Tiling

# How much of the squared error may be spent down to each level, from the leaves up. The lowest have the most work.
_SPENT = (1.0, 0.8, 0.4, 0.15, 0.05)
_PROBED_TILES, _PROBED_VOXELS = 5, 48
_FITTED_VOXELS = 200  # of a tile give its components; all are checked
_MOST_COILS = 128  # the components of more would take longer to find than they save
_VALUES_AT_ONCE = 2**21


class LevelCoils(NamedTuple):
    counts: np.ndarray  # (tiles,)
    weights: np.ndarray  # each tile's (own voxels, count) in turn
    mixers: np.ndarray  # (count, the parent's count) in turn, of each tile that has fewer coils than its parent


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
    allowed, spent = error**2 * _energies(values).sum(axis=1), np.zeros(len(values), np.float32)
    levels, counts = [], sizes[-1:]
    for number, tier in reversed(list(enumerate(tiers))):
        above = counts[tier.parents]
        counts, mixers = above.copy(), dict[int, np.ndarray]()
        room = _SPENT[min(number, len(_SPENT) - 1)] * allowed - spent
        for count in np.unique(above[(above > 1) & (above <= _MOST_COILS)]).tolist():
            tiles = np.flatnonzero(above == count)
            longest = int((tier.tiling.ends - tier.tiling.starts)[tiles].max())
            for some in np.array_split(tiles, min(len(tiles), 1 + len(tiles) * longest * count // _VALUES_AT_ONCE)):
                mixers |= _compress(values[:, :count], tier, some, sizes[sizes < count], room, spent)
        counts[list(mixers)] = [len(mixer) for mixer in mixers.values()]
        if number == len(tiers) - 1:  # its coils are mixed outside the tree, and not at all in a normal operation
            root = mixers.pop(0, np.eye(counts[0], dtype=np.complex64))[:, :coils]
        weights = values[tier.own][np.arange(values.shape[1]) < counts.repeat(tier.own_counts)[:, None]] * scale
        flat = [mixers[tile].ravel() for tile in sorted(mixers)]
        levels.append(LevelCoils(counts.astype(np.int64), weights, np.concatenate([weights[:0], *flat])))
    return root, levels[::-1]


def _compress(
    values: np.ndarray, tier: Tier, tiles: np.ndarray, sizes: np.ndarray, room: np.ndarray, spent: np.ndarray
) -> dict[int, np.ndarray]:
    """The mixers of those `tiles` that gain by one of the `sizes`. It updates their `values` and `spent`."""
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
        spent[places[chosen]] += left_out[chosen, :, index]
        mixers |= dict(zip(tiles[chosen].tolist(), components[chosen, :, :size].conj().mT, strict=True))
    return mixers


def _energies(values: np.ndarray) -> np.ndarray:
    return np.square(values.real) + np.square(values.imag)


def _unit_rows(values: np.ndarray) -> np.ndarray:
    """So that a faint voxel counts as much as a bright one."""
    values = values / np.maximum(np.abs(values).max(), np.float32(1e-30))
    return values / np.sqrt(np.maximum(_energies(values).sum(axis=-1, keepdims=True), np.float32(1e-30)))
