"""The trusted mask, where the prescan has signal, and the reconstruction mask, where the object may have any."""

import itertools

import numpy as np
from scipy import ndimage

from nfsense_core.errors import InputError
from nfsense_core.grid import Grid
from nfsense_core.maps.combination import Combination, phasors
from nfsense_core.maps.smoothing import extent_m

# Levels are fractions of the bright tissue's.
_FLOOR = 0.02  # what lies below is ringing or ghosts, even where there is no noise
_DIMMEST_TISSUE = 0.1  # a peak of the histogram below this is background, whatever its phase does
_BINS = 96
_LEAST_PROMINENCE = 1.5  # a peak's count over that of the valley beside it
_NOISE_COHERENCE = 0.5  # noise reaches about 0.2 over the window; signal nearly 1
_COHERENCE_WINDOW = (1, 5, 5)
_STEPS = (1, 2, 4, 8)  # voxels
_BACKGROUND = 0.3  # if the darkest fifth of the image is brighter than this, it is tissue
_BIAS_SAMPLES = 20_000
_SPECK_VOXELS = 6
_WIDE = 5  # voxels
_FAINTEST = 0.01
_ABOVE_NOISE = 1.3
_MARGIN = 0.02  # of the field of view: 4.4 mm around a head
_BRIDGE = 0.03  # of the field of view: half of the widest gap that still closes a hole


class NoObjectError(InputError):
    """The images show only noise."""


def trusted_mask(combination: Combination, threshold: float = 1.0) -> np.ndarray:
    """Where the first echo's bias-corrected magnitude exceeds `threshold` times the histogram's valley.

    The phase from the first echo to the second tells noise from dim tissue; with one echo, that between voxels does.
    """
    first, *later = combination.echoes
    planes = [_without_ringing(combination.vectors[:, index] * plane) for index, plane in enumerate(first)]
    magnitude = np.minimum(combination.magnitude, planes)
    coherence = _coherence(later[0] * first.conj()) if later else _spatial_coherence(combination)
    rough = magnitude > _valley(magnitude, coherence)
    if not rough.any() or not (coherence[rough] > 1.5 * _NOISE_COHERENCE).mean() > 0.02:
        raise NoObjectError(
            "The prescan shows no object, only noise. Give a Cartesian gradient-echo scan with --prescan, and for "
            "a Pulseq one its sequence with --prescan-seq."
        )
    corrected = magnitude / bias_field(magnitude, rough)
    level = threshold * _valley(corrected, coherence)
    labels, count = ndimage.label(corrected > level)
    solid = np.bincount(labels.ravel(), np.minimum(corrected / level, _SPECK_VOXELS).ravel(), count + 1)
    trusted = (labels > 0) & (solid[labels] >= min(2 * _SPECK_VOXELS, solid[1:].max(initial=0)))
    if not trusted.any():
        raise InputError(f"No voxel of the prescan exceeds {threshold:g} times the threshold. Lower mask_threshold.")
    if threshold > 1:  # asks for dim signal to go
        return trusted
    return trusted | [_faint_tissue(bright, smooth) for bright, smooth in zip(trusted, planes, strict=True)]


def _faint_tissue(trusted: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """Wide regions amid the `trusted` voxels of a slice that are dim, yet above the noise in its `smooth` magnitude."""
    hull = _between(trusted, 0) | _between(trusted, 1)
    if hull.all() or not ndimage.minimum_filter(hull & ~trusted, _WIDE).any():
        return np.zeros_like(trusted)
    noise, tissue = (np.percentile(smooth[where], 75) for where in (~hull, trusted))
    level = max(_ABOVE_NOISE * noise, _FAINTEST * tissue)
    above = ndimage.uniform_filter(smooth, 3) > level
    cores = ndimage.minimum_filter(above & ~trusted, _WIDE)
    # Where such a region reaches the skin, it bulges beyond the bright tissue.
    cores = ndimage.binary_dilation(cores & hull, iterations=1 + max(trusted.shape) // 16, mask=cores)
    return ndimage.maximum_filter(cores, _WIDE)


def reconstruction_mask(trusted: np.ndarray, grid: Grid) -> np.ndarray:
    """Every part of `trusted`, with each slice's holes filled and a margin around it."""
    bridge = _BRIDGE * extent_m(grid)
    filled = np.zeros_like(trusted)
    for index in np.flatnonzero(trusted.any(axis=(1, 2))):
        near = ndimage.distance_transform_edt(~trusted[index], grid.spacing_m[1:]) <= bridge
        enclosed = ndimage.binary_fill_holes(near) & ~near
        if enclosed.any():
            enclosed = ndimage.distance_transform_edt(~enclosed, grid.spacing_m[1:]) <= bridge
        filled[index] = ndimage.binary_fill_holes(trusted[index] | enclosed)
    return grown(filled, grid, max(_MARGIN * extent_m(grid), 1.01 * max(grid.spacing_m[1:])))


def _between(plane: np.ndarray, axis: int) -> np.ndarray:
    """Where `plane` lies to both sides along an axis."""
    count = np.cumsum(plane, axis)
    return plane | ((count > 0) & (count < plane.sum(axis, keepdims=True)))


def grown(mask: np.ndarray, grid: Grid, distance_m: float) -> np.ndarray:
    """`mask` and all within `distance_m` of it. A negative distance shrinks it."""
    if distance_m < 0:
        return ~grown(~mask, grid, -distance_m)
    if distance_m == 0 or not mask.any():
        return mask
    return ndimage.distance_transform_edt(~mask, grid.spacing_m) <= distance_m


def bias_field(magnitude: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """The coils' shading: a quadratic fitted to the logarithm over `tissue`, kept within its range there."""
    places = np.argwhere(tissue)
    places = places[:: len(places) // _BIAS_SAMPLES + 1]
    axes = [np.linspace(-1, 1, size, dtype=np.float32) for size in magnitude.shape]
    powers = [power for power in itertools.product(range(3), repeat=3) if sum(power) <= 2]
    z, y, x = (axis[place] for axis, place in zip(axes, places.T, strict=True))
    design = np.column_stack([z**i * y**j * x**k for i, j, k in powers]).astype(np.float64)
    weights = np.linalg.lstsq(design, np.log(magnitude[tuple(places.T)]), rcond=1e-4)[0]
    z, y, x = np.ix_(*axes)
    field = sum(float(weight) * z**i * y**j * x**k for weight, (i, j, k) in zip(weights, powers, strict=True))
    low, middle, high = np.percentile(design @ weights, [2, 50, 98]).tolist()
    return np.exp(np.clip(field, low, high) - middle)


def _without_ringing(images: np.ndarray) -> np.ndarray:
    """A bound on the true magnitude of coil images (channel, phase, read).

    Ringing changes sign from voxel to voxel, so a Hann filter removes it. The filter also halves a thin line of tissue.
    """
    for axis, slope in zip((1, 2), _ramp(images), strict=True):
        turn = np.complex64(np.exp(1j * slope))  # centres the filter on the echo
        images = turn * np.roll(images, 1, axis) + 2 * images + turn.conjugate() * np.roll(images, -1, axis)
    return np.linalg.norm(images, axis=0) / 8


def _coherence(advance: np.ndarray) -> np.ndarray:
    """How well the phase `advance` from one echo to the next agrees among neighbours: 1 if it is a plain ramp."""
    return abs(ndimage.uniform_filter(phasors(_without_ramp(advance)), _COHERENCE_WINDOW))


def _spatial_coherence(combination: Combination) -> np.ndarray:
    """How well the first echo's phase step agrees among neighbours: 1 in tissue.

    The noise of a filtered or interpolated image is smooth too, so the step grows until the background has lost it.
    """
    magnitude = combination.magnitude
    darkest, bright = np.percentile(magnitude, [20, 99])
    shortest = _step_coherence(combination, 1)
    for step in _STEPS:
        if darkest > _BACKGROUND * bright or step * _COHERENCE_WINDOW[1] > min(magnitude.shape[1:]):
            break
        coherence = shortest if step == 1 else _step_coherence(combination, step)
        if np.median(coherence[magnitude >= bright / 2]) < 1.6 * _NOISE_COHERENCE:
            break
        if np.median(coherence[magnitude <= darkest]) < 0.6 * _NOISE_COHERENCE:
            return coherence
    return shortest


def _step_coherence(combination: Combination, step: int) -> np.ndarray:
    coherence = np.zeros_like(combination.magnitude)
    for index, plane in enumerate(combination.echoes[0]):
        images = combination.vectors[:, index] * plane
        for axis in (1, 2):
            # Weighted by signal, or the ringing and noise beside thin tissue would outvote it.
            links = (images * np.roll(images, step, axis).conj()).sum(axis=0, dtype=np.complex128)
            agreed, whole = (
                ndimage.uniform_filter(part, step * _COHERENCE_WINDOW[1] | 1) for part in (links, abs(links))
            )
            coherence[index] += np.minimum(abs(agreed) / np.maximum(whole, 1e-30), 1) / 2
    return coherence


def _without_ramp(values: np.ndarray) -> np.ndarray:
    """Complex `values` (any, phase, read) less their mean phase gradient."""
    down, across = (
        np.exp(-1j * slope * np.arange(size)).astype(np.complex64)
        for slope, size in zip(_ramp(values), values.shape[1:], strict=True)
    )
    return values * np.outer(down, across)


def _ramp(values: np.ndarray) -> np.ndarray:
    """The mean phase from one voxel to the next of `values` (any, phase, read), along phase and read, in rad."""
    return np.angle([np.vdot(values[:, :-1], values[:, 1:]), np.vdot(values[:, :, :-1], values[:, :, 1:])])


def _valley(magnitude: np.ndarray, coherence: np.ndarray) -> float:
    """The level between background and tissue; a low one where the field of view is all tissue."""
    bright = float(np.percentile(magnitude[magnitude >= 0.2 * np.percentile(magnitude, 99.9)], 75))
    if bright == 0:
        return np.inf
    levels = np.log(np.clip(magnitude / bright, _FLOOR / 2, 2))
    counts, edges = np.histogram(levels, _BINS, (np.log(_FLOOR / 2.01), np.log(2.01)))
    counts = ndimage.gaussian_filter1d(counts.astype(float), 1.5, mode="constant") + 5 + 1e-4 * levels.size
    centres = np.exp((edges[1:] + edges[:-1]) / 2)
    below, above = np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1]
    # A readout filter darkens the noise at the sides, which makes a valley within the noise itself.
    noise = magnitude[coherence < _NOISE_COHERENCE]
    usual, high = np.percentile(noise, [75, 90]) if len(noise) > 0.1 * magnitude.size else (0, 0)
    dips = (np.minimum(below, above) > _LEAST_PROMINENCE * counts) & (centres > max(_FLOOR, usual / bright))
    for start in np.flatnonzero(dips)[:1]:
        # The first valley ends where the count has risen again, at the dimmest tissue.
        rest = counts[start:]
        end = np.argmax(rest > _LEAST_PROMINENCE * np.minimum.accumulate(rest))
        lowest = np.flatnonzero(rest[: end + 1] <= 1.05 * rest[: end + 1].min())[0]
        valley = bright * float(centres[start + lowest])
        dim = magnitude <= valley
        if not dim.any():
            break
        if np.median(magnitude[dim]) < _DIMMEST_TISSUE * bright or np.median(coherence[dim]) < _NOISE_COHERENCE:
            return valley
    if high:  # noise and tissue merge into one peak
        return max(_FLOOR * bright, float(high))
    return _DIMMEST_TISSUE / 2 * bright
