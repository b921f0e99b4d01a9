"""Eddy-current compensation: the scanner takes a predicted k0 out of the data, but a camera still sees the real one."""

from dataclasses import replace

import numpy as np

from gadgets.mrd.header import WaveformEntry
from gadgets.stages.gather import Gathered
from gadgets.stages.gather.recordings import Camera
from gadgets.stages.reading import Readout
from gadgets.stages.terms.source import Fields, Recorded, TermSource, Use
from nfsense_core import Grid, InputError

ECC_WAVEFORM = "ecc_phase"


class Compensated:
    """Another source's terms, with the compensation's phase to be put back into the data."""

    def __init__(self, source: TermSource, entry: WaveformEntry) -> None:
        self._source = source
        self._recorded = Recorded(entry, (0.0, 0.0), "eddy-current phase")  # it runs on the scanner's own clock
        own = self._recorded.camera
        if source.camera and source.camera.waveform_id == own.waveform_id:
            raise InputError(
                f"The header gives {ECC_WAVEFORM} and the field terms one waveformId, {own.waveform_id}. "
                "Give each its own, or set k0=off to do without the former."
            )
        self.camera: Camera | None = replace(source.camera, companion=own) if source.camera else own

    def describe(self) -> str:
        return f"{self._source.describe()}, and {ECC_WAVEFORM} in waveform {self._recorded.camera.waveform_id}"

    def use(self, image: Gathered) -> Use:
        return self._source.use(image)

    def rotation(self, image: Gathered) -> np.ndarray:
        return self._source.rotation(image)

    def fields(self, image: Gathered, grid: Grid) -> list[Fields]:
        return [self._restored(*pair) for pair in zip(image.readouts, self._source.fields(image, grid), strict=True)]

    def _restored(self, readout: Readout, fields: Fields) -> Fields:
        if not any(series.values[:, 0].any() for series in fields.term_series):
            return fields  # with no measured k0, the scanner's prediction is the best there is
        recorded = self._recorded.of(readout)
        if (channels := recorded.values.shape[1]) != 1:
            raise InputError(f"The {ECC_WAVEFORM} waveform has {channels} channels. Give it one, the phase in rad.")
        phase = recorded.at(readout.times_s())[:, 0]
        return replace(fields, removed_phase=phase if fields.removed_phase is None else fields.removed_phase + phase)
