"""A scan's header and messages, with a camera's recordings as field waveforms."""

import itertools
import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from gadgets.camera.pairing import pair
from gadgets.camera.skope import CameraScan, WaveformParameters
from gadgets.camera.survey import Survey, renumbered
from gadgets.mrd.editing import add_element, add_parameters, edited
from gadgets.mrd.header import Header, WaveformEntry
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import FIRST_CUSTOM_WAVEFORM_ID, Acquisition, Message, Waveform
from gadgets.mrd.sequence_facts import TRIGGER_TO_ADC
from gadgets.settings import Settings
from gadgets.stages.gather.recordings import FIELD_WAVEFORMS, field_entry
from gadgets.stages.positions import UNDONE_SHIFTS, is_camera_export, is_sync_shot
from gadgets.stages.terms.demodulation import UNKNOWN_SHIFT, has_nominal_traj, is_off_centre
from nfsense_core import InputError
from nfsense_core.fields.basis import PROTON_HZ_PER_T
from nfsense_core.fields.timing import samples_until

log = logging.getLogger(__name__)

_TRIGGER_DELAYS_S = {"triggerToAcquisitionDelay": 1e-3, TRIGGER_TO_ADC: 1.0}  # Skope's, and Pulseq's
_MOST_SAMPLES = 2**16 - 1  # of one waveform
_SPARE_S = 1e-3  # kept past a readout's end, for a delay that is set or found further down the chain


class Merger:
    """Everything that can be wrong with the pairing is refused here, before the first message."""

    def __init__(self, camera: CameraScan, header: Header, found: Survey, settings: Settings) -> None:
        if settings.takes_traj:
            raise InputError("traj_layout takes the terms from traj, and --camera from the camera. Give one of them.")
        _check_field_strength(camera, header)
        self._camera, self._renumbers = camera, not found.counters_rise
        self._recordings = pair(found.shots, camera.triggers, camera.sync_dynamics, settings)
        self._first_sample_s = _first_sample_s(camera, header, settings)
        _check_cover(camera, self._first_sample_s, found, settings)
        spare_s = _SPARE_S + max(0.0, settings.delay_range_s[1])
        self._ends_s = {shot.place: shot.span_s[1] + spare_s for shot in found.readouts}
        others = {_waveform_id(entry) for entry in header.waveforms if entry.name not in FIELD_WAVEFORMS}
        self._id = min(set(range(FIRST_CUSTOM_WAVEFORM_ID, FIRST_CUSTOM_WAVEFORM_ID + len(others) + 1)) - others)
        self._replaced = {self._id, *map(_waveform_id, header.waveforms)} - others
        parameters: WaveformParameters = {
            "waveformId": self._id,
            "fovShiftInData": int(_shift_is_in_data(header, found, settings)),
            "firstSample_us": round(self._first_sample_s * 1e6, 6),
        }
        self.header = _described(header, camera.waveform_name, parameters | camera.parameters())
        log.info(
            "%d recording(s) of %s serve %d readout(s); their first sample is at %.6g µs of each.",
            *(len(set(self._recordings.values())), camera.table.path, len(self._recordings)),
            self._first_sample_s * 1e6,
        )

    def messages(self, messages: Iterable[Message]) -> Iterator[Message]:
        """Those that were surveyed, each readout behind its recording."""
        place = -1
        for message in messages:
            if not isinstance(message, Acquisition):
                if message.head.waveform_id not in self._replaced:
                    yield message
                continue
            place += 1
            if self._renumbers:
                message = replace(message, head=renumbered(message.head, place + 1))
            if place in self._recordings:
                yield from self._waveforms(place, message.head)
            if not is_sync_shot(message):
                yield message

    def _waveforms(self, place: int, first: ismrmrd.AcquisitionHeader) -> Iterator[Waveform]:
        camera = self._camera
        samples = min(camera.table.samples, samples_until(self._first_sample_s, camera.step_s, self._ends_s[place]))
        with np.errstate(over="ignore", invalid="ignore"):  # the chain reports what is not finite
            channels = camera.read(self._recordings[place], samples).astype(np.float32, order="C")
        for start in range(0, samples, _MOST_SAMPLES):
            part = np.ascontiguousarray(channels[:, start : start + _MOST_SAMPLES])
            head = ismrmrd.WaveformHeader()
            head.version, head.waveform_id, head.sample_time_us = 1, self._id, camera.step_s * 1e6
            head.measurement_uid, head.scan_counter = first.measurement_uid, first.scan_counter
            head.time_stamp = first.acquisition_time_stamp
            head.channels, head.number_of_samples = part.shape
            yield Waveform(head, part.view(np.uint32))


def _waveform_id(entry: WaveformEntry) -> int | None:
    return entry.parameters.integer("waveformId")


def _check_field_strength(camera: CameraScan, header: Header) -> None:
    field_t = header.field_strength_t or (header.resonance_hz or 0) / PROTON_HZ_PER_T
    if field_t > 1e-3 and camera.field_t and abs(camera.field_t / field_t - 1) > 0.15:
        raise InputError(
            f"{camera.description.path} was recorded at {camera.field_t:.3g} T, but the scan at {field_t:.3g} T. "
            "Give the camera's recording of this scan."
        )


def _first_sample_s(camera: CameraScan, header: Header, settings: Settings) -> float:
    """The time of a recording's first sample, from its readout's first."""
    if settings.trigger_to_adc_us is not None:
        return camera.delay_s - settings.trigger_to_adc_us * 1e-6
    places = [header.parameters, *(encoding.description for encoding in header.encodings)]
    for (name, unit_s), place in itertools.product(_TRIGGER_DELAYS_S.items(), places):
        if (delay := place.number(name)) is not None:
            return camera.delay_s - delay * unit_s
    entry = field_entry(header)
    if entry and (first_sample_us := entry.parameters.number("firstSample_us")) is not None:
        return first_sample_us * 1e-6
    raise InputError(
        "The header does not say how long after the camera's trigger a readout starts. Set trigger_to_adc_us, or "
        "give the Pulseq file with --seq. delay_us=auto refines it."
    )


def _check_cover(camera: CameraScan, first_sample_s: float, found: Survey, settings: Settings) -> None:
    trigger_to_adc_s = camera.delay_s - first_sample_s
    spans_s = np.array([shot.span_s for shot in found.readouts]) + trigger_to_adc_s
    start_s, end_s = spans_s.min(), spans_s.max()
    least_s, greatest_s = settings.delay_range_s
    lacking_s = max(camera.delay_s - start_s - max(0, greatest_s), end_s + min(0, least_s) - camera.end_s)
    if lacking_s > camera.step_s:
        raise InputError(
            f"The camera recorded from {camera.delay_s * 1e3:.3f} to {camera.end_s * 1e3:.3f} ms after its trigger, "
            f"but the readouts last from {start_s * 1e3:.3f} to {end_s * 1e3:.3f} ms. Check that they belong "
            "together, or set trigger_to_adc_us."
        )


def _shift_is_in_data(header: Header, found: Survey, settings: Settings) -> bool:
    """What the header is to say. The setting `fov_shift` overrides it further down the chain."""
    if entry := field_entry(header):
        return bool(entry.parameters.integer("fovShiftInData"))
    heads = [head for head in found.heads.values() if is_off_centre(head, header, settings)]
    if settings.fov_shift or not heads or header.parameters.integer(UNDONE_SHIFTS) == 1:
        return False
    if has_nominal_traj(heads[0]):
        return True
    if is_camera_export(header):
        raise InputError(UNKNOWN_SHIFT)
    log.warning(
        "The scan is off-centre, and is taken to be free of the scanner's demodulation, since nothing says. "
        "For raw data as the scanner wrote them, set fov_shift=read,phase."
    )
    return False


def _described(header: Header, name: str, parameters: WaveformParameters) -> Header:
    """The header with this field waveform in place of any other."""

    def describe(root: Element) -> None:
        for old in root.findall("waveformInformation"):
            if (old.findtext("waveformName") or "").strip() in FIELD_WAVEFORMS:
                root.remove(old)
        entry = add_element(root, "waveformInformation", waveformName=name, waveformType="other")
        add_parameters(add_element(entry, "userParameters"), parameters)

    return edited(header, describe)
