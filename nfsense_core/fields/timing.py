"""Field terms on their own clock, and their values at the receiver's sample times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

_SLACK_STEPS = 0.02  # dwell times are stored as float32, so ends that coincide can miss each other by a little
_TAPS = 4


@dataclass(frozen=True, eq=False)
class Track:
    """Evenly spaced samples, with no gap."""

    start_s: float
    step_s: float
    values: np.ndarray  # (samples, channels)

    @property
    def end_s(self) -> float:
        return self.start_s + (len(self.values) - 1) * self.step_s

    def covers(self, times_s: np.ndarray) -> np.ndarray:
        slack = _SLACK_STEPS * self.step_s
        return (times_s >= self.start_s - slack) & (times_s <= self.end_s + slack)

    def at(self, times_s: np.ndarray) -> np.ndarray:
        """Values (times, channels) at covered times, by the cubic through the four nearest samples."""
        taps = min(_TAPS, len(self.values))
        place = (times_s - self.start_s) / self.step_s
        first = np.clip(np.floor(place).astype(np.int64) - (taps - 1) // 2, 0, len(self.values) - taps)
        local = place - first
        weights = np.ones((taps, len(place)))
        for tap in range(taps):
            for other in set(range(taps)) - {tap}:
                weights[tap] *= (local - other) / (tap - other)
        columns = (first[:, None] + np.arange(taps)).ravel()
        row_starts = np.arange(len(place) + 1) * taps
        return csr_array((weights.T.ravel(), columns, row_starts), (len(place), len(self.values))) @ self.values

    def shifted(self, delay_s: float) -> np.ndarray:
        """The values (samples, channels) at each sample's time plus `delay_s`; past the ends they go on straight."""
        times_s = self.start_s + np.arange(len(self.values)) * self.step_s + delay_s
        inside_s = np.clip(times_s, self.start_s, self.end_s)
        if len(self.values) < 2:
            return self.values
        steps = self.values[1] - self.values[0] if delay_s < 0 else self.values[-1] - self.values[-2]
        return self.at(inside_s) + np.outer((times_s - inside_s) / self.step_s, steps)


def samples_until(start_s: float, step_s: float, time_s: float) -> int:
    """How many samples a track needs to cover `time_s`."""
    return max(1, int(np.ceil((time_s - start_s) / step_s - _SLACK_STEPS / 2)) + 1)


def sample_tracks(tracks: Sequence[Track], times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values (times, channels) in float64, and which times (times,) a track covers. Nothing is extrapolated."""
    values = np.zeros((len(times_s), tracks[0].values.shape[1]))
    covered = np.zeros(len(times_s), bool)
    for track in tracks:
        inside = track.covers(times_s)
        values[inside] = track.at(times_s[inside])
        covered |= inside
    return values, covered
