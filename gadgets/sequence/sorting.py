"""What both a scan's and a prescan's ADCs are sorted into, and the steps that the two share."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from gadgets.mrd.header import Encoding, Limit, Multiband, Space
from gadgets.mrd.messages import Flag
from gadgets.sequence.events import Adc, Sequence

SERIES_LABELS = {"REP": "repetition", "SET": "set", "PHS": "phase"}
_SAME_SLICE_M = 1e-5
_SAME_K_CELLS = 0.1
_LARGEST_FOV_M = 2.0  # some files give it in mm


@dataclass
class Place:
    """Where an ADC's data belong."""

    counters: dict[str, int]
    flags: int = 0
    centre_sample: int | None = None  # of a prescan's line, which gets no traj


@dataclass
class Sorted:
    """One encoding of the stream."""

    trajectory: str
    encoded: Space
    recon: Space
    limits: dict[str, Limit]
    axes: list[int]  # the sequence's axis that becomes read, phase and slice
    echo_times_s: list[float]
    places: dict[Adc, Place] = field(default_factory=dict)
    multiband: Multiband = field(default_factory=Multiband)


def fov_m(sequence: Sequence, stated: Encoding) -> np.ndarray:
    """(3,) along the sequence's axes: as it defines it, or else as the header does."""
    defined, fov = sequence.numbers("FOV")[:3], np.multiply(stated.recon.fov_mm, 1e-3)
    if len(defined) and defined.min() > 0:
        fov[: len(defined)] = defined * (1e-3 if defined.max() > _LARGEST_FOV_M else 1)
    return fov


def thickness_m(sequence: Sequence, fov_z_m: float, slices: int) -> float:
    """The field of view of several slices may be that of their stack, which this does not know of."""
    defined = sequence.numbers("SliceThickness")
    return float(defined[0]) if len(defined) and defined[0] > 0 else fov_z_m / (slices if fov_z_m > 0.01 else 1)


def labelled(adcs: list[Adc], label: str) -> np.ndarray | None:
    """A label's values (adcs,), counted from 0 without gaps; None if the sequence never changes it."""
    values, ranks = np.unique([adc.labels.get(label, 0) for adc in adcs], return_inverse=True)
    return ranks if len(values) > 1 else None


def slice_numbers(adcs: list[Adc]) -> np.ndarray:
    if (numbers := labelled(adcs, "SLC")) is not None:
        return numbers
    return ranks_of(np.sum([adc.slice_m for adc in adcs], axis=1), _SAME_SLICE_M)


def ranks_of(values: np.ndarray, tolerance: float) -> np.ndarray:
    """0 for the lowest values, 1 for the next, and so on; values within `tolerance` of each other count as equal."""
    order = np.argsort(values)
    ranks = np.empty(len(values), int)
    ranks[order] = np.r_[0, np.cumsum(np.diff(values[order]) > tolerance)]
    return ranks


def same_paths(cells: np.ndarray) -> np.ndarray:
    """A number for each row of `cells` (rows, values), equal for those that agree within a fraction of a cell."""
    distinct, numbers = np.unique(np.round(cells / (_SAME_K_CELLS / 4)), axis=0, return_inverse=True)
    tree = KDTree(distinct)
    near = tree.sparse_distance_matrix(tree, 4, p=np.inf, output_type="coo_matrix")
    return csgraph.connected_components(near, directed=False)[1][numbers]


def occurrences(keys: Iterable[tuple[int, ...]]) -> np.ndarray:
    """How often each key has come before."""
    seen: dict[tuple[int, ...], int] = {}
    earlier = []
    for key in keys:
        earlier.append(seen.get(key, 0))
        seen[key] = earlier[-1] + 1
    return np.array(earlier)


def reference_flag(labels: Mapping[str, int]) -> int:
    if not labels.get("REF"):
        return 0
    return Flag.CALIBRATION_AND_IMAGING if labels.get("IMA") else Flag.CALIBRATION


def spanning(counters: Mapping[str, np.ndarray]) -> dict[str, Limit]:
    return {name: Limit(int(values.min()), int(values.max()), 0) for name, values in counters.items()}


def space(matrix: Iterable[float], fov: Iterable[float]) -> Space:
    (across, down, through), (x, y, z) = map(int, matrix), (round(float(length) * 1e3, 6) for length in fov)
    return Space((across, down, through), (x, y, z))
