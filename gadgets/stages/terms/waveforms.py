"""Field terms from waveforms: of the terms themselves, of probe phases or of probe signals."""

import logging
from dataclasses import replace

import numpy as np

from gadgets.mrd.header import Header, WaveformEntry
from gadgets.settings import Settings
from gadgets.stages.gather import Gathered
from gadgets.stages.gather.recordings import Camera
from gadgets.stages.model.index import ImageError
from gadgets.stages.positions import scanner_rotation
from gadgets.stages.reading import Readout
from gadgets.stages.terms.demodulation import demodulation_point, has_nominal_traj, shifted_axes
from gadgets.stages.terms.plain import PlainTraj, UnitJudge
from gadgets.stages.terms.probes import ProbeFitter
from gadgets.stages.terms.recorded import Recorded
from gadgets.stages.terms.source import (
    Fields,
    Use,
    check_traj_is_filled,
    flagged_terms,
    in_radians,
    present_terms,
    series_of,
)
from nfsense_core.fields.basis import spread
from nfsense_core.fields.frames import mapped_from_scanner
from nfsense_core.fields.timing import TimeSeries
from nfsense_core.grid import Grid

log = logging.getLogger(__name__)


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
