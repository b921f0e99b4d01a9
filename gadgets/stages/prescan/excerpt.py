"""A small part of a prescan, in which its data show what its header may misstate."""

import numpy as np
from scipy import fft

from gadgets.stages.prescan.lines import Lines, Slab

_REACH = (2, 16)  # partitions and lines, to each side of the centre


def brightest_slab(lines: Lines, contrast: int) -> Slab | None:
    """The slice or slab with the most signal in an echo, unless none has finite samples of it."""
    slabs = [slab for slab in lines.slabs.values() if contrast in slab.echoes]
    with np.errstate(all="ignore"):
        sizes = [sum(float(abs(plane[..., ::4]).sum()) for plane in slab.echoes[contrast].samples) for slab in slabs]
    finite = np.flatnonzero(np.isfinite(sizes))
    return slabs[max(finite, key=sizes.__getitem__)] if len(finite) else None


def central_lines(slab: Slab, contrasts: list[int]) -> list[np.ndarray]:
    """For each echo (partition, line, coil, sample): the central lines that all have, with every coil equally loud."""
    echoes = [slab.echoes[contrast] for contrast in contrasts]
    sizes = zip(echoes[0].counts.shape, _REACH, strict=True)
    box = tuple(slice(max(size // 2 - reach, 0), size // 2 + reach) for size, reach in sizes)
    shared = np.logical_and.reduce([echo.counts[box] > 0 for echo in echoes])
    loudness = abs(echoes[0].samples[box]).mean(axis=(0, 1, 3), dtype=float)
    gains = 1 / np.maximum(loudness, max(0.1 * np.median(loudness), 1e-30))[:, None]
    return [
        echo.samples[box] * ((shared / np.maximum(echo.counts[box], 1))[..., None, None] * gains).astype(np.float32)
        for echo in echoes
    ]


def coil_images(samples: np.ndarray, width: int) -> np.ndarray:
    """Of `central_lines`: (slice, phase, coil, read), with the centre of the field of view in voxel 0."""
    return fft.fftn(samples, (*samples.shape[:2], width), axes=(0, 1, 3))
