"""What a reconstruction needs to know about each voxel."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from nfsense_core.grid import Grid


@dataclass(frozen=True, eq=False)
class Maps:
    """Maps on one grid, for a signal that goes with exp(+i·phase).

    `sensitivities` is (coil, slice, phase, read). The others have the grid's shape: `b0_hz` in Hz, and `mask`, which
    is true where the image may be other than zero.
    """

    grid: Grid
    sensitivities: np.ndarray  # (coil, slice, phase, read), complex64
    b0_hz: np.ndarray  # (slice, phase, read), float32
    mask: np.ndarray  # (slice, phase, read), bool: where the image may be other than zero
    trusted: np.ndarray | None = None  # (slice, phase, read), bool: where the prescan had signal above its noise
    r2star: np.ndarray | None = None  # (slice, phase, read), float32, 1/s; None unless the echoes show decay
    magnitude: np.ndarray | None = None  # (slice, phase, read), float32: the prescan's first echo, only to look at

    def moved(self, grid: Grid, change: Callable[[np.ndarray], np.ndarray]) -> "Maps":
        """On another grid, with `change` applied to every map. It acts on the last three axes."""
        changed: dict[str, Any] = {name: change(values) for name, values in self.named().items()}
        return replace(self, grid=grid, **changed)

    def named(self) -> dict[str, np.ndarray]:
        """Every map that is there. Code that copies maps goes through this, so that a new one cannot get lost."""
        maps = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "grid"}
        return {name: values for name, values in maps.items() if values is not None}

    def scalars(self) -> dict[str, np.ndarray]:
        """Those that hold one real number for each voxel."""
        return {name: values for name, values in self.named().items() if values.ndim == 3 and values.dtype != bool}

    @classmethod
    def empty(cls, grid: Grid, coils: int, with_r2star: bool = False) -> "Maps":
        """For a grid that holds no object."""
        nowhere = np.zeros(grid.shape, bool)
        sensitivities = np.full((coils, *grid.shape), coils**-0.5, np.complex64)
        zeros = np.zeros(grid.shape, np.float32)
        return cls(grid, sensitivities, zeros, nowhere, nowhere, zeros if with_r2star else None, zeros)
