"""The image that a perfect reconstruction would give, and how far another is from it."""

import itertools

import numpy as np
from scipy import ndimage

from gadgets.simulation.geometry import cartesian_k, fine_offsets, fine_positions, scan_grids, transformed
from gadgets.simulation.protocol import Protocol
from gadgets.simulation.subject import Subject
from nfsense_core import Grid

_GAIN_DEGREE = 4  # enough for coil shading, and far too little for anatomy


def band_limited(protocol: Protocol, subject: Subject, grid: Grid) -> np.ndarray:
    """The magnitude (slice, phase, read) of the density, cut to the part of k-space that the scan covers."""
    density = _fine_density(protocol, subject, grid)
    ks = [cartesian_k(size, fov) for size, fov in zip(grid.shape, grid.fov_m, strict=True)]
    there, back = (
        [np.exp(1j * np.outer(k, offsets)) for k, offsets in zip(ks, fine_offsets(grid, factor), strict=True)]
        for factor in (protocol.oversampling, 1)
    )
    k = np.stack(np.meshgrid(*ks, indexing="ij"), axis=-1) @ np.array(grid.axes)
    spectrum = transformed(density, there) * _is_covered(protocol, k)
    return np.abs(transformed(spectrum, [matrix.conj().T for matrix in back])) / density.size


def inside(protocol: Protocol, subject: Subject, grid: Grid) -> np.ndarray:
    """The voxels (slice, phase, read) that hold any of the subject or that it surrounds."""
    occupied = _fine_density(protocol, subject, grid) != 0
    blocks = [
        size for pair in zip(grid.shape, np.floor_divide(occupied.shape, grid.shape), strict=True) for size in pair
    ]
    return np.array([ndimage.binary_fill_holes(plane) for plane in occupied.reshape(blocks).any(axis=(1, 3, 5))])


def smooth_gain(magnitude: np.ndarray, truth: np.ndarray, region: np.ndarray) -> np.ndarray:
    """The polynomial by which `magnitude` comes closest to `truth` in `region`. All are (slice, phase, read)."""
    # An axis of few voxels gets a lower degree, or each of its planes would have a gain of its own.
    degrees = [min(_GAIN_DEGREE, size // 3) for size in region.shape]
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in region.shape), indexing="ij", sparse=True)
    powers = [p for p in itertools.product(*(range(degree + 1) for degree in degrees)) if sum(p) <= _GAIN_DEGREE]
    design = np.column_stack([(z**a * y**b * x**c * magnitude)[region] for a, b, c in powers])
    weights = np.linalg.lstsq(design, truth[region])[0]
    parts = (weight * z**a * y**b * x**c for weight, (a, b, c) in zip(weights, powers, strict=True))
    return sum(parts, np.zeros(region.shape))


def _fine_density(protocol: Protocol, subject: Subject, grid: Grid) -> np.ndarray:
    positions = fine_positions(grid, protocol.oversampling)
    return subject.density(positions.reshape(-1, 3)).reshape(positions.shape[:-1])


def _is_covered(protocol: Protocol, k: np.ndarray) -> np.ndarray:
    """For `k` (..., 3) in rad/m and LPS: a box for EPI, and an ellipse in the plane for spirals."""
    scan = scan_grids(protocol)[0]
    through, down, across = np.moveaxis(np.abs(k @ np.array(scan.axes).T) * scan.spacing_m / np.pi, -1, 0)
    in_plane = np.maximum(down, across) if protocol.trajectory.startswith("epi") else np.hypot(down, across)
    return np.maximum(in_plane, through) <= 1 + 1e-4  # a header's float32 must not move the edge
