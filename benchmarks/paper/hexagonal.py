"""A stack of spirals on a tilted hexagonal lattice."""

import math
from dataclasses import replace

import numpy as np

from gadgets.simulation import Protocol
from gadgets.simulation.trajectories import PREPHASER_START_S, Trajectory, smooth_step
from nfsense_core import Grid

# The lattice is tilted so that its vector (2, 1), √7 spacings long, runs along kz. The vector (1, 0) then leads from
# one turn of a spiral to the next, and has 5/14 of that length along kz.
_PERIOD, _ADVANCE = math.sqrt(7), 5 / 14
_BLIP_TURNS = 0.3
_SAMPLES_PER_CELL = 1.6


class TiltedHexagonal(Trajectory):
    """Each shot fills one slab of kz, and is blipped to another height in it after each turn.

    In a cut along radius and kz, the turns lie on a lattice with one point in `protocol.acceleration` cells. It is
    stretched a little from the hexagonal one, so that whole slabs fill the range of kz.
    """

    def __init__(self, protocol: Protocol, grid: Grid) -> None:
        depth, _, across = grid.shape
        slabs = round(depth / (_PERIOD * math.sqrt(2 * protocol.acceleration / math.sqrt(3))))
        self._slab = depth / slabs  # this and the pitch are in cycles per field of view
        self._pitch = protocol.acceleration / self._slab
        samples = _SAMPLES_PER_CELL * math.pi * (across / 2) ** 2 / self._pitch
        super().__init__(
            replace(protocol, acceleration=self._pitch, dwell_us=1e3 * protocol.readout_ms / samples), grid
        )
        self.shots = slabs

    def k(self, shot: int, times: np.ndarray) -> np.ndarray:
        depth = self.matrix[2]
        k = super().k(depth // 2, times)  # the spiral of the central partition
        turn, part = np.divmod(np.hypot(k[:, 0], k[:, 1]) * self.fov_m[0] / (2 * np.pi) / self._pitch, 1)
        lowest = -(depth // 2) - 0.5
        now, then = ((n * _ADVANCE * self._slab - lowest) % self._slab for n in (turn, turn + 1))
        height = lowest + shot * self._slab + now + (then - now) * smooth_step((part - 1) / _BLIP_TURNS + 1)
        k[:, 2] = height * smooth_step(1 - times / PREPHASER_START_S) * 2 * np.pi / self.fov_m[2]
        return k
