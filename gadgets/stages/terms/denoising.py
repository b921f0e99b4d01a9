"""Measured terms without the camera's noise, before they are interpolated to the receiver's samples."""

import logging
from collections import defaultdict
from dataclasses import replace

import numpy as np

from gadgets.stages.gather import Gathered
from gadgets.stages.gather.recordings import Camera
from gadgets.stages.terms.source import Fields, TermSource, Use
from nfsense_core import Grid
from nfsense_core.fields.basis import rms_on_sphere
from nfsense_core.fields.denoising import denoised

log = logging.getLogger(__name__)

_SCALP_M = 0.1


class Denoising:
    """Another source's terms. Those of a readout are one series, in which a gap is a jump and stays one."""

    def __init__(self, source: TermSource) -> None:
        self._source = source
        self.camera: Camera | None = source.camera
        self._noise_rad, self._has_told = 0.0, False

    def describe(self) -> str:
        noise = f", freed of {self._noise_rad * 1e3:.2g} mrad of noise at 10 cm" if self._noise_rad else ""
        return self._source.describe() + noise

    def use(self, image: Gathered) -> Use:
        return replace(self._source.use(image), term_noise_rad=self._noise_rad)

    def rotation(self, image: Gathered) -> np.ndarray:
        return self._source.rotation(image)

    def fields(self, image: Gathered, grid: Grid) -> list[Fields]:
        fields = self._source.fields(image, grid)
        by_shape = defaultdict(list)
        for index, each in enumerate(fields):
            if all(np.isfinite(series.values).all() for series in each.term_series):  # the others are refused later
                by_shape[
                    sum(len(series.values) for series in each.term_series), each.term_series[0].values.shape[1]
                ].append(index)
        squared = 0.0
        for (samples, count), indices in by_shape.items():
            terms = np.concatenate(
                [series.values for index in indices for series in fields[index].term_series], dtype=float
            )
            found = denoised(terms.reshape(-1, samples, count))
            squared += len(indices) * np.square(found.noise * rms_on_sphere(_SCALP_M)[:count]).sum()
            for index, values in zip(indices, found.terms, strict=True) if found.noise.any() else ():
                fields[index] = _with_values(fields[index], values)
        self._noise_rad = float(squared / len(fields)) ** 0.5
        if self._noise_rad and not self._has_told:
            self._has_told = True
            log.info("The field terms hold %.2g mrad of white noise at 10 cm, which is removed.", self._noise_rad * 1e3)
        return fields


def _with_values(fields: Fields, values: np.ndarray) -> Fields:
    parts = np.split(values, np.cumsum([len(series.values) for series in fields.term_series[:-1]], dtype=int))
    term_series = [replace(series, values=part) for series, part in zip(fields.term_series, parts, strict=True)]
    return replace(fields, term_series=term_series)
