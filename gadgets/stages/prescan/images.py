"""Coil images from a prescan's k-space, made in place."""

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from gadgets.settings import Settings
from gadgets.stages.model.geometry import fov_m
from gadgets.stages.model.phase_sign import for_sign
from gadgets.stages.prescan.lines import Lines, Readout, Slab
from gadgets.stages.prescan.reading import Reading
from nfsense_core.grid import Grid, as_vector

_PEAK_REACH = 4  # samples or lines
_FLAT, _PEAKED = 1.6, 5.0  # the power near the peak, over the mean: 1 ± 0.11 for noise
_TAPER = 0.5  # of the way from the centre to an edge of k-space that was cut off


class Transform:
    """Takes a slab's k-space to images on its grid, with the oversampling of readout and partitions cropped."""

    def __init__(self, reading: Reading, phase_sign: int, settings: Settings) -> None:
        lines, read = reading.lines, reading.read_axis
        self._reading, self._phase_sign = reading, phase_sign
        self._threads = settings.resources.threads
        self._encoded = encoded = (*lines.shape[:2], read.size)
        self._spacing_m = as_vector([*next(iter(lines.slabs.values())).grid.spacing_m[:2], read.fov_m / read.size])
        wanted = np.divide(fov_m(lines.encoding.recon, settings), self._spacing_m)
        through, _, across = (min(size, math.ceil(fit - 0.01)) for size, fit in zip(encoded, wanted, strict=True))
        self.shape = (max(through, 1), encoded[1], max(across, min(4, read.size)))
        self._crops = [
            slice(full // 2 - size // 2, full // 2 - size // 2 + size)
            for full, size in zip(encoded, self.shape, strict=True)
        ]
        self._common = Readout(read.size, read.size // 2, range(read.size))
        readouts = {contrast: lines.readouts[contrast] for contrast in reading.times_s}
        self._columns = {contrast: self._common.fit(one.centre, one.columns) for contrast, one in readouts.items()}
        columns = np.isin(np.arange(read.size), self._common.columns)
        self._windows = [
            _window(kept) * _centring(len(kept), phase_sign) / math.sqrt(len(kept))
            for kept in (reading.usable.max(axis=1), reading.usable.max(axis=0), columns)
        ]

    def grid(self, encoded: Grid) -> Grid:
        return replace(encoded, shape=self.shape, spacing_m=self._spacing_m)

    def images(self, slab: Slab) -> list[np.ndarray]:
        """For each echo (slice, coil, phase, read), up to a phase that all echoes and coils share. Empties `slab`."""
        partitions, rows, columns = (
            window * np.exp(-2j * np.pi * self._phase_sign * (np.arange(size) - size // 2) * offset / (size * step))
            for window, size, step, offset in zip(
                self._windows, self._encoded, self._spacing_m, self._reading.offset_m(slab.grid), strict=True
            )
        )
        line_weights = self._reading.usable * np.outer(partitions, rows)
        images = []
        for contrast in self._reading.times_s:
            echo = slab.echoes.pop(contrast)
            samples = self._placed(echo.samples, *self._columns[contrast])
            for plane, weights in zip(samples, line_weights / np.maximum(echo.counts, 1), strict=True):
                plane *= np.outer(weights, columns).astype(np.complex64)[:, None]
            for_sign(samples, self._phase_sign, in_place=True)
            # The signal goes with exp(+i·k·r), so the forward transform makes the image.
            samples = fft.fft(samples, axis=3, overwrite_x=True, workers=self._threads)[..., self._crops[2]]
            axes = (0, 1) if len(samples) > 1 else (1,)
            samples = fft.fftn(samples, axes=axes, overwrite_x=True, workers=self._threads)[self._crops[0]]
            images.append(samples.transpose(0, 2, 1, 3))
        return images

    def _placed(self, samples: np.ndarray, target: slice, source: slice) -> np.ndarray:
        if target == source and samples.shape[3] == self._common.width and samples.flags.c_contiguous:
            return samples
        placed = np.zeros((*samples.shape[:3], self._common.width), np.complex64)
        placed[..., target] = samples[..., source]
        return placed


def channel_power(lines: Lines, first_contrast: int) -> np.ndarray:
    """Each coil's mean squared sample in the first echo, or zero if it has only noise: (coil,)."""
    power = np.zeros((lines.shape[1], lines.coils, lines.readouts[first_contrast].width))
    for _, echo in lines.echoes(first_contrast):
        for plane in echo.samples:
            power += np.square(abs(plane), dtype=np.float64)
    silent = _only_noise(power, int(power.sum(axis=(1, 2)).argmax()), int(power.sum(axis=(0, 1)).argmax()))
    return np.where(silent, 0, power.mean(axis=(0, 2))) / (len(lines.slabs) * lines.shape[0])


def _only_noise(power: np.ndarray, line: int, sample: int) -> np.ndarray:
    """Which coils' `power` (line, coil, sample) is flat, although that of others peaks at `line` and `sample`."""
    rows, columns = (slice(max(peak - _PEAK_REACH, 0), peak + _PEAK_REACH + 1) for peak in (line, sample))
    near, overall = (
        part.sum(axis=(0, 2)) / np.maximum(np.count_nonzero(part, axis=(0, 2)), 1)
        for part in (power[rows, :, columns], power)
    )
    return (near < _FLAT * overall) & (near > _PEAKED * overall).any()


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
