"""Field terms on their own clock, and their values at the receiver's sample times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_SLACK_STEPS = 0.02  # dwell times are stored as float32, so ends that coincide can miss each other by a little
_ON_A_SAMPLE = 1e-6  # of a step
_TAPS = 4
_LAGRANGE = {taps: np.linalg.inv(np.vander(np.arange(taps))) for taps in range(1, _TAPS + 1)}


@dataclass(frozen=True, eq=False)
class TimeSeries:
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

    def within(self, times_s: np.ndarray) -> slice:
        """Those of rising times that it covers."""
        slack = _SLACK_STEPS * self.step_s
        return slice(times_s.searchsorted(self.start_s - slack), times_s.searchsorted(self.end_s + slack, "right"))

    def at(self, times_s: np.ndarray) -> np.ndarray:
        """Values (times, channels) at covered times, by the cubic through the four nearest samples."""
        place = (times_s - self.start_s) / self.step_s
        nearest = np.rint(place)
        if np.abs(place - nearest).max(initial=0) < _ON_A_SAMPLE:
            return self.values[nearest.astype(np.intp)].astype(float, copy=False)
        taps = min(_TAPS, len(self.values))
        first = np.clip(np.floor(place).astype(np.intp) - (taps - 1) // 2, 0, len(self.values) - taps)
        weights = np.vander(place - first, taps) @ _LAGRANGE[taps]
        return np.einsum("nt,ntc->nc", weights, self.values[first[:, None] + np.arange(taps)], dtype=float)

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


def sample_series(term_series: Sequence[TimeSeries], times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values (times, channels) in float64 at rising times, and which (times,) a track covers. None is extrapolated."""
    values = np.zeros((len(times_s), term_series[0].values.shape[1]))
    covered = np.zeros(len(times_s), bool)
    for series in term_series:
        inside = series.within(times_s)
        values[inside], covered[inside] = series.at(times_s[inside]), True
    return values, covered
