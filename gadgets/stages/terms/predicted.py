"""Field terms that are predicted from a nominal trajectory: by the gradients' response, and the concomitant ones."""

import hashlib
import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.messages import Waveform
from gadgets.sequence.gradients import GRADIENT_WAVEFORM, read_gradients
from gadgets.sequence.response_file import read_response
from gadgets.settings import Settings
from gadgets.stages.gather import Gathered
from gadgets.stages.gather.recordings import Camera
from gadgets.stages.model import ImageError
from gadgets.stages.positions import scanner_rotation
from gadgets.stages.reading import Readout
from gadgets.stages.terms.source import Fields, TermSource, Use, along_slice_axes, waveform_id_of
from gadgets.stages.terms.waveforms import field_strength_t
from nfsense_core import Grid, InputError
from nfsense_core.fields.basis import HARMONICS, LINEAR, basis, up_to_order
from nfsense_core.fields.prediction import NominalPath
from nfsense_core.fields.timing import TimeSeries, samples_until

log = logging.getLogger(__name__)

_USUAL_GAIN_ERROR = 0.03  # a scanner's gradients are calibrated to about 1 %
_LONGEST_STEP_S = 10e-6  # between the terms that are kept
_MOST_UNKNOWN_RAD = 0.1  # RMS at the edge of the field of view, from the part of k beyond the response's band


def measured_beside_response(source: str, other_remedy: str = "") -> InputError:
    return InputError(
        f"girf predicts the field terms, but this scan has measured ones, in {source}. Leave girf out, which on a "
        f"server only its operator can do{other_remedy}."
    )


@dataclass(frozen=True, eq=False)
class _Prediction:
    terms: TimeSeries  # all 20, over the readout
    demodulated_k: np.ndarray  # (samples, 3), rad/m: the nominal k that the scanner shifted the field of view with


class Predicted:
    """The terms of a plain `traj`, or of the reader's. Readouts with the same gradients share one prediction."""

    def __init__(self, nominal: TermSource, header: Header, settings: Settings) -> None:
        self._nominal, self._header, self._settings = nominal, header, settings
        self._response = read_response(settings.girf) if settings.girf else None
        if self._response and np.abs(self._response.own_gains - 1).max() > _USUAL_GAIN_ERROR:
            log.warning(
                "The gradient response has gains of %.3f, %.3f and %.3f at 0 Hz, and the image shrinks by as much "
                "along x, y and z. The residual hardly shows that. If the gradients are not so far off, divide each "
                "input of girf by its gain.",
                *self._response.own_gains,
            )
        entry = next((entry for entry in header.waveforms if entry.name == GRADIENT_WAVEFORM), None)
        is_retimed = settings.dwell_us or settings.echo_spacing_ms is not None
        self._waveform_id = None if entry is None or is_retimed else waveform_id_of(entry)
        self.camera: Camera | None = None if self._waveform_id is None else Camera(self._waveform_id, 0.0, 0.0)
        # Those of each time series' latest image, by a digest of all that they depend on.
        self._kept: dict[tuple[int, ...], dict[bytes, _Prediction]] = {}
        self._latest: dict[bytes, _Prediction] = {}

    def describe(self) -> str:
        response = self._response
        if not (response or self._latest):
            return self._nominal.describe()
        what = "the concomitant terms"
        if response:
            what = f"{response.harmonics} harmonics by a response up to {response.band_hz / 1e3:.3g} kHz, and {what}"
        gradients = "the sequence's gradients" if self.camera else "it"
        return f"{self._nominal.describe()}; predicted from {gradients}: {what}"

    def use(self, image: Gathered) -> Use:
        use = self._nominal.use(image)
        if not self._is_plain(image):
            return replace(use, unused={**use.unused, "the terms are measured": ["concomitant"]})
        used = {"max_order", "field_strength_t", *(("k0", "fov_shift_delay_us") if self._response else ())}
        unused = {why: [name for name in names if name not in used] for why, names in use.unused.items()}
        if self._response:
            unused["the terms are predicted"] = ["denoise_terms"] * image.reading.has_own_traj
            unused["girf includes those terms"] = ["concomitant"] * (not self._settings.concomitant)
        return replace(use, unused=unused)

    def rotation(self, image: Gathered) -> np.ndarray:
        if not self._response:  # the concomitant fields are the same however the patient lies
            return self._nominal.rotation(image)
        if not self._is_plain(image) or self._settings.traj_layout == "plain_k0":
            raise measured_beside_response("its traj")
        return scanner_rotation(self._header, self._settings, needed=True)

    def fields(self, image: Gathered, grid: Grid) -> list[Fields]:
        nominal = self._nominal.fields(image, grid)
        if not self._is_plain(image):
            return nominal
        wholes = [_with_discarded(readout) for readout in image.readouts]
        of_wholes = nominal
        if any(whole is not readout for whole, readout in zip(wholes, image.readouts, strict=True)):
            of_wholes = self._nominal.fields(replace(image, reading=replace(image.reading, readouts=wholes)), grid)
        known, made, fields = self._latest | self._kept.get(image.index.series_key, {}), {}, []
        for readout, plain, whole, of_whole in zip(image.readouts, nominal, wholes, of_wholes, strict=True):
            times_s, k = whole.times_s(), _k(of_whole)
            parts = [part for part in readout.recording if part.head.waveform_id == self._waveform_id]
            how = np.r_[readout.is_navigated, *grid.axes]
            key = _digest(times_s, k, readout.times_s(), how, *(part.data for part in parts))
            if key not in known:
                known[key] = self._predict(self._path(readout, grid, parts, times_s, k), readout, plain, grid)
            made[key] = known[key]
            fields.append(self._played(made[key], readout, plain, grid) if self._response else _added(made[key], plain))
        self._latest = self._kept[image.index.series_key] = made
        return fields

    def _is_plain(self, image: Gathered) -> bool:
        return self._nominal.use(image).traj_unit is not None

    def _path(
        self, readout: Readout, grid: Grid, parts: list[Waveform], times_s: np.ndarray, k: np.ndarray
    ) -> NominalPath:
        if self.camera and not (parts or readout.is_reference):
            raise ImageError(
                f"No {GRADIENT_WAVEFORM} waveform came with its scan_counter {readout.counter}. Send the waveforms "
                "with the scan (client.py needs -w, and Gadgetron a WaveformReader)."
            )
        if not np.isfinite(k).all():
            raise ImageError("The traj holds values that are not finite. Export it again.")
        try:
            if not parts:  # pieces may overlap by a sample
                rises = np.diff(np.maximum.accumulate(times_s), prepend=-np.inf) > readout.pieces[0].dwell_s / 2
                return NominalPath.from_samples(times_s[rises], k[rises])
            corners_s, gradients, pulses_s = read_gradients(parts, readout.end_s)
            logical = along_slice_axes(gradients, self._settings, has_depth=True)
            return NominalPath.from_corners(corners_s, logical @ np.array(grid.axes)[::-1], pulses_s)
        except InputError as error:
            raise ImageError(str(error)) from None

    def _predict(self, path: NominalPath, readout: Readout, plain: Fields, grid: Grid) -> _Prediction:
        times_s, settings = readout.times_s(), self._settings
        if self._response:
            unknown_rad = path.beyond_band(self._response, times_s) * max(grid.fov_m[1:]) / 2
            if unknown_rad > _MOST_UNKNOWN_RAD:
                raise ImageError(
                    f"The band of the gradient response, up to {self._response.band_hz / 1e3:.3g} kHz, is too narrow "
                    f"for its trajectory: what lies beyond makes {unknown_rad:.2g} rad. Set girf to a wider response, "
                    "or check that traj is the nominal one, and dwell_us and echo_spacing_ms."
                )
        terms = path.terms(self._response, field_strength_t(self._header, settings))
        early_s = 0.0
        if self._response and readout.is_navigated and settings.delay_us == 0:
            early_s = _Echoes(readout, plain).lead_s(terms)
        dwell_s = readout.pieces[0].dwell_s
        step_s = dwell_s / math.ceil(dwell_s / _LONGEST_STEP_S - 1e-3)
        kept_s = times_s[0] + np.arange(samples_until(times_s[0], step_s, times_s[-1])) * step_s
        return _Prediction(
            TimeSeries(times_s[0], step_s, terms.at(np.clip(kept_s - early_s, terms.start_s, terms.end_s))),
            path.k(times_s + settings.fov_shift_delay_us * 1e-6),
        )

    def _played(self, prediction: _Prediction, readout: Readout, plain: Fields, grid: Grid) -> Fields:
        terms, point_m = prediction.terms, np.zeros(3) if plain.demodulated_to_m is None else plain.demodulated_to_m
        removed = prediction.demodulated_k @ point_m + (0 if plain.removed_phase is None else plain.removed_phase)
        if not readout.is_navigated:
            return Fields([terms], removed)
        # The navigators have taken all the phase between odd and even lines out of the data, the predicted too.
        values = up_to_order(terms.at(readout.times_s()), self._settings.max_order)
        functions = basis(np.array([grid.centre_m]), values.shape[1])[0]
        functions[0] = {"on": 1, "off": 0, "negated": -1}[self._settings.k0]
        removed += _Echoes(readout, plain).alternating(values @ functions - removed)
        # That includes what a delay does off-centre, so a further one must move the demodulation along.
        return Fields([terms], removed - values[:, LINEAR] @ point_m, point_m)


class _Echoes:
    """Where the lines of an echo train cross the centre of the read axis, which is what navigators see."""

    def __init__(self, readout: Readout, plain: Fields) -> None:
        k = _k(plain)
        self._lengths = [len(piece.times_s) for piece in readout.pieces]
        self._read = k[self._lengths[0] - 1] - k[0]
        along, times_s, starts = k @ self._read, readout.times_s(), np.cumsum([0, *self._lengths[:-1]])
        self._rows = starts + [np.abs(line).argmin() for line in np.split(along, starts[1:])]
        self._times_s, self._k = times_s[self._rows], along[self._rows]
        self._slopes = np.gradient(along, times_s)[self._rows]
        self._signs = np.sign(self._slopes)

    def lead_s(self, terms: TimeSeries) -> float:
        """By how much `terms` are ahead of a `traj` to which the navigators have given the whole delay."""
        ahead = self._odd_even(terms.at(self._times_s)[:, LINEAR] @ self._read - self._k)
        return ahead and ahead / float(np.abs(self._slopes).mean())

    def alternating(self, phase: np.ndarray) -> np.ndarray:
        """The part (samples,) of `phase` (samples,) that changes its sign from line to line."""
        return np.repeat(self._odd_even(phase[self._rows]) * self._signs, self._lengths)

    def _odd_even(self, values: np.ndarray) -> float:
        """The amplitude of that part of `values` (lines,). Differences rid them of a level and a drift."""
        order = min(2, len(values) - 1)
        pattern = np.diff(self._signs, order)
        return float(pattern @ np.diff(values, order) / (pattern @ pattern)) if order and pattern.any() else 0.0


def _k(plain: Fields) -> np.ndarray:
    return np.concatenate([series.values[:, LINEAR] for series in plain.term_series])


def _with_discarded(readout: Readout) -> Readout:
    """The gradients played during discarded samples too. Where their k jumps, a converter has left it out."""
    pieces = []
    for piece in readout.pieces:
        line, kept = piece.acquisition, piece.acquisition.kept
        if kept != slice(0, len(line.traj)):
            steps = np.abs(np.diff(line.traj[:, :2], axis=0)).max(axis=1)
            if steps.max() <= 2 * steps[kept.start : kept.stop - 1].max(initial=0):
                head = type(line.head).from_buffer_copy(line.head)
                head.discard_pre = head.discard_post = 0
                piece = replace(piece, acquisition=replace(line, head=head))
        pieces.append(piece)
    return readout if pieces == readout.pieces else replace(readout, pieces=pieces)


def _added(prediction: _Prediction, plain: Fields) -> Fields:
    """With the concomitant terms, and otherwise as it is."""
    term_series = []
    for series in plain.term_series:
        values = prediction.terms.at(series.start_s + np.arange(len(series.values)) * series.step_s).copy()
        values[:, :HARMONICS] = np.pad(series.values, ((0, 0), (0, HARMONICS - series.values.shape[1])))
        term_series.append(replace(series, values=values))
    return replace(plain, term_series=term_series)


def _digest(*arrays: np.ndarray) -> bytes:
    digest = hashlib.blake2b()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()
