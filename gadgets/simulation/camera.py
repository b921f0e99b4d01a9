"""What a field camera records of a shot, and how the header describes it."""

import math

import numpy as np

from gadgets.simulation.physics import PROTON_HZ_PER_T, basis
from gadgets.simulation.played import Terms
from gadgets.simulation.protocol import Protocol
from gadgets.simulation.subject import spread_directions

WAVEFORM_ID = 1100
_HARMONICS = 16
_MOST_GROWTH = 2.0  # as in measured recordings


def probe_positions_m(count: int) -> np.ndarray:
    """(probes, 3) along the scanner's axes."""
    return (spread_directions(count) * (0.095 + 0.012 * np.cos(1.7 * np.arange(count)))[:, None]).round(6)


def probe_offsets_t(count: int) -> np.ndarray:
    return (3e-6 * np.sin(1 + 2.1 * np.arange(count))).round(10)


def reported(protocol: Protocol, terms: Terms, times: np.ndarray) -> np.ndarray:
    """The terms (times, 20) that a camera with the protocol's delay gives for `times`."""
    return terms(times - protocol.camera_delay_us * 1e-6)


def measured(protocol: Protocol, terms: np.ndarray, elapsed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The reported columns of `terms` (times, 20), with noise in the harmonics that grows as the probes decay."""
    sizes = np.sqrt(np.mean(basis(0.1 * spread_directions(200))[:_HARMONICS] ** 2, axis=1) * _HARMONICS)
    noise = _phase_noise(protocol, elapsed, _HARMONICS, rng).T / sizes
    return (terms + np.pad(noise, ((0, 0), (0, terms.shape[1] - _HARMONICS))))[:, np.array(protocol.term_flags)]


def recording(protocol: Protocol, terms: Terms, last_sample_s: float, rng: np.random.Generator) -> np.ndarray:
    """The channels (channels, samples) of a shot's waveform, in float32."""
    dwell_us = float(np.float32(protocol.camera_dwell_us))
    span_us = protocol.camera_lead_us + last_sample_s * 1e6 + protocol.camera_tail_us
    elapsed = np.arange(math.ceil(span_us / dwell_us) + 1) * dwell_us * 1e-6
    seen = reported(protocol, terms, elapsed - protocol.camera_lead_us * 1e-6)
    channels = (
        _probes(protocol, seen, elapsed, rng) if protocol.has_probes else measured(protocol, seen, elapsed, rng).T
    )
    return np.ascontiguousarray(channels, np.float32)


def _phase_noise(protocol: Protocol, elapsed: np.ndarray, channels: int, rng: np.random.Generator) -> np.ndarray:
    """(channels, times), rad."""
    growth = np.minimum(np.exp(elapsed * 1e3 / protocol.probe_decay_ms), _MOST_GROWTH)
    return protocol.camera_noise_mrad * 1e-3 * growth * rng.standard_normal((len(elapsed), channels)).T


def _probes(protocol: Protocol, terms: np.ndarray, elapsed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    gamma = protocol.probe_gamma_hz_per_t or PROTON_HZ_PER_T
    phases = (terms @ basis(probe_positions_m(protocol.probes))).T * (gamma / PROTON_HZ_PER_T)
    phases += 2 * np.pi * gamma * np.outer(probe_offsets_t(protocol.probes), elapsed)
    if protocol.fields == "probe_phases":
        return phases + _phase_noise(protocol, elapsed, protocol.probes, rng)
    probe = np.arange(protocol.probes)[:, None]
    signals = (1 + 0.3 * np.cos(probe)) * np.exp(1j * (phases + 2.0 * probe) - elapsed * 1e3 / protocol.probe_decay_ms)
    channels = np.stack([signals.real, signals.imag], axis=1).reshape(-1, len(elapsed))
    return channels + protocol.camera_noise_mrad * 1e-3 * rng.standard_normal(channels.shape[::-1]).T


def waveform_parameters(protocol: Protocol) -> dict[str, int | float | str]:
    parameters: dict[str, int | float | str] = {
        "waveformId": WAVEFORM_ID,
        "firstSample_us": -float(protocol.camera_lead_us),
    }
    if protocol.fov_shift_in_data:
        parameters["fovShiftInData"] = 1
    if protocol.has_probes:
        parameters["probePositions_m"] = _listed(probe_positions_m(protocol.probes))
        parameters["probeOffsets_T"] = _listed(probe_offsets_t(protocol.probes))
        if protocol.probe_gamma_hz_per_t:
            parameters["probeGamma_Hz_per_T"] = float(protocol.probe_gamma_hz_per_t)
    elif not isinstance(protocol.terms, int):
        parameters["kBasisMask"] = basis_mask(protocol)
    return parameters


def basis_mask(protocol: Protocol) -> str:
    return _listed(np.array(protocol.term_flags, int))


def _listed(values: np.ndarray) -> str:
    return ",".join(map(str, values.ravel().tolist()))
