"""Coil sensitivities from each voxel's singular vector."""

import numpy as np
from scipy import fft, ndimage

from nfsense_core.grid import Grid
from nfsense_core.maps.combination import phasors, unit_vectors
from nfsense_core.maps.smoothing import SmoothFit, extent_m, nearest_filled

_SMOOTHING_LENGTH = 0.015  # of the field of view: 3.3 mm in a head
_STEADY = 0.8  # of the agreement that neighbours reach in clean tissue
_SLICE_LINK_WIDTH = 0.1  # of the field of view


def align_phases(vectors: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """Turn each voxel's vector (channel, slice, phase, read), in place, so that they vary as slowly as they can.

    No coil, virtual coil or echo serves as the reference, since each can have a null with a phase singularity.
    """
    slices = np.flatnonzero(trusted.any(axis=(1, 2)))
    width = _SLICE_LINK_WIDTH * np.array(trusted.shape[1:])
    previous = None
    for index in slices:
        steady = _steady(vectors[:, index], trusted[index])
        guide = _without_vortices(nearest_filled(vectors[:, index], steady, (1, 1)))
        plane = vectors[:, index] * phasors(_overlap(vectors[:, index], guide))
        if previous is not None:
            link = _overlap(plane, vectors[:, previous])
            shared = ndimage.gaussian_filter(link * (trusted[index] & trusted[previous]), width, truncate=3)
            plane *= phasors(shared + 0.01 * phasors(link[trusted[index]].sum(keepdims=True)))
        vectors[:, index] = plane
        previous = index
    sums = np.array([channel[trusted].sum() for channel in vectors])
    vectors *= phasors(sums)[abs(sums).argmax()].conj()
    return vectors


def smooth_sensitivities(
    vectors: np.ndarray, magnitude: np.ndarray, trusted: np.ndarray, mask: np.ndarray, grid: Grid, strength: float = 1.0
) -> np.ndarray:
    """Smooth aligned `vectors` in place and extend them from `trusted` over `mask`, magnitude and phase apart."""
    weights = trusted * np.minimum(magnitude / np.median(magnitude[trusted]), 1) ** 2
    fit = SmoothFit(grid, weights, mask, strength * _SMOOTHING_LENGTH * extent_m(grid))
    sides = []
    for channel in vectors:
        turn = phasors(channel)
        sides += [fit.gathered(part) for part in (abs(channel), turn.real, turn.imag)]
    nodes = fit.solved(np.stack(sides))
    for channel, size, real, imaginary in zip(vectors, nodes[::3], nodes[1::3], nodes[2::3], strict=True):
        channel[:] = fit.voxels(np.maximum(size, 0) * phasors(real + 1j * imaginary))
    return unit_vectors(vectors)


def _overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first.conj() * second).sum(axis=0)


def _steady(plane: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """The trusted voxels whose vectors agree with their neighbours'. One in a ghost or in noise can start a vortex."""
    agreement = np.ones(trusted.shape, np.float32)
    agreement[1:] = abs(_overlap(plane[:, 1:], plane[:, :-1]))
    agreement[:, 1:] *= abs(_overlap(plane[:, :, 1:], plane[:, :, :-1]))
    agreement = ndimage.uniform_filter(agreement, 3)
    return trusted & (agreement >= _STEADY * np.percentile(agreement[trusted], 90))


def _without_vortices(plane: np.ndarray) -> np.ndarray:
    """The vectors (channel, phase, read) with the least phase between neighbours that needs no singularity."""
    along = np.angle(_overlap(plane[:, :, :-1], plane[:, :, 1:]))
    turn = np.pad(np.cumsum(along, axis=1, dtype=np.float64), ((0, 0), (1, 0)))
    # With each row in phase along itself, the phase between rows changes slowly along them and can be unwrapped.
    across = np.angle(_overlap(plane[:, :-1], plane[:, 1:])) - np.diff(turn, axis=0)
    divergence = np.diff(np.pad(np.unwrap(across, axis=1), ((1, 1), (0, 0))), axis=0)
    rows, columns = (2 * np.cos(np.pi * np.arange(size) / size) - 2 for size in turn.shape)
    laplacian = rows[:, None] + columns
    laplacian[0, 0] = 1
    turn += fft.idctn(fft.dctn(divergence) / laplacian)
    return plane * np.exp(-1j * turn).astype(np.complex64)
