"""Field terms from probe phases, by weighted least squares.

The weights are set at knots, and the maps from phases to terms are interpolated between those. A probe's weight is 0
from the last knot but one before its end, so it fades out and no term jumps. What the others then leave open is
settled by a weak prior, under which the highest order keeps following the gradients as it did before. The orders that
they determine stay exact.
"""

from dataclasses import dataclass

import numpy as np

from nfsense_core.fields.basis import (
    ALL_TERMS,
    HARMONICS,
    LINEAR,
    ORDER_OF_TERM,
    PROTON_HZ_PER_T,
    basis,
    concomitant_terms,
    rms_on_sphere,
)
from nfsense_core.fields.probes import ProbeRecord, Probes

_WORST_CONDITION = 1e3
_CONCOMITANT_ROUNDS = 3
_KNOT_SPACING_S = 500e-6
_LEAST_ERROR_RAD = (
    0.01  # fields outside the basis leave this much however strong the signal, so such probes weigh alike
)
_LEAST_SEEN = 0.01  # a cause with less of its energy before a failure is hardly extrapolated past it
_PRIOR_RAD = np.array([1e7, 1e7, 1e3, 10.0])  # the rms phase that a harmonic of each order may have at the probes


@dataclass(frozen=True)
class Layout:
    order: int  # the highest that some probes determine; 0 where they do not even determine the first
    condition: float  # of the basis at their positions, with lengths in units of their rms distance from the isocentre

    @classmethod
    def of(cls, positions_m: np.ndarray, max_order: int = 3) -> "Layout":
        for order in range(max_order, 0, -1):
            if len(positions_m) >= _count(order):
                condition = float(np.linalg.cond(basis(positions_m / _radius(positions_m), _count(order))))
                if condition < _WORST_CONDITION:
                    return cls(order, condition)
        return cls(0, np.inf)


@dataclass(frozen=True, eq=False)
class Fit:
    terms: np.ndarray  # (samples, 20), rad/mⁿ, for protons
    last_order: int  # what the probes that last to the end determine; with 0, the terms are worthless
    residual_order: int  # the highest that leaves a probe to spare; 0 if none does
    residual_rad: float  # rms, of the probes that last, under a fit of that order


def fit_terms(record: ProbeRecord, probes: Probes, order: int, field_t: float) -> Fit:
    """Fit the harmonics up to `order`, which the probes' layout must determine."""
    samples, count = record.phases.shape[1], _count(order)
    spacing = max(1, min(samples, round(_KNOT_SPACING_S / record.step_s)))
    maps = _maps(probes.positions_m, _weights(record, spacing), count)
    phases = record.phases * (PROTON_HZ_PER_T / probes.gamma_hz_per_t)
    # Probes cannot tell concomitant fields from harmonics, so those are predicted from the gradients.
    functions = basis(probes.positions_m)[:, HARMONICS:]
    linear, leak = _applied(maps[:, LINEAR], phases, spacing), maps[:, LINEAR] @ functions
    concomitant = concomitant_terms(linear, record.step_s, field_t)
    for _ in range(_CONCOMITANT_ROUNDS - 1):
        concomitant = concomitant_terms(linear - _applied(leak, concomitant, spacing), record.step_s, field_t)
    phases -= functions @ concomitant
    harmonics = _applied(maps, phases, spacing)
    failures = record.ends[(record.ends > 2 * spacing) & (record.ends < samples)]
    if len(failures):
        expected = _extrapolated(harmonics, failures.min() - 2 * spacing)
        harmonics += expected - _applied(maps @ basis(probes.positions_m, count), expected, spacing)
    terms = np.zeros((samples, ALL_TERMS))
    terms[:, :count], terms[:, HARMONICS:] = harmonics.T, concomitant.T
    lasting = record.ends == samples
    positions_m = probes.positions_m[lasting]
    last_order = Layout.of(positions_m, order).order
    return Fit(terms, last_order, *_residual(phases[lasting, :: 1 + samples // 1000], positions_m, last_order))


def _count(order: int) -> int:
    return (order + 1) ** 2


def _radius(positions_m: np.ndarray) -> float:
    return float(np.sqrt(np.square(positions_m).sum(axis=1).mean())) or 1.0


def _weights(record: ProbeRecord, spacing: int) -> np.ndarray:
    """One over each probe's phase error: (knots, probes), 1/rad."""
    samples = record.phases.shape[1]
    knots = np.arange(0, samples + spacing, spacing)
    errors = np.full((len(knots), len(record.phases)), _LEAST_ERROR_RAD)
    if record.snr is not None:
        starts = np.minimum(knots[:-1], samples - 1)
        means = np.add.reduceat(record.snr, starts, axis=1).T / np.diff(starts, append=samples)[:, None]
        errors = np.hypot(errors, 1 / np.maximum(np.vstack([means, means[-1]]), 1e-6))
    return (np.minimum(knots + spacing, samples)[:, None] <= record.ends) / errors


def _maps(positions_m: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """From phases to terms, at each knot: (knots, count, probes)."""
    radius, orders = _radius(positions_m), ORDER_OF_TERM[:count]
    prior = np.broadcast_to(np.diag(rms_on_sphere(1)[:count] / _PRIOR_RAD[orders]), (len(weights), count, count))
    q, r = np.linalg.qr(np.concatenate([weights[:, :, None] * basis(positions_m / radius, count), prior], axis=1))
    maps = np.linalg.solve(r, q[:, : len(positions_m)].swapaxes(1, 2))
    return maps * weights[:, None] / radius ** orders[:, None]


def _applied(maps: np.ndarray, values: np.ndarray, spacing: int) -> np.ndarray:
    """`maps` (knots, outputs, inputs), interpolated between their knots, times `values` (inputs, samples)."""
    result, ramp = np.empty((maps.shape[1], values.shape[1])), np.arange(spacing) / spacing
    for knot, start in enumerate(range(0, values.shape[1], spacing)):
        block = values[:, start : start + spacing]
        change = (maps[knot + 1] - maps[knot]) @ block
        result[:, start : start + spacing] = maps[knot] @ block + change * ramp[: block.shape[1]]
    return result


def _extrapolated(harmonics: np.ndarray, known: int) -> np.ndarray:
    """Harmonics (count, samples) as the gradients and a drift explain them, learnt from the first `known` samples."""
    linear = harmonics[LINEAR]
    causes = np.vstack([linear / (np.abs(linear).max() or 1.0), np.linspace(0, 1, linear.shape[1])])
    seen = causes[:, :known]
    gram = seen @ seen.T + _LEAST_SEEN * causes @ causes.T + 1e-6 * known * np.eye(len(causes))
    return np.linalg.solve(gram, seen @ harmonics[:, :known].T).T @ causes


def _residual(phases: np.ndarray, positions_m: np.ndarray, order: int) -> tuple[int, float]:
    if order and len(phases) == _count(order):
        order -= 1
    if not order:
        return 0, 0.0
    functions = basis(positions_m / _radius(positions_m), _count(order))
    left = phases - functions @ (np.linalg.pinv(functions) @ phases)
    return order, float(np.sqrt(np.square(left).mean()))
