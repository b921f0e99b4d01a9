"""What a reconstruction needs to know about each voxel."""

from dataclasses import dataclass

import numpy as np

from nfsense_core.grid import Grid


@dataclass(frozen=True, eq=False)
class Maps:
    """Maps on one grid, for a signal that goes with exp(+i·phase)."""

    grid: Grid
    sensitivities: np.ndarray  # (coil, slice, phase, read), complex64
    b0_hz: np.ndarray  # (slice, phase, read), float32
    mask: np.ndarray  # (slice, phase, read), bool: where the image may be other than zero
    trusted: np.ndarray | None = None  # (slice, phase, read), bool: where the prescan had signal above its noise

    @classmethod
    def empty(cls, grid: Grid, coils: int) -> "Maps":
        """For a grid that holds no object."""
        nowhere = np.zeros(grid.shape, bool)
        sensitivities = np.full((coils, *grid.shape), coils**-0.5, np.complex64)
        return cls(grid, sensitivities, np.zeros(grid.shape, np.float32), nowhere, nowhere)
