"""Coil images from a prescan's k-space, made in place."""

import logging
import math
from dataclasses import replace

import numpy as np
from scipy import fft

from gadgets.mrd.header import Encoding
from gadgets.settings import Settings
from gadgets.stages.geometry import fov_m
from gadgets.stages.prescan.lines import Lines, Slab
from nfsense_core.errors import InputError
from nfsense_core.grid import Grid

log = logging.getLogger(__name__)

_FAR_FROM_CENTRE = 4  # samples or lines
_PEAK_REACH = 4  # samples or lines
_FLAT, _PEAKED = 1.6, 5.0  # the power near the peak, over the mean: 1 ± 0.11 for noise
_TAPER = 0.5  # of the way from the centre to an edge of k-space that was cut off


class Transform:
    """Takes a slab's k-space to images on its grid, with the oversampling of readout and partitions cropped."""

    def __init__(self, lines: Lines, usable: np.ndarray, phase_sign: int, settings: Settings) -> None:
        self._phase_sign = phase_sign
        self._threads = settings.resources.threads
        spacing = next(iter(lines.slabs.values())).grid.spacing_m
        wanted = np.divide(fov_m(lines.encoding.recon, settings), spacing)
        _warn_of_hidden_oversampling(lines.encoding)
        through, _, across = (min(size, math.ceil(fit - 0.01)) for size, fit in zip(lines.shape, wanted, strict=True))
        self.shape = (max(through, 1), lines.shape[1], max(across, min(4, lines.shape[2])))
        self._crops = [
            slice(full // 2 - size // 2, full // 2 - size // 2 + size)
            for full, size in zip(lines.shape, self.shape, strict=True)
        ]
        columns = np.zeros(lines.shape[2], bool)
        columns[lines.columns.start : lines.columns.stop] = True
        partitions, rows, samples = (
            _window(kept) * _centring(len(kept), phase_sign)
            for kept in (usable.max(axis=1), usable.max(axis=0), columns)
        )
        self._line_weights = usable * np.outer(partitions, rows)
        self._sample_weights = samples / math.sqrt(math.prod(lines.shape))

    def grid(self, slab: Slab) -> Grid:
        return replace(slab.grid, shape=self.shape)

    def images(self, slab: Slab, contrasts: list[int]) -> list[np.ndarray]:
        """For each echo (slice, coil, phase, read), up to a phase that all echoes and coils share. Empties `slab`."""
        images = []
        for contrast in contrasts:
            echo = slab.echoes.pop(contrast)
            samples = echo.samples
            for plane, weights in zip(samples, self._line_weights / np.maximum(echo.counts, 1), strict=True):
                plane *= np.outer(weights, self._sample_weights).astype(np.complex64)[:, None]
            if self._phase_sign < 0:
                np.conjugate(samples, out=samples)
            # The signal goes with exp(+i·k·r), so the forward transform makes the image.
            samples = fft.fft(samples, axis=3, overwrite_x=True, workers=self._threads)[..., self._crops[2]]
            axes = (0, 1) if len(samples) > 1 else (1,)
            samples = fft.fftn(samples, axes=axes, overwrite_x=True, workers=self._threads)[self._crops[0]]
            images.append(samples.transpose(0, 2, 1, 3))
        return images


def drop_spoilt_slabs(lines: Lines) -> None:
    """Take out the slices or slabs that have samples which are not finite."""
    spoilt = [
        number
        for number, slab in sorted(lines.slabs.items())
        if not all(np.isfinite(plane.view(np.float32)).all() for echo in slab.echoes.values() for plane in echo.samples)
    ]
    if len(spoilt) == len(lines.slabs):
        raise InputError("The prescan has samples that are not finite. Export or acquire it again.")
    if spoilt:
        log.warning("Slices %s of the prescan have samples that are not finite, and give no maps.", spoilt)
    for number in spoilt:
        del lines.slabs[number]


def channel_power(lines: Lines, first_contrast: int) -> np.ndarray:
    """Each coil's mean squared sample in the first echo, or zero if it has only noise: (coil,)."""
    power = np.zeros((lines.shape[1], lines.coils, lines.shape[2]))
    by_partition = np.zeros(lines.shape[0])
    for slab in lines.slabs.values():
        for partition, plane in enumerate(slab.echoes[first_contrast].samples):
            squares = np.square(abs(plane), dtype=np.float64)
            by_partition[partition] += squares.sum()
            power += squares
    profiles = {"partitions": by_partition, "lines": power.sum(axis=(1, 2)), "samples": power.sum(axis=(0, 1))}
    for name, profile in profiles.items():
        offset = int(profile.argmax()) - len(profile) // 2
        if profile.any() and abs(offset) > _FAR_FROM_CENTRE:
            log.warning("The prescan's echo peaks %+d %s from the declared centre of k-space.", offset, name)
    silent = _only_noise(power, int(profiles["lines"].argmax()), int(profiles["samples"].argmax()))
    return np.where(silent, 0, power.mean(axis=(0, 2))) / (len(lines.slabs) * lines.shape[0])


def _only_noise(power: np.ndarray, line: int, sample: int) -> np.ndarray:
    """Which coils' `power` (line, coil, sample) is flat, although that of others peaks at `line` and `sample`."""
    rows, columns = (slice(max(peak - _PEAK_REACH, 0), peak + _PEAK_REACH + 1) for peak in (line, sample))
    near, overall = (
        part.sum(axis=(0, 2)) / np.maximum(np.count_nonzero(part, axis=(0, 2)), 1)
        for part in (power[rows, :, columns], power)
    )
    return (near < _FLAT * overall) & (near > _PEAKED * overall).any()


def _warn_of_hidden_oversampling(encoding: Encoding) -> None:
    encoded, recon = encoding.encoded, encoding.recon
    doubled = [more == 2 * fewer for more, fewer in zip(encoded.matrix[:2], recon.matrix[:2], strict=True)]
    if doubled == [True, False] and math.isclose(encoded.fov_mm[0], recon.fov_mm[0], rel_tol=0.01):
        log.warning(
            "The prescan's encodedSpace has twice the readout samples of its reconSpace, in the same %g mm. If the "
            "readout is oversampled, the maps are wrong: double encodedSpace's fieldOfView_mm x in the header.",
            encoded.fov_mm[0],
        )


def _centring(size: int, phase_sign: int) -> np.ndarray:
    """The ramp over k-space that puts the centre of the image at voxel `size // 2`, with no copy for a shift."""
    return np.exp(2j * np.pi * phase_sign * np.arange(size) * (size // 2) / size)


def _window(kept: np.ndarray) -> np.ndarray:
    """Zero outside what is `kept`, and a soft edge wherever that ends well inside the matrix, since it would ring."""
    offsets = np.arange(len(kept)) - len(kept) // 2
    window = kept.astype(float)
    for side in (-1, 1):
        reach = (side * offsets[kept]).max() + 1
        if reach < 0.45 * len(kept) - 1:
            window *= np.sin(np.pi / 2 * np.clip((reach - side * offsets) / (_TAPER * reach), 0, 1)) ** 2
    return window
