"""Analytic slices, and the band-limited, noisy coil images that a prescan makes of them."""

import numpy as np

from nfsense_core import Grid, calibrate

SIZE = 64
GRID = Grid((1, SIZE, SIZE), (0.004, 0.22 / SIZE, 0.22 / SIZE))
TIMES = np.array([2.5, 4.0, 5.5, 7.0]) * 1e-3
# Half fields of view, sampled twice as finely as the voxels, which lie on every second point.
Y, X = np.mgrid[-SIZE:SIZE, -SIZE:SIZE] / SIZE


def disc(radius, x=0.0, y=0.0):
    return np.hypot(X - x, Y - y) < radius


BRAIN, SCALP = disc(0.62), disc(0.8) & ~disc(0.72)
HEAD = BRAIN * (0.7 + 0.1 * np.sin(17 * X) * np.cos(13 * Y)) + SCALP + 0.03 * (disc(0.72) & ~BRAIN)
FIELD = 90 * np.exp(-(X**2 + (Y + 0.45) ** 2) / 0.08) + 25 * X - 30 * Y**2


def loops(count):
    centres = 1.25 * np.exp(2j * np.pi * (np.arange(count) + 0.3) / count)[:, None, None]
    away = X + 1j * Y - centres
    return away / (abs(away) ** 2 + 0.2) ** 1.5


def on_voxels(fine):
    return fine[..., None, ::2, ::2]


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def images_of(density=HEAD, b0_hz=FIELD, times=TIMES, coils=None, snr=80.0):
    """(echo, coil, 1, phase, read). `snr` holds where the density and the coils' root sum of squares are 1."""
    coils = loops(6) if coils is None else coils
    fine = density * coils * np.exp(np.reshape(times, (-1, 1, 1, 1)) * (2j * np.pi * b0_hz - 20))
    kept = [np.r_[: size // 4, -(size // 4) : 0] for size in fine.shape[-2:]]
    images = np.fft.ifft2(np.fft.fft2(fine)[..., kept[0], :][..., kept[1]])[:, :, None] / 4
    return images + noise(images.shape) / snr


def maps_of(images, times=TIMES, grid=GRID, **options):
    return calibrate(images, times, grid, threads=1, **options)


def b0_error(maps, b0_hz, region):
    """The mean absolute error in Hz. Truth and region are on the fine grid."""
    return abs(maps.b0_hz - on_voxels(b0_hz))[on_voxels(region)].mean()


def mismatch(found, true):
    """The sine of the angle between two coil vectors, in each voxel."""
    overlap = abs((found.conj() * true).sum(axis=0)) / np.linalg.norm(found, axis=0) / np.linalg.norm(true, axis=0)
    return np.sqrt(np.maximum(1 - overlap**2, 0))
