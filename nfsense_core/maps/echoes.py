"""The phase of the combined echoes over time and space: each voxel's frequency, and how well it is known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from nfsense_core.maps.combination import phasors
from nfsense_core.maps.smoothing import stencils

ECHOES_FOR_ODD_TERM = 4  # two cannot tell it from the slope, and three leave no residual
_SAME_SPACING = 1.05
_JUMP = 0.75  # of a turn
_POOL_VOXELS = 1.0
_BLOCK_VOXELS = 2**15


@dataclass(frozen=True, eq=False)
class FieldFit:
    """All are (slice, phase, read), float32, and zero outside the voxels that were fitted."""

    b0_hz: np.ndarray
    precision: np.ndarray  # noise in the echoes, divided by this, is the standard error in Hz
    residual_hz: np.ndarray  # the standard error that the fit's residual shows; zero with two echoes


def readout_shift(echoes: np.ndarray, times_s: np.ndarray, reverse: np.ndarray, sample_rad: float) -> float:
    """By how many samples the echoes that are read in `reverse` (echo,) are displaced from the others.

    A shift of one sample adds `sample_rad` from voxel to voxel along the readout, and so does a field gradient. Three
    echoes tell the two apart. With two, the whole number of samples that leaves the least gradient is taken.
    """
    steps = echoes[0, ..., 1:] * echoes[0, ..., :-1].conj()
    slopes = [np.angle(np.vdot(steps, abs(steps) * phasors(echo[..., 1:] * echo[..., :-1].conj()))) for echo in echoes]
    if len(echoes) == 2:
        return float(np.rint((slopes[1] - slopes[0]) / sample_rad) * (1 if reverse[1] else -1))
    design = np.column_stack([reverse, np.ones(len(echoes)), times_s / np.ptp(times_s)])
    return float(np.linalg.lstsq(design, slopes)[0][0] / sample_rad)


def pool_dim_voxels(echoes: np.ndarray, dim: np.ndarray) -> np.ndarray:
    """In wide `dim` regions, give `echoes` (echo, slice, phase, read) the phase advance of their neighbourhood.

    Near the noise a voxel's own phase can be anything, which no smoothing of the fitted map undoes.
    Returns the factor (slice, phase, read) by which that lowers the noise.
    """
    gain = np.ones(dim.shape, np.float32)
    for index in np.flatnonzero(np.count_nonzero(dim, axis=(1, 2)) > 0.7 * 5**2):
        pooled = dim[index] & ndimage.maximum_filter(ndimage.uniform_filter(1.0 * dim[index], 5) > 0.7, 5)
        if pooled.any():
            plane = echoes[:, index]
            advances = ndimage.gaussian_filter(plane[1:] * plane[:-1].conj() * pooled, (0, _POOL_VOXELS, _POOL_VOXELS))
            cycles = np.cumprod(phasors(advances[:, pooled]), axis=0) * phasors(plane[0, pooled])
            plane[1:, pooled] = abs(plane[1:, pooled]) * cycles
            gain[index, pooled] = 2 * np.sqrt(np.pi) * _POOL_VOXELS
    return gain


def fit_field(echoes: np.ndarray, times_s: np.ndarray, domain: np.ndarray, *, unwrap: bool = False) -> FieldFit:
    """Unwrap `echoes` (echo, slice, phase, read) along rising `times_s` and fit a line, in the voxels of `domain`.

    The closest echoes decide the frequency's range, unless `unwrap` extends it by continuity in space.
    """
    gaps = np.diff(times_s)
    closest = _closest(gaps)
    advance = np.asarray(sum(echoes[n + 1][domain] * echoes[n][domain].conj() for n in closest))
    phase = np.angle(advance)
    if unwrap:
        phase = unwrap_in_space(phase, np.sqrt(abs(advance)), domain)
    rate = phase / gaps[closest].mean()
    return _fit_voxels(echoes, times_s, domain, lambda values, block: _unwrap_in_time(values, gaps, rate[block]))


def fit_decay(echoes: np.ndarray, times_s: np.ndarray, domain: np.ndarray) -> FieldFit:
    """The same fit to the logarithm of the magnitude, which is an imaginary phase. Its frequency is R2* / 2π."""
    return _fit_voxels(echoes, times_s, domain, lambda values, _: -np.log(abs(values) + 1e-30).astype(np.float64))


def _fit_voxels(
    echoes: np.ndarray, times_s: np.ndarray, domain: np.ndarray, phases_of: Callable[[np.ndarray, slice], np.ndarray]
) -> FieldFit:
    voxels = np.flatnonzero(domain)
    series = echoes.reshape(len(echoes), -1)
    fitted = np.zeros((3, domain.size), np.float32)
    for start in range(0, len(voxels), _BLOCK_VOXELS):
        block = slice(start, start + _BLOCK_VOXELS)
        values = series[:, voxels[block]]
        fitted[:, voxels[block]] = _fit_line(phases_of(values, block), abs(values), times_s)
    return FieldFit(*fitted.reshape(3, *domain.shape))


def fit_series(values: np.ndarray, times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same fit of `values` (echo, voxel): the frequency in Hz, and the squared residual that the phase leaves."""
    gaps = np.diff(times_s)
    closest = _closest(gaps)
    rate = np.angle((values[closest + 1] * values[closest].conj()).sum(axis=0)) / gaps[closest].mean()
    b0_hz, precision, residual_hz = _fit_line(_unwrap_in_time(values, gaps, rate), abs(values), times_s)
    return b0_hz, np.square(precision * residual_hz) * _freedom(len(times_s))


def wrapped_fraction(b0_hz: np.ndarray, times_s: np.ndarray, tissue: np.ndarray) -> float:
    """The share of neighbours in `tissue` between which the frequency jumps by nearly the range that echoes allow."""
    first, second = b0_hz[tissue][np.hstack([stencils(tissue, axis, 2) for axis in (1, 2)])]
    return np.count_nonzero(abs(first - second) * np.diff(times_s).min() > _JUMP) / max(len(first), 1)


def _closest(gaps: np.ndarray) -> np.ndarray:
    return np.flatnonzero(gaps <= _SAME_SPACING * gaps.min())


def _freedom(echoes: int) -> int:
    return max(echoes - (3 if echoes >= ECHOES_FOR_ODD_TERM else 2), 1)


def _unwrap_in_time(values: np.ndarray, gaps: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Phases (echo, voxel) from the first echo. Short gaps refine `rate` (rad/s), which then bridges longer ones."""
    products = values[1:] * values[:-1].conj()
    steps = np.angle(products).astype(np.float64)
    moment, inertia = np.zeros_like(steps[0]), np.full_like(steps[0], 1e-300)
    known_gap = gaps.min()
    for n in np.argsort(gaps, kind="stable"):
        if gaps[n] > _SAME_SPACING * known_gap:
            rate, known_gap = moment / inertia, gaps[n]
        steps[n] = rate * gaps[n] + wrapped(steps[n] - rate * gaps[n])
        weight = abs(products[n]) * gaps[n]
        moment += weight * steps[n]
        inertia += weight * gaps[n]
    return np.vstack([np.zeros_like(moment), np.cumsum(steps, axis=0)])


def _fit_line(phases: np.ndarray, sizes: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Least squares with each echo weighted by its power. Odd and even echoes each get an intercept, if they can."""
    count = len(times_s)
    weights = sizes.astype(np.float64) ** 2 + 1e-30
    times = np.repeat(times_s[:, None], phases.shape[1], axis=1)
    groups = 2 if count >= ECHOES_FOR_ODD_TERM else 1
    for group in (slice(first, None, groups) for first in range(groups)):
        for values in (phases, times):
            values[group] -= np.average(values[group], axis=0, weights=weights[group])
    inertia = (weights * times**2).sum(axis=0)
    slope = (weights * times * phases).sum(axis=0) / inertia
    variance = (weights * (phases - slope * times) ** 2).sum(axis=0) / _freedom(count) / inertia
    return np.stack([slope / (2 * np.pi), 2 * np.pi * np.sqrt(inertia), np.sqrt(variance) / (2 * np.pi)])


def wrapped(phase: np.ndarray) -> np.ndarray:
    return phase - 2 * np.pi * np.rint(phase / (2 * np.pi))


def unwrap_in_space(phase: np.ndarray, magnitude: np.ndarray, domain: np.ndarray) -> np.ndarray:
    """Add whole turns to `phase` (voxels of `domain`) so that it is continuous.

    Small steps between bright voxels are followed first. Each connected part keeps most of its signal unchanged.
    """
    count = len(phase)
    first, second = np.hstack([stencils(domain, axis, 2) for axis in range(3)])
    dimness = np.median(magnitude) / np.maximum(np.minimum(magnitude[first], magnitude[second]), 1e-12)
    cost = (abs(wrapped(phase[second] - phase[first])) + 0.1) * np.maximum(dimness, 1)
    tree = csgraph.minimum_spanning_tree(sparse.csr_array((cost, (first, second)), shape=(count, count)))
    parts, labels = csgraph.connected_components(tree, directed=False)

    # One extra node above every part's root lets a single search find all parents.
    roots = np.unique(labels, return_index=True)[1]
    tails, heads = tree.nonzero()
    links = (np.append(tails, np.full(parts, count)), np.append(heads, roots))
    forest = sparse.csr_array((np.ones(len(links[0])), links), shape=(count + 1, count + 1))
    parent = csgraph.breadth_first_order(forest, count, directed=False)[1][:count]
    parent[roots] = roots
    cycles = np.rint((phase[parent] - phase) / (2 * np.pi)).astype(np.int64)
    while (parent != parent[parent]).any():
        cycles, parent = cycles + cycles[parent], parent[parent]

    cycles -= cycles.min()
    votes = sparse.csr_array((magnitude, (labels, cycles)), shape=(parts, cycles.max() + 1))
    return phase + 2 * np.pi * (cycles - np.ravel(votes.argmax(axis=1))[labels]).astype(phase.dtype)
