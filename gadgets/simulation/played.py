"""The fields that the scanner really plays: the nominal ones, eddy currents, drifts and concomitant terms."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

from gadgets.simulation.physics import PROTON_HZ_PER_T, basis
from gadgets.simulation.response import responded
from gadgets.simulation.subject import spread_directions
from gadgets.simulation.trajectories import PREPHASER_START_S, Trajectory, smooth_step

Terms = Callable[[np.ndarray], np.ndarray]  # times (samples,) in s → (samples, 20) in rad/mⁿ along the scanner's axes

_RASTER_S = 4e-6
_EDDY_TIMES_S = (60e-6, 900e-6)
_SHOT_TO_SHOT = 0.35  # of the part that all shots share
# Each harmonic's deviation is sized by the phase that it makes at the edge of a head.
_PHASE_RAD = np.repeat([0.6, 0.4, 0.7, 0.5], [1, 3, 5, 7])
_SIZES = _PHASE_RAD / np.abs(basis(0.09 * spread_directions(200))[:16]).max(axis=1)


def played_terms(trajectory: Trajectory, axes: np.ndarray, shot: int, key: tuple[int, ...]) -> Terms:
    """One shot's terms. The rows of `axes` are read, phase and slice in scanner axes; `key` seeds what varies."""
    protocol = trajectory.protocol
    end_s = trajectory.times[-1] + (max(protocol.camera_tail_us, 0) + abs(protocol.camera_delay_us) + 100) * 1e-6
    times = np.arange(PREPHASER_START_S - 10 * _RASTER_S, end_s, _RASTER_S)
    nominal = trajectory.k(shot, times) @ axes
    terms = np.zeros((len(times), 20))
    if protocol.fields == "nominal":
        terms[:, :16] = responded(nominal, _RASTER_S, protocol.deviation)
    else:
        terms[:, :16] = protocol.deviation * _deviations(trajectory, times, nominal, key)
        terms[:, 1:4] += nominal
    terms[:, 16:] = _concomitant(terms[:, 1:4], protocol.field_strength_t)
    if not protocol.play_all_terms:
        terms = _reportable(trajectory, axes, terms)
    spline = CubicSpline(times, terms)
    return lambda at: spline(np.maximum(at, times[0]))


def _deviations(trajectory: Trajectory, times: np.ndarray, nominal: np.ndarray, key: tuple[int, ...]) -> np.ndarray:
    """(times, 16): each harmonic is its own mixture of the low-passed trajectory, a drift and a slow ringing."""
    drive = nominal / (np.pi * trajectory.matrix / trajectory.fov_m)[trajectory.matrix > 1].max()
    decays = np.exp(-_RASTER_S / np.array(_EDDY_TIMES_S))
    eddies = [lfilter([1 - decay], [1, -decay], drive, axis=0) for decay in decays]
    progress = times / trajectory.duration_s * smooth_step(times / 1e-3)
    causes = np.column_stack([*eddies, 1.5 * progress, 0.5 * np.sin(5 * np.pi * progress)])
    shape = (causes.shape[1], 16)
    shared, own = np.random.default_rng(11), np.random.default_rng([trajectory.protocol.seed, *key])
    return causes @ (shared.uniform(-1, 1, shape) + _SHOT_TO_SHOT * own.uniform(-1, 1, shape)) * _SIZES


def _concomitant(k: np.ndarray, field_strength_t: float) -> np.ndarray:
    """(times, 4), for a symmetric gradient coil."""
    gamma = 2 * np.pi * PROTON_HZ_PER_T
    x, y, z = np.gradient(k, _RASTER_S, axis=0).T / gamma
    fields = np.column_stack([(x * x + y * y) / 2, z * z / 8, -x * z / 2, -y * z / 2]) / field_strength_t
    return gamma * cumulative_trapezoid(fields, dx=_RASTER_S, axis=0, initial=0)


def _reportable(trajectory: Trajectory, axes: np.ndarray, terms: np.ndarray) -> np.ndarray:
    protocol = trajectory.protocol
    if protocol.fields != "plain":
        return terms * protocol.term_flags
    encoded = axes if protocol.has_kz else axes[:2]
    linear = np.zeros_like(terms)
    linear[:, 1:4] = terms[:, 1:4] @ encoded.T @ encoded
    return linear
