"""Probe waveforms: what the header says of them, and what the log says of their fit."""

import logging

import numpy as np

from gadgets.mrd.header import Header, Parameters, WaveformEntry
from gadgets.settings import Settings
from gadgets.stages.model.index import ImageError
from nfsense_core.errors import InputError
from nfsense_core.fields.concomitant import PROTON_HZ_PER_T
from nfsense_core.fields.frames import mapped_from_scanner
from nfsense_core.fields.probe_fit import Fit, Layout, fit_terms
from nfsense_core.fields.probes import ProbeRecord, Probes, record_of_phases, record_of_signals

log = logging.getLogger(__name__)

_FARTHEST_PROBE_M = 1.0
_PROBE_GAMMAS_HZ_PER_T = (1e6, 1e8)


class ProbeFitter:
    """Fits each recording of a scan, and tells of each failing probe once."""

    def __init__(self, entry: WaveformEntry, header: Header, settings: Settings) -> None:
        self._name, self._header, self._settings = entry.name, header, settings
        self._probes = _probes(entry.parameters, mapped_from_scanner(settings.axis_map))
        self._count = len(self._probes.positions_m)
        self._layout = Layout.of(self._probes.positions_m, settings.max_order)
        if not self._layout.order:
            raise InputError(
                f"The {self._count} probes cannot determine even the first-order terms, which takes 4 that are not in "
                "one plane. Check their positions."
            )
        if self._layout.order < settings.max_order and self._count >= (self._layout.order + 2) ** 2:
            log.warning("The positions of the %d probes determine only order %d.", self._count, self._layout.order)
        self._residual = ""
        self._lost: set[int] = set()
        self._least_order = self._layout.order

    def describe(self) -> str:
        layout = self._layout
        return f"{self._count} probes fitted to order {layout.order}, condition {layout.condition:.3g}{self._residual}"

    def terms(self, channels: np.ndarray, start_s: float, step_s: float) -> np.ndarray:
        """Terms (samples, 20) from a recording's channels (channels, samples)."""
        record = self._record(channels, step_s)
        fit = fit_terms(record, self._probes, self._layout.order, field_strength_t(self._header, self._settings))
        lost = {
            int(probe): start_s + record.ends[probe] * step_s
            for probe in np.argsort(record.ends)
            if record.ends[probe] < channels.shape[1]
        }
        if not fit.last_order:
            raise ImageError(
                f"{len(lost)} of its {self._count} probes fail, the last {max(lost.values()) * 1e3:.1f} ms into the "
                "readout, which leaves too few for even the first order. Check the probes, or shorten the readout."
            )
        self._report(fit, lost, start_s)
        return fit.terms

    def _record(self, channels: np.ndarray, step_s: float) -> ProbeRecord:
        are_signals = self._name == "probe_signals"
        expected = self._count * (2 if are_signals else 1)
        if len(channels) != expected:
            raise InputError(
                f"The {self._name} waveform has {len(channels)} channels, but probePositions_m calls for "
                f"{expected}. List each probe that the waveform holds, or give the camera's files with --camera."
            )
        if are_signals:
            return record_of_signals(channels[::2], channels[1::2], step_s, self._probes)
        return record_of_phases(channels, step_s, self._probes)

    def _report(self, fit: Fit, lost: dict[int, float], start_s: float) -> None:
        """`lost` gives the time at which each failing probe ends, on the readout's clock."""
        level = logging.DEBUG if self._residual else logging.INFO
        residual = f"residual {fit.residual_rad:.2g} rad rms at order {fit.residual_order}"
        self._residual = f", {residual if fit.residual_order else 'no probe to spare for a residual'}"
        log.log(level, "Field terms from %s.", self.describe())
        for probe, time_s in lost.items():
            log.log(
                logging.DEBUG if probe in self._lost else logging.WARNING,
                "Probe %d (counting from 1), at %s mm, %s; it is left out wherever that happens.",
                probe + 1,
                np.round(self._probes.positions_m[probe] * 1e3).astype(int).tolist(),
                f"fails {time_s * 1e3:.1f} ms into a readout" if time_s > start_s else "gives no usable signal",
            )
        self._lost.update(lost)
        if fit.last_order < self._least_order:
            self._least_order = fit.last_order
            log.warning(
                "The %d probes that are left determine only order %d; higher terms are fitted as far as they allow.",
                *(self._count - len(lost), fit.last_order),
            )


def field_strength_t(header: Header, settings: Settings) -> float:
    field_t = settings.field_strength_t or (header.resonance_hz or 0) / PROTON_HZ_PER_T
    if not field_t > 1e-3:  # absent, or not in Hz
        field_t = header.field_strength_t or 0
    if not field_t > 0:
        raise InputError(
            "The header gives no field strength, which the concomitant fields depend on. Set field_strength_t.",
            setting="field_strength_t",
        )
    return field_t


def _probes(parameters: Parameters, mapping: np.ndarray) -> Probes:
    coordinates = parameters.numbers("probePositions_m") or []
    if not coordinates or len(coordinates) % 3 or np.abs(coordinates).max() > _FARTHEST_PROBE_M:
        raise InputError(
            "The header's probePositions_m must give x,y,z of each probe, in metres. "
            "Write it so, or give the camera's files with --camera."
        )
    positions = np.reshape(coordinates, (-1, 3)) @ mapping
    offsets = parameters.numbers("probeOffsets_T") or [0.0]
    if len(offsets) != len(positions) and offsets != [0.0]:
        raise InputError(
            f"The header has {len(positions)} probes but {len(offsets)} probeOffsets_T. "
            "Give one for each probe, or none."
        )
    gamma = parameters.number("probeGamma_Hz_per_T") or PROTON_HZ_PER_T
    if not _PROBE_GAMMAS_HZ_PER_T[0] < gamma < _PROBE_GAMMAS_HZ_PER_T[1]:
        raise InputError(f"The header's probeGamma_Hz_per_T is {gamma:g}. Give it in Hz/T, such as 40.074e6 for 19F.")
    return Probes(positions, np.broadcast_to(offsets, len(positions)), gamma)
