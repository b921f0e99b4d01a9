"""Field terms from waveforms: of the terms themselves, of probe phases or of probe signals."""

import logging
from dataclasses import replace

import numpy as np

from gadgets.mrd.header import Header, Parameters, WaveformEntry
from gadgets.settings import Settings
from gadgets.stages.gather import Gathered
from gadgets.stages.gather.recordings import Camera
from gadgets.stages.model import ImageError
from gadgets.stages.positions import scanner_rotation
from gadgets.stages.reading import Readout
from gadgets.stages.terms.demodulation import demodulation_point, has_nominal_traj, shifted_axes
from gadgets.stages.terms.plain import PlainTraj, UnitJudge
from gadgets.stages.terms.source import (
    Fields,
    Recorded,
    Use,
    check_traj_is_filled,
    flagged_terms,
    in_radians,
    present_terms,
    series_of,
)
from nfsense_core import Grid, InputError
from nfsense_core.fields.basis import PROTON_HZ_PER_T, spread
from nfsense_core.fields.frames import mapped_from_scanner
from nfsense_core.fields.probe_fit import Fit, Layout, fit_terms
from nfsense_core.fields.probes import ProbeRecord, Probes, record_of_phases, record_of_signals
from nfsense_core.fields.timing import TimeSeries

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


class WaveformSource:
    def __init__(self, entry: WaveformEntry, header: Header, settings: Settings, judge: UnitJudge | None) -> None:
        self._recorded = Recorded(entry, settings.delay_range_s, "field terms")
        self.camera: Camera | None = self._recorded.camera
        self._entry, self._header, self._settings = entry, header, settings
        self._fitter = None if entry.name == "field_terms" else ProbeFitter(entry, header, settings)
        self._shifted_axes = shifted_axes(settings, default=bool(entry.parameters.integer("fovShiftInData")))
        unmapped = replace(settings, axis_map=Settings.axis_map)  # the map is the camera's
        self._nominal = PlainTraj(unmapped, judge, gives_terms=False)
        self._stands_in = False

    def describe(self) -> str:
        probes = f" of {self._fitter.describe()}" if self._fitter else ""
        shift = ", with the off-centre demodulation undone" if self._shifted_axes else ""
        return f"{self._entry.name} in waveform {self._recorded.camera.waveform_id}{probes}{shift}"

    def use(self, image: Gathered) -> Use:
        unused = {"the waveforms hold phases": ["term_unit"]} if self._fitter else {}
        unused |= {} if self._fitter else {"the waveforms hold finished terms": ["field_strength_t"]}
        if not (self._shifted_axes and has_nominal_traj(image.index.head)):
            unused["no nominal traj is used"] = ["traj_unit", "traj_layout", "fov_shift_delay_us", "caipi_shift"]
        return Use(bool(self._shifted_axes), unused | {"the terms are measured": ["concomitant"]})

    def rotation(self, image: Gathered) -> np.ndarray:
        # Probes are moved to the scanner's axes instead, since their concomitant fields depend on which one is z.
        rotation = scanner_rotation(self._header, self._settings, needed=True)
        return rotation if self._fitter else mapped_from_scanner(self._settings.axis_map) @ rotation

    def fields(self, image: Gathered, grid: Grid) -> list[Fields]:
        if self._shifted_axes and has_nominal_traj(image.index.head):
            check_traj_is_filled(image)
        return [self._fields(image, grid, readout) for readout in image.readouts]

    def _fields(self, image: Gathered, grid: Grid, readout: Readout) -> Fields:
        term_series = [self._terms(self._recorded.of(readout))]
        point_m = demodulation_point(grid, self._shifted_axes)
        if point_m is None:
            return Fields(term_series)
        if has_nominal_traj(readout.head):
            removed = self._nominal_phase(image, grid, readout, point_m)
            # On request, the measured kz stands in for one that the nominal trajectory of bands leaves out.
            stands_in = self._settings.fov_shift and "slice" in self._shifted_axes and self._nominal.lacks_kz(image)
            return Fields(term_series, removed, demodulation_point(grid, ["slice"]) if stands_in else None)
        if not self._settings.fov_shift:
            raise ImageError(
                "Undoing its off-centre demodulation takes the nominal trajectory, but it has no traj. Add one, set "
                "fov_shift=read,phase to let the measured one stand in, or fov_shift=off if the data hold none.",
                setting="fov_shift",
            )
        if not self._stands_in:
            self._stands_in = True
            log.info("There is no nominal traj, so the measured one stands in for it in undoing the demodulation.")
        return Fields(term_series, demodulated_to_m=point_m)

    def _terms(self, recorded: TimeSeries) -> TimeSeries:
        channels = recorded.values
        if not channels.any():
            raise ImageError("The field recording is all zero. Check that the camera was triggered for it.")
        if self._fitter:
            return replace(recorded, values=self._fitter.terms(channels.T, recorded.start_s, recorded.step_s))
        if not np.isfinite(channels).all():
            raise ImageError("The field recording holds values that are not finite. Check the camera's export.")
        present = present_terms(flagged_terms(self._entry.parameters), channels.shape[1], "The field_terms waveform")
        return replace(recorded, values=in_radians(spread(channels, present), self._settings))

    def _nominal_phase(self, image: Gathered, grid: Grid, readout: Readout, point_m: np.ndarray) -> np.ndarray:
        phase = self._nominal.k(image, grid, readout, readout.traj()) @ point_m
        if not (delay_s := self._settings.fov_shift_delay_us * 1e-6):
            return phase
        term_series = series_of(readout, phase[:, None])
        return np.concatenate([series.shifted(delay_s)[:, 0] for series in term_series])
