"""A small part of a prescan, whose data show the centre of k-space and which echoes were read backwards."""

import itertools
import logging

import numpy as np
from scipy import fft

from gadgets.settings import Settings
from gadgets.stages.prescan.lines import Lines, Slab

log = logging.getLogger(__name__)

_REACH = (2, 16)  # partitions and lines, to each side of the centre
_FAR_FROM_CENTRE = 4  # samples or lines; a field gradient or the coils' phase can move the peak by less
_CLEAR_PEAK = 1.3  # over the magnitude at the declared centre
_CLEARLY_BETTER = 1.25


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


def centre_lines(lines: Lines, contrast: int) -> None:
    """Bring k = 0 to the middle partition and line."""
    centres = [axis.centre for axis in lines.axes]
    if slab := brightest_slab(lines, contrast):
        echo = slab.echoes[contrast]
        sizes = np.array([abs(plane).sum(axis=(1, 2), dtype=float) for plane in echo.samples])
        sizes /= np.maximum(echo.counts, 1)
        for axis, name in enumerate(("partitions", "lines")):
            centres[axis] += _offset(sizes.max(axis=1 - axis), centres[axis], name)
    for axis, row in enumerate(centres):
        lines.recentre(axis, row)


def centre_echoes(lines: Lines, slab: Slab, contrasts: list[int]) -> None:
    """Echoes that are read alike move together, since a shift between them is a gradient of the field."""
    kinds: dict[tuple[bool, int, int], list[int]] = {}
    for contrast in contrasts:
        readout = lines.readouts[contrast]
        kinds.setdefault((readout.is_reversed, readout.width, readout.centre), []).append(contrast)
    excerpts = central_lines(slab, [alike[0] for alike in kinds.values()])
    offsets = [
        _offset(abs(excerpt).sum(axis=(0, 1, 2), dtype=float), centre, "samples")
        for (_, _, centre), excerpt in zip(kinds, excerpts, strict=True)
    ]
    for alike, offset in zip(kinds.values(), offsets, strict=True):
        for readout in (lines.readouts[contrast] for contrast in alike):
            readout.centre += offset
            readout.moved = any(offsets) and contrasts[0] not in alike


def _offset(sizes: np.ndarray, centre: int, unit: str) -> int:
    """From the declared `centre` to the peak of the magnitudes `sizes`, or 0. An edge of the data is no peak."""
    peak = int(sizes.argmax())
    offset, declared = peak - centre, sizes[max(centre - 1, 0) : centre + 2].max(initial=0)
    inside = sizes[:peak].any() and sizes[peak + 1 :].any()
    if not (inside and abs(offset) > _FAR_FROM_CENTRE and sizes[peak] > _CLEAR_PEAK * declared):
        return 0
    log.warning(
        "The prescan's echo peaks %+d %s from the declared centre of k-space, so the peak was taken as the centre.",
        offset,
        unit,
    )
    return offset


# Mismatches that prove nothing. Off-resonance displaces a bipolar pair in opposite ways, as a mirror would.
_SLIGHT, _SLIGHT_AGAINST_FLAGS = 0.004, 0.08


def misread_echoes(lines: Lines, slab: Slab, contrasts: list[int], settings: Settings) -> list[int]:
    """The `contrasts` (earliest first) that were read in the other direction than their flags say."""
    flags = np.array([lines.readouts[contrast].is_reversed for contrast in contrasts])
    trains = {"bipolar": np.arange(len(flags)) % 2 == 1, "monopolar": np.zeros_like(flags), "flags": flags}
    if settings.prescan_readout or len(flags) == 1:
        return list(itertools.compress(contrasts, trains[settings.prescan_readout or "flags"] != flags))
    stored, mirrored = _mismatches(slab, contrasts) + (_SLIGHT_AGAINST_FLAGS if flags.any() else _SLIGHT)
    opposed, alike = stored > _CLEARLY_BETTER * mirrored, mirrored > _CLEARLY_BETTER * stored
    if not opposed.any():
        if flags[0] or not alike.any():
            log.info("The data cannot confirm the prescan's reverse flags. If they are wrong, set prescan_readout.")
        return []
    # Where some echoes are too faint to tell, the usual trains fill in. The data never show which way is forwards.
    chained = np.cumsum([0, *opposed]) % 2 == 1
    candidates = [trains["bipolar"] != flags, flags, chained != chained[flags.argmin()]]
    wrong = next(wrong for wrong in candidates if (np.diff(wrong) == opposed)[opposed | alike].all())
    log.warning(
        "Against their reverse flags, the data show that the prescan's echoes %s were read %s. "
        "If that is not so, set prescan_readout.",
        list(itertools.compress(contrasts, wrong)),
        "forwards" if flags[wrong].all() else "the other way" if flags[wrong].any() else "backwards",
    )
    return list(itertools.compress(contrasts, wrong))


def _mismatches(slab: Slab, contrasts: list[int]) -> np.ndarray:
    """How each echo differs from the next, as it is and mirrored: (2, echoes - 1), from 0 to 1. B0 does not count."""
    excerpts = central_lines(slab, contrasts)
    width = max(excerpt.shape[3] for excerpt in excerpts)
    found = []
    for earlier, later in itertools.pairwise(coil_images(excerpt, width) for excerpt in excerpts):
        energy = max(float(np.vdot(earlier, earlier).real) * float(np.vdot(later, later).real), 1e-30)
        earlier = earlier.conj()
        readings = later, np.roll(later[..., ::-1], 1, axis=3)
        found.append([1 - abs((earlier * one).sum(axis=2)).sum(dtype=float) ** 2 / energy for one in readings])
    return np.transpose(found)
