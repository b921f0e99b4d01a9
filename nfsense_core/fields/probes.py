"""Field terms from the phases of NMR field probes."""

from dataclasses import dataclass

import numpy as np

from nfsense_core.errors import InputError
from nfsense_core.fields.basis import ALL_TERMS, HARMONICS, LINEAR, ORDER_OF_TERM, basis

PROTON_HZ_PER_T = 42.577478e6
_TERMS_OF_ORDERS = (16, 9, 4)
_WORST_CONDITION = 1e3
_CONCOMITANT_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Probes:
    positions_m: np.ndarray  # (probes, 3), scanner axes
    offsets_t: np.ndarray  # (probes,), each probe's static field offset
    gamma_hz_per_t: float = PROTON_HZ_PER_T

    def offset_phases(self, samples: int, step_s: float) -> np.ndarray:
        """What the offsets accrue from the first sample: (samples, probes), rad."""
        return np.outer(np.arange(samples) * step_s, 2 * np.pi * self.gamma_hz_per_t * self.offsets_t)


def terms_from_signals(signals: np.ndarray, step_s: float, probes: Probes, field_t: float) -> np.ndarray:
    """Terms (samples, 20) from complex signals (samples, probes), with phases referred to the first sample."""
    offsets = probes.offset_phases(len(signals), step_s)
    phases = np.unwrap(np.angle(signals) - offsets, axis=0)
    return _fit(phases - phases[0], step_s, probes, field_t)


def terms_from_phases(phases: np.ndarray, step_s: float, probes: Probes, field_t: float) -> np.ndarray:
    """Terms (samples, 20) from unwrapped, absolute phases (samples, probes) in rad."""
    return _fit(phases - probes.offset_phases(len(phases), step_s), step_s, probes, field_t)


def concomitant_terms(linear: np.ndarray, step_s: float, field_t: float) -> np.ndarray:
    """Terms 16 to 19 (samples, 4) that a symmetric gradient coil adds to `linear` (samples, 3) in rad/m."""
    gamma = 2 * np.pi * PROTON_HZ_PER_T
    x, y, z = np.diff(linear, axis=0, prepend=linear[:1]).T / (gamma * step_s)
    fields = np.column_stack([(x * x + y * y) / 2, z * z / 8, -x * z / 2, -y * z / 2]) / field_t
    return gamma * step_s * np.cumsum(fields, axis=0)


def _fit(phases: np.ndarray, step_s: float, probes: Probes, field_t: float) -> np.ndarray:
    proton_phases = phases * (PROTON_HZ_PER_T / probes.gamma_hz_per_t)
    functions = basis(probes.positions_m)
    inverse = _inverse(probes.positions_m)
    harmonics = proton_phases @ inverse.T
    # The probes cannot tell concomitant fields from harmonics, so those are predicted from the gradients.
    leak = (inverse @ functions[:, HARMONICS:]).T
    terms = np.zeros((len(phases), ALL_TERMS))
    terms[:, : len(inverse)] = harmonics
    for _ in range(_CONCOMITANT_ROUNDS):
        terms[:, HARMONICS:] = concomitant_terms(terms[:, LINEAR], step_s, field_t)
        terms[:, : len(inverse)] = harmonics - terms[:, HARMONICS:] @ leak
    return terms


def _inverse(positions_m: np.ndarray) -> np.ndarray:
    """The least-squares map (terms, probes) of the highest order that the probes determine."""
    radius = np.sqrt(np.square(positions_m).sum(axis=1).mean()) or 1.0
    for count in _TERMS_OF_ORDERS:
        functions = basis(positions_m / radius, count)
        if len(positions_m) >= count and np.linalg.cond(functions) < _WORST_CONDITION:
            return np.linalg.pinv(functions) / radius ** ORDER_OF_TERM[:count, None]
    raise InputError(
        f"The {len(positions_m)} probes cannot determine even the first-order terms, which takes 4 that are not in "
        "one plane. Check their positions."
    )
