"""An image's samples beside the fields that encoded them, in the core's conventions."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets.settings import Settings
from gadgets.stages.gather import Gathered
from gadgets.stages.model import Encoded, EncodedShot, Failure, ImageError, each_image
from gadgets.stages.model.geometry import image_grid
from gadgets.stages.model.phase_sign import for_sign
from gadgets.stages.reading import Readout
from gadgets.stages.terms.source import Fields, TermSource
from nfsense_core.fields.basis import LINEAR, up_to_order


def attach_terms(
    images: Iterable[Gathered | Failure], source: TermSource, phase_sign: int, settings: Settings
) -> Iterator[Encoded | Failure]:
    def encode(image: Gathered) -> Encoded:
        rotation = source.rotation(image)
        grid = image_grid(image.index, settings)
        with np.errstate(invalid="ignore"):  # what is not finite is reported below
            fields = source.fields(image, grid.in_frame(rotation))
        shots = [_shot(*pair, phase_sign, settings) for pair in zip(image.readouts, fields, strict=True)]
        use = source.use(image)
        unused = {**image.reading.unused, **use.unused}
        how = use.is_demodulated, use.traj_unit, use.other_units, unused, use.term_noise_rad
        return Encoded(image.index, grid, rotation, shots, *how)

    return each_image(encode, images)


def _shot(readout: Readout, fields: Fields, phase_sign: int, settings: Settings) -> EncodedShot:
    data = readout.data()
    if not np.isfinite(data).all():
        raise ImageError("The samples hold values that are not finite. Check the conversion of the raw data.")
    removed = 0 if fields.removed_phase is None else fields.removed_phase
    if not (np.isfinite(removed).all() and all(np.isfinite(series.values).all() for series in fields.term_series)):
        raise ImageError("The field terms hold values that are not finite. Export them again.")
    for_sign(data, phase_sign, in_place=True)
    if fields.removed_phase is not None:
        data *= np.exp(1j * fields.removed_phase).astype(np.complex64)[:, None]
    term_series = [
        replace(series, values=_used(series.values, fields.demodulated_to_m, settings)) for series in fields.term_series
    ]
    times_s = readout.times_s() if fields.times_s is None else fields.times_s
    return EncodedShot(times_s, data, term_series, readout.late_s, readout.is_reference)


def _used(terms: np.ndarray, demodulated_to_m: np.ndarray | None, settings: Settings) -> np.ndarray:
    terms = up_to_order(terms, settings.max_order)
    if settings.k0 == "on" and demodulated_to_m is None:
        return terms
    terms = terms.copy()
    terms[:, 0] *= {"on": 1, "off": 0, "negated": -1}[settings.k0]
    if demodulated_to_m is not None:
        terms[:, 0] -= terms[:, LINEAR] @ demodulated_to_m  # and not in the data, so that a delay moves it along
    return terms
