"""Coil compression: fewer virtual coils that keep most of what the array receives."""

import numpy as np


def compression_matrix(sensitivities: np.ndarray, count: int | None, energy: float | None) -> np.ndarray:
    """Orthonormal rows (virtual coils, coils), which leave white noise white.

    They are the principal components of `sensitivities` (coils, voxels), so one matrix serves a whole time series.
    As few are kept as hold the share `energy`, and `count` at most.
    """
    wide = sensitivities.astype(np.complex128)
    values, vectors = np.linalg.eigh(wide @ wide.conj().T)
    values, vectors = values[::-1].clip(0), vectors[:, ::-1]
    kept = min(count or len(values), len(values))
    if energy is not None:
        kept = min(kept, int(np.searchsorted(np.cumsum(values), energy * values.sum())) + 1)
    return vectors[:, :kept].conj().T.astype(np.complex64)
