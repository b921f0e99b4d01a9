"""The checked inputs that every engine starts from."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nfsense_core.encoding.decay import Decay, remaining
from nfsense_core.errors import InputError, checked_array
from nfsense_core.fields.basis import TERM_COUNTS, basis


@dataclass(frozen=True, eq=False)
class Problem:
    times: np.ndarray  # (shots, samples), s, float64
    terms: np.ndarray  # (shots, samples, 4 | 9 | 16 | 20), rad/mⁿ, float64
    positions: np.ndarray  # (voxels, 3), m, scanner axes, float64
    b0_hz: np.ndarray  # (voxels,), float64
    sensitivities: np.ndarray  # (voxels, coils), complex64; with decay, times its gains
    decay: Decay | None = None

    @classmethod
    def checked(
        cls,
        times: ArrayLike,
        terms: ArrayLike,
        positions: ArrayLike,
        b0_hz: ArrayLike,
        sensitivities: ArrayLike,
        r2star: ArrayLike | None = None,
    ) -> "Problem":
        times = checked_array("times", times, np.float64, ("shots", "samples"))
        terms = checked_array("terms", terms, np.float64, (*times.shape, "terms"))
        if terms.shape[-1] not in TERM_COUNTS:
            raise InputError(f"terms has {terms.shape[-1]} columns; give 4, 9, 16 or 20, with zeros for those absent.")
        positions = checked_array("positions", positions, np.float64, ("voxels", 3))
        b0_hz = checked_array("b0_hz", b0_hz, np.float64, (len(positions),))
        sensitivities = checked_array("sensitivities", sensitivities, np.complex64, (len(positions), "coils"))
        if r2star is None:
            return cls(times, terms, positions, b0_hz, sensitivities)
        decay = Decay.checked(r2star, times, terms, positions)
        return cls(times, terms, positions, b0_hz, sensitivities * decay.gains[:, None].astype(np.float32), decay)

    def of_voxels(self, voxels: np.ndarray) -> "Problem":
        return replace(
            self,
            positions=self.positions[voxels],
            b0_hz=self.b0_hz[voxels],
            sensitivities=self.sensitivities[voxels],
            decay=self.decay and self.decay.of_voxels(voxels),
        )

    @property
    def voxels(self) -> int:
        return len(self.positions)

    @property
    def coils(self) -> int:
        return self.sensitivities.shape[1]

    @property
    def data_shape(self) -> tuple[int, int, int]:
        """(shots, samples, coils)"""
        shots, samples = self.times.shape
        return shots, samples, self.coils

    def phase_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The paper's K (shots · samples, 1 + terms) and Rᵀ (voxels, 1 + terms). K·R is the phase in rad."""
        # Stored by column, along which NumPy sums and scales several times as fast.
        count = self.terms.shape[-1]
        temporal = np.empty((self.times.size, 1 + count), order="F")
        spatial = np.empty((self.voxels, 1 + count), order="F")
        temporal[:, 0], temporal[:, 1:] = self.times.ravel(), self.terms.reshape(-1, count)
        spatial[:, 0], spatial[:, 1:] = 2 * np.pi * self.b0_hz, basis(self.positions, count)
        return temporal, spatial

    def magnitudes(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Those of P (samples, voxels) in some `rows`, float32; a single 1 without decay."""
        if self.decay is None:
            return np.ones((1, 1), np.float32)
        return remaining(self.decay.elapsed_s(self.times.ravel()[rows]), self.decay.r2star)
