"""Field terms from a nominal trajectory: what the gradient chain makes of it, and its concomitant fields."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline, PPoly

from nfsense_core.errors import InputError
from nfsense_core.fields.basis import ALL_TERMS, HARMONICS, LINEAR, PROTON_HZ_PER_T, concomitant_terms
from nfsense_core.fields.response import RASTER_S, GradientResponse
from nfsense_core.fields.timing import TimeSeries

LONGEST_S = 2.5
GAMMA = 2 * np.pi * PROTON_HZ_PER_T  # rad/s/T
_SLEW = 100 * GAMMA  # rad/m/s², of the gradients that have to be assumed
_HELD_S = 20e-6  # a gradient goes on for this long after the last sample
_SHORTEST_RAMP_S = 20e-6


@dataclass(frozen=True, eq=False)
class NominalPath:
    """The gradients around one readout, from rest to rest. Times are in s on the readout's clock."""

    area: PPoly  # their integral (3,), in rad/m along the scanner's axes
    pulses_s: tuple[float, ...] = ()  # the excitation and any refocusing pulses, where they are known

    @classmethod
    def from_samples(cls, times_s: np.ndarray, k: np.ndarray) -> "NominalPath":
        """Through `k` (samples, 3), and smoothly across its gaps.

        A prephaser just before the first sample, and a ramp down after the last, are assumed.
        """
        slopes = CubicSpline(times_s, k)(times_s, 1) if len(k) > 1 else np.zeros_like(k)
        reach, speed, last_speed = (float(np.linalg.norm(each)) for each in (k[0], slopes[0], slopes[-1]))
        # The time in which a cubic gets from rest to any such k and gradient within the slew rate.
        lead_s = max((2 * speed + math.sqrt(4 * speed**2 + 6 * _SLEW * reach)) / _SLEW, _SHORTEST_RAMP_S)
        ramp_s, rest = max(last_speed / _SLEW, _SHORTEST_RAMP_S), np.zeros(3)
        _check_duration(lead_s + np.ptp(times_s) + ramp_s)
        return cls(
            CubicHermiteSpline(
                np.r_[times_s[0] - lead_s, times_s, times_s[-1] + _HELD_S + np.array([0, ramp_s])],
                np.vstack([rest, k, k[-1] + np.outer(_HELD_S + np.array([0, ramp_s / 2]), slopes[-1])]),
                np.vstack([rest, slopes, slopes[-1], rest]),
            )
        )

    @classmethod
    def from_corners(cls, times_s: np.ndarray, gradients: np.ndarray, pulses_s: tuple[float, ...]) -> "NominalPath":
        """`gradients` (corners, 3) in T/m are straight between their corners. Two at one time make a jump."""
        ramps_s = np.maximum(np.linalg.norm(gradients[[0, -1]], axis=1) * GAMMA / _SLEW, _SHORTEST_RAMP_S)
        times_s = np.r_[times_s[0] - ramps_s[0], times_s, times_s[-1] + ramps_s[1]]
        _check_duration(np.ptp(times_s))
        slopes, steps_s = np.pad(gradients * GAMMA, ((1, 1), (0, 0))), np.diff(times_s)
        lasting = steps_s > 0
        pieces = np.array([np.diff(slopes, axis=0)[lasting] / steps_s[lasting, None], slopes[:-1][lasting]])
        return cls(PPoly(pieces, np.r_[times_s[:-1][lasting], times_s[-1]]).antiderivative(), pulses_s)

    def k(self, times_s: np.ndarray) -> np.ndarray:
        """(times, 3) in rad/m, after the last pulse."""
        return self._area_at(times_s) - self._origin(self._area_at(np.array(self.pulses_s)))

    def terms(self, response: GradientResponse | None, field_t: float) -> TimeSeries:
        """All 20, valid after the last pulse. With no `response`, the gradients are played as they are."""
        start_s, step_s, area = self._rastered(response.step_s if response else RASTER_S)
        terms = np.zeros((len(area), ALL_TERMS))
        if response:
            terms[:, : response.harmonics] = response.played(area)
        else:
            terms[:, LINEAR] = area
        terms[:, HARMONICS:] = concomitant_terms(terms[:, LINEAR].T, step_s, field_t).T
        series = TimeSeries(start_s, step_s, terms)
        if self.pulses_s:
            terms -= self._origin(series.at(np.array(self.pulses_s)))
        else:  # an assumed prephaser is too rough a guess to give each shot a concomitant phase of its own
            terms[:, HARMONICS:] -= series.at(self.area.x[1:2])[:, HARMONICS:]
        return series

    def beyond_band(self, response: GradientResponse, times_s: np.ndarray) -> float:
        """The RMS at `times_s`, in rad/m, of the part of k that lies beyond the band of `response`."""
        start_s, step_s, area = self._rastered(response.step_s)
        beyond = response.beyond_band(area).take(np.rint((times_s - start_s) / step_s).astype(int), 0, mode="clip")
        return math.sqrt(np.square(beyond).sum(axis=1).mean())

    def _area_at(self, times_s: np.ndarray) -> np.ndarray:
        return self.area(np.clip(times_s, self.area.x[0], self.area.x[-1]))

    def _rastered(self, step_s: float) -> tuple[float, float, np.ndarray]:
        times_s = np.arange(math.floor(self.area.x[0] / step_s) - 2, math.ceil(self.area.x[-1] / step_s) + 8) * step_s
        return times_s[0], step_s, self._area_at(times_s)

    @staticmethod
    def _origin(at_pulses: np.ndarray) -> np.ndarray | float:
        """What integrals count from. An excitation starts the phase, and each refocusing pulse negates it."""
        origin = at_pulses[0] if len(at_pulses) else 0.0
        for value in at_pulses[1:]:
            origin = 2 * value - origin
        return origin


def _check_duration(duration_s: float) -> None:
    if not duration_s <= LONGEST_S:
        raise InputError(
            f"The gradients of a readout would last {duration_s:.3g} s, above the limit of {LONGEST_S:g} s for "
            "predicted terms. Check dwell_us, echo_spacing_ms and traj_unit."
        )
