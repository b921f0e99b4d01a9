"""The signal model, written out."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nfsense_core import encoding_operator

PROTON_HZ_PER_T = 42.577478e6

_SCANNER_AXES = {
    "HFS": "+L -P -S",
    "HFP": "-L +P -S",
    "HFDR": "+P +L -S",
    "HFDL": "-P -L -S",
    "FFS": "-L -P +S",
    "FFP": "+L +P +S",
    "FFDR": "-P +L +S",
    "FFDL": "+P -L +S",
}
_BLOCK_SAMPLES, _BLOCK_VOXELS = 64, 1024  # a block stays in cache

Summation = Callable[..., np.ndarray]  # with the signature of `direct_sum`


def patient_to_scanner(patient_position: str) -> np.ndarray:
    """The matrix (3, 3) that turns LPS into XYZ."""
    rows = _SCANNER_AXES[patient_position].split()
    return np.array([int(f"{sign}1") * np.eye(3)["LPS".index(axis)] for sign, axis in map(tuple, rows)])


def basis(positions: np.ndarray) -> np.ndarray:
    """The 20 functions (20, points) at scanner positions (points, 3)."""
    x, y, z = positions.T
    xx, yy, zz = x * x, y * y, z * z
    second = [x * y, y * z, 2 * zz - xx - yy, x * z, xx - yy]
    third = [
        y * (3 * xx - yy),
        x * y * z,
        y * (4 * zz - xx - yy),
        z * (2 * zz - 3 * xx - 3 * yy),
        x * (4 * zz - xx - yy),
        z * (xx - yy),
        x * (xx - 3 * yy),
    ]
    return np.array([np.ones_like(x), x, y, z, *second, *third, zz, xx + yy, x * z, y * z])


def direct_sum(
    density: np.ndarray,
    *,
    times: np.ndarray,
    terms: np.ndarray,
    positions: np.ndarray,
    b0_hz: np.ndarray,
    sensitivities: np.ndarray,
    r2star: np.ndarray | None = None,
) -> np.ndarray:
    """The signal (shots, samples, coils) of `density` (voxels,). The other arguments are `encoding_operator`'s.

    Decay, however, counts from time 0.
    """
    count = terms.shape[-1]
    temporal = np.column_stack([terms.reshape(-1, count) / (2 * np.pi), times.ravel()])
    spatial = np.vstack([basis(positions)[:count], b0_hz])
    weights = np.ascontiguousarray(density[:, None] * sensitivities, np.complex64).view(np.float32)
    signal = np.zeros((len(temporal), sensitivities.shape[1]), np.complex128)
    for first_voxel in range(0, len(density), _BLOCK_VOXELS):
        voxels = slice(first_voxel, first_voxel + _BLOCK_VOXELS)
        for first_sample in range(0, len(temporal), _BLOCK_SAMPLES):
            samples = slice(first_sample, first_sample + _BLOCK_SAMPLES)
            turns = temporal[samples] @ spatial[:, voxels]
            turns -= np.rint(turns)  # in float64; what is left loses only 1e-7 rad in float32
            phase = turns.astype(np.float32) * np.float32(2 * np.pi)
            parts = [np.cos(phase), np.sin(phase)]
            if r2star is not None:
                left = np.exp(-np.outer(temporal[samples, -1], r2star[voxels]), dtype=np.float32)
                parts = [part * left for part in parts]
            real, imaginary = ((part @ weights[voxels]).view(np.complex64) for part in parts)
            signal[samples] += real + 1j * imaginary
    return signal.reshape(*times.shape, -1)


def operator_sum(density: np.ndarray, **problem: Any) -> np.ndarray:
    """`direct_sum` by the product's own operator: for exams too large for NumPy, and never to judge that operator."""
    operator = encoding_operator(**problem)
    if decay := operator.problem.decay:
        density = density * np.exp(-decay.r2star * decay.echo_s)
    return operator.forward(density)
