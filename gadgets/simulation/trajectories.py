"""The nominal trajectory, and when it is sampled. Times are in s from a readout's first sample."""

import math

import numpy as np

from gadgets.simulation.protocol import Protocol
from nfsense_core import Grid

PREPHASER_START_S = -500e-6
_PREPHASER_S = 400e-6
_RAMP = 0.15  # of an EPI line's period, at each end
_BLIP = 0.08  # likewise; "epi-lines" does not sample it
_LONGEST_DWELL_US = 10.0
_LONGEST_STEP = 0.8  # between samples, in cycles per field of view
_MOST_SAMPLES = 65535
_KZ_PERIOD_S = 1.3e-3  # of a multiband spiral


class Trajectory:
    """The shots of one image. Shot `n` is interleave `n % protocol.shots` of partition `n // protocol.shots`."""

    def __init__(self, protocol: Protocol, grid: Grid) -> None:
        self.protocol = protocol
        self.matrix = np.array(grid.shape[::-1])  # read, phase, slice
        self.fov_m = np.array(grid.fov_m[::-1])
        self.shots = protocol.shots * grid.shape[0]
        self.duration_s = protocol.readout_ms * 1e-3
        self.lines = math.ceil(grid.shape[1] / (protocol.shots * protocol.acceleration))  # of an EPI shot
        self.dwell_us = float(np.float32(protocol.dwell_us or self._nyquist_dwell_us()))
        self.pieces, self.piece_samples, self.echo_spacing_s = self._layout()
        if not 0 < self.piece_samples <= _MOST_SAMPLES:
            raise ValueError(f"an acquisition cannot hold {self.piece_samples} samples; change pieces or dwell_us")
        piece = np.arange(self.piece_samples) * self.dwell_us * 1e-6
        period = self.echo_spacing_s or self.piece_samples * self.dwell_us * 1e-6
        self.times = (np.arange(self.pieces)[:, None] * period + piece).ravel()

    def k(self, shot: int, times: np.ndarray) -> np.ndarray:
        """(times, 3) in rad/m along read, phase and slice. It is zero, and at rest, until the prephaser starts."""
        return self._cycles(shot, times) * (2 * np.pi / self.fov_m)

    def line_numbers(self, shot: int) -> np.ndarray:
        """The phase-encoding steps (lines,) of an EPI shot. One shot passes through the centre."""
        skip = self.protocol.acceleration
        return (np.arange(self.lines) * self.protocol.shots + shot) * skip + self.matrix[1] // 2 % skip

    def _cycles(self, shot: int, times: np.ndarray) -> np.ndarray:
        partition, interleave = divmod(shot, self.protocol.shots)
        in_plane = self._epi if self.protocol.trajectory.startswith("epi") else self._spiral
        read, phase = in_plane(interleave, np.append(times, -np.inf))  # the last is where the prephaser ends
        path = np.column_stack([read, phase, np.full(len(read), partition - self.matrix[2] // 2)])
        if self.protocol.multiband > 1:
            cycles = self._between_bands(interleave, np.append(times, -np.inf), phase)
            path[:, 2] = cycles * self.protocol.thickness_mm / self.protocol.band_distance_mm
        return path[:-1] - path[-1] * (1 - smooth_step((times - PREPHASER_START_S) / _PREPHASER_S))[:, None]

    def _between_bands(self, interleave: int, times: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """kz, as the cycles from one band to the next: a sawtooth over an EPI's lines, and a sine for a spiral."""
        protocol = self.protocol
        if not protocol.trajectory.startswith("epi"):
            swing = np.sin(2 * np.pi * np.maximum(times, 0) / _KZ_PERIOD_S) * smooth_step(times / _KZ_PERIOD_S)
            return swing * (1 - 1 / protocol.multiband) / 2**0.5
        period = protocol.caipi_shift or protocol.multiband
        steps = (self.line_numbers(interleave) // protocol.acceleration) % abs(period) - (abs(period) - 1) / 2
        return np.interp(phase, self.line_numbers(interleave) - self.matrix[1] // 2, steps / period)

    def _spiral(self, interleave: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        progress = _from_rest(times / self.duration_s)
        if self.protocol.trajectory == "spiral-in":
            progress = _from_rest(1 - progress)
        # Constant angular speed near the centre, and constant speed along the path further out.
        knee = 0.15
        radius = (np.sqrt(progress + knee**2) - knee) / (math.sqrt(1 + knee**2) - knee)
        turns = self.matrix[:2].max() / (2 * self.protocol.shots * self.protocol.acceleration)
        path = radius * np.exp(2j * np.pi * (turns * radius + interleave / self.protocol.shots))
        return path.real * self.matrix[0] / 2, path.imag * self.matrix[1] / 2

    def _epi(self, interleave: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        periods = np.clip(times * self.lines / self.duration_s + _BLIP, 0, self.lines)
        line, within = np.divmod(periods, 1)
        last_sampled = 0.5 - _BLIP if self.protocol.trajectory == "epi-lines" else 0.5
        read = (1 - 2 * (line % 2)) * _lobe_area(within - 0.5) / _lobe_area(np.array(last_sampled))
        turn = np.clip(np.rint(periods), 1, max(self.lines - 1, 1))
        blips = np.minimum(turn - 1 + smooth_step((periods - turn) / (2 * _BLIP) + 0.5), self.lines - 1)
        first = self.line_numbers(interleave)[0] - self.matrix[1] // 2
        return read * self.matrix[0] / 2, first + blips * self.protocol.shots * self.protocol.acceleration

    def _nyquist_dwell_us(self) -> float:
        times = np.arange(0, self.duration_s, 5e-6)
        per_us = np.linalg.norm(np.diff(self._cycles(0, times), axis=0), axis=1).max() / 5
        if self.protocol.trajectory.startswith("epi"):  # the blips do not count
            per_us = np.abs(np.diff(self._cycles(0, times)[:, 0])).max() / 5
        return min(_LONGEST_DWELL_US, max(math.floor(10 * _LONGEST_STEP / per_us), 1) / 10)

    def _layout(self) -> tuple[int, int, float | None]:
        """The number of pieces, the samples in each, and their period in s if there are gaps."""
        dwell_s, gap_s = self.dwell_us * 1e-6, self.protocol.piece_gap_us * 1e-6
        if self.protocol.trajectory == "epi-lines":
            period = self.duration_s / self.lines
            return self.lines, round(period * (1 - 2 * _BLIP) / dwell_s), period
        samples = round((self.duration_s / self.protocol.pieces - gap_s) / dwell_s)
        return self.protocol.pieces, samples, samples * dwell_s + gap_s if gap_s else None


def smooth_step(x: np.ndarray) -> np.ndarray:
    """From 0 to 1 as `x` goes from 0 to 1, with no jump in slope or curvature."""
    x = np.clip(x, 0, 1)
    return x - np.sin(2 * np.pi * x) / (2 * np.pi)


def _from_rest(x: np.ndarray) -> np.ndarray:
    """Nearly `x`, and 1 at 1, but 0 before 0 and with no slope there."""
    x, ease = np.maximum(x, 0), 0.02
    return (np.hypot(x, ease) - ease) / (math.hypot(1, ease) - ease)


def _lobe_area(x: np.ndarray) -> np.ndarray:
    """The integral from 0 to `x` of a lobe of height 1 between ±0.5, whose ramps are quarters of a sine."""
    on_ramp = np.maximum(np.abs(x) - (0.5 - _RAMP), 0)
    return np.sign(x) * (np.abs(x) - on_ramp + 2 * _RAMP / np.pi * np.sin(np.pi / 2 * on_ramp / _RAMP))
