"""A subject, sampled more finely than an image's voxels."""

import math
from dataclasses import dataclass

import numpy as np

from gadgets.simulation.geometry import fine_positions
from gadgets.simulation.protocol import Protocol
from gadgets.simulation.receiver import channel_gains
from gadgets.simulation.subject import Subject
from nfsense_core import Grid


@dataclass(frozen=True, eq=False)
class Tissue:
    """The points of a grid that give signal."""

    occupied: np.ndarray  # (slice, phase, read) of the fine grid, bool
    positions: np.ndarray  # (points, 3), m, LPS
    density: np.ndarray  # (points,), times each point's share of a voxel of the scan
    b0_hz: np.ndarray  # (points,)
    r2star: np.ndarray  # (points,), 1/s; zero without decay
    sensitivities: np.ndarray  # (points, coils), with the channel gains

    @classmethod
    def of(cls, subject: Subject, protocol: Protocol, grid: Grid, scan: Grid) -> "Tissue":
        fine = fine_positions(grid, protocol.oversampling)
        density = subject.density(fine.reshape(-1, 3)).reshape(fine.shape[:-1])
        occupied = density != 0
        positions = fine[occupied]
        share = math.prod(grid.fov_m) / density.size / math.prod(scan.spacing_m)
        sensitivities = subject.sensitivities(positions, protocol.coils) * channel_gains(protocol.coils)
        r2star = subject.r2star(positions) if protocol.decay else np.zeros(len(positions))
        return cls(occupied, positions, density[occupied] * share, subject.b0_hz(positions), r2star, sensitivities)
