"""A file's header and acquisitions, with what its Pulseq sequence says of them."""

import itertools
import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from xml.etree.ElementTree import Element

import numpy as np

from gadgets.mrd.editing import add_element, add_parameters, edited
from gadgets.mrd.header import Header, Multiband
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Flag, Message
from gadgets.mrd.sequence_facts import SLICE_SHIFT_MM, SLICE_SHIFTS, START_TIMES, START_US, TRAJ_UNIT, TRIGGER_TO_ADC
from gadgets.sequence.events import Adc, Sequence
from gadgets.sequence.gradients import GRADIENT_WAVEFORM, GradientWriter
from gadgets.sequence.prescan import NotCartesianError, sort_prescan
from gadgets.sequence.scan import sort_scan
from gadgets.sequence.sorting import Place, Sorted, reference_flag
from nfsense_core import InputError

log = logging.getLogger(__name__)

_DUMMY = 1 << (ismrmrd.ACQ_IS_DUMMYSCAN_DATA - 1)
_SKOPE_SYNC = 1 << (ismrmrd.ACQ_USER1 - 1)
# In the schema's order.
_LIMITS = ("kspace_encode_step_1", "kspace_encode_step_2", "average", "slice", "contrast", "phase", "repetition", "set")
_LARGEST_COUNTER = 2**16 - 1
_GRADIENTS_ID = 2048  # or the next that is free; other writers start at 1024


class SequenceMerger:
    """Everything that can be wrong with the pairing is refused here, before the first message."""

    def __init__(
        self,
        sequence: Sequence,
        header: Header,
        heads: list[ismrmrd.AcquisitionHeader],
        role: str | None,
        with_gradients: bool = False,
        multiband_factor: int | None = None,
    ) -> None:
        """`heads` are those of all acquisitions. Without a `role`, Cartesian lines of several echoes are a prescan.

        `with_gradients` puts the gradients around each readout before it, for predicting its field terms.
        """
        self._pieces = _paired(sequence, heads)
        self._encodings = _sorted(sequence, header, role, multiband_factor)
        if max(limit.maximum for encoding in self._encodings for limit in encoding.limits.values()) > _LARGEST_COUNTER:
            raise InputError(f"{sequence.path} has more images or lines than MRD can count. Split the scan.")
        excited = [(heads[index], adc) for index, (adc, _) in self._pieces.items() if adc.shot is not None]
        # Some interpreters place each slice themselves, and theirs is then the better word.
        self._places_slices = len({tuple(head.position) for head, _ in excited}) == 1
        self._gradients, self._renumbers, self._lasts = None, False, dict[tuple[int, ...], Adc]()
        if with_gradients and self._encodings[0].trajectory != "cartesian":
            taken = {entry.parameters.integer("waveformId") for entry in header.waveforms}
            free = next(number for number in itertools.count(_GRADIENTS_ID) if number not in taken)
            self._gradients = GradientWriter(sequence.blocks, free)
            self._renumbers = len({head.scan_counter for head in heads}) < len(heads)  # waveforms pair by it
            self._lasts = {_readout(adc, place): adc for adc, place in self._encodings[0].places.items()}
        self.header = edited(header, lambda root: _describe(root, sequence, self._encodings, self._gradients))
        recon = self.header.encodings[0].recon
        log.info(
            "%s gives the trajectory and the timing of %d ADCs: %s voxels over %s mm.",
            *(sequence.path, len(sequence.adcs)),
            *(" x ".join(f"{size:g}" for size in sizes) for sizes in (recon.matrix, recon.fov_mm)),
        )

    def messages(self, messages: Iterable[Message]) -> Iterator[Message]:
        index, segments = -1, dict[tuple[int, ...], int]()
        for message in messages:
            index += isinstance(message, Acquisition)
            if isinstance(message, Acquisition) and index in self._pieces:
                adc, first = self._pieces[index]
                message = self._merged(message, adc, first, segments)
                if self._renumbers:
                    message.head.scan_counter = index + 1
                if (
                    self._gradients
                    and message.traj.size
                    and not (message.head.idx.segment or message.has(Flag.NOT_IMAGING))
                ):
                    scan = self._encodings[0]
                    last = self._lasts[_readout(adc, scan.places[adc])]
                    yield from self._gradients.waveforms(adc, last, scan.axes, message.head)
            yield message

    def _merged(
        self, acquisition: Acquisition, adc: Adc, first: int, segments: dict[tuple[int, ...], int]
    ) -> Acquisition:
        """`first` is the ADC's sample that the acquisition starts with. `segments` counts each readout's pieces."""
        head = ismrmrd.AcquisitionHeader.from_buffer_copy(acquisition.head)
        head.sample_time_us, head.idx = adc.sampling.dwell_s * 1e6, ismrmrd.EncodingCounters()
        head.trajectory_dimensions, traj = 0, np.empty((head.number_of_samples, 0), np.float32)
        space = next((space for space, encoding in enumerate(self._encodings) if adc in encoding.places), None)
        if space is None:
            head.flags = head.flags & _SKOPE_SYNC | (Flag.NOISE if _is_noise(adc) else _DUMMY)
            return Acquisition(head, acquisition.data, traj)
        encoding, place = self._encodings[space], self._encodings[space].places[adc]
        is_last = first + head.number_of_samples == adc.sampling.samples
        head.flags, head.encoding_space_ref = place.flags & ~(0 if is_last else Flag.LAST_IN_SLICE.value), space
        for name, value in place.counters.items():
            setattr(head.idx, name, value)
        directions = np.array([head.read_dir[:], head.phase_dir[:], head.slice_dir[:]])
        head.position[:] = head.position[:] + 1e3 * self._places_slices * np.array(adc.slice_m) @ directions
        head.read_dir[:], head.phase_dir[:], head.slice_dir[:] = directions[encoding.axes]
        if place.centre_sample is not None:
            if first or not is_last:
                raise InputError("The prescan's lines come in segments. Acquire it with shorter lines.")
            head.center_sample = place.centre_sample
            return Acquisition(head, acquisition.data, traj)
        readout = _readout(adc, place)
        for other in [other for other in segments if other[0] != readout[0]]:
            del segments[other]
        head.idx.segment = segments[readout] = segments.get(readout, -1) + 1
        head.user_float[START_US] = (adc.dephased_s + first * adc.sampling.dwell_s) * 1e6
        has_bands = encoding.multiband.factor != 1
        if has_bands:  # the scanner demodulates the blips to the centre of the field of view, not to the slice
            head.user_float[SLICE_SHIFT_MM] = 1e3 * self._places_slices * adc.slice_m[encoding.axes[2]]
        head.trajectory_dimensions = 2 + (has_bands or encoding.recon.matrix[2] > 1)
        k = adc.k(first, head.number_of_samples)[:, encoding.axes[: head.trajectory_dimensions]]
        return Acquisition(head, acquisition.data, np.ascontiguousarray(k, np.float32))


def _readout(adc: Adc, place: Place) -> tuple[int, ...]:
    """Equal for the ADCs of one readout."""
    return adc.shot or 0, place.counters.get("contrast", 0), place.flags & Flag.PHASE_CORRECTION


def _is_noise(adc: Adc) -> bool:
    """A field camera's synchronisation shots have no excitation either, but a trigger, and hold its signal."""
    is_quiet = adc.shot is None and adc.trigger_s is None and not any(adc.sampling.moments)
    return bool(adc.labels.get("NOISE")) or is_quiet


def _paired(sequence: Sequence, heads: list[ismrmrd.AcquisitionHeader]) -> dict[int, tuple[Adc, int]]:
    """For the number of each acquisition that the sequence made: its ADC, and its first sample in that."""
    everything = list(range(len(heads)))
    not_noise = [index for index in everything if not heads[index].flags & Flag.NOISE.value]
    # The scanner may add noise scans and adjustments of its own, and a converter may put all noise into another file.
    channels = heads[not_noise[-1]].active_channels if not_noise else 0
    own = [index for index in not_noise if heads[index].active_channels == channels]
    imaging = [index for index in own if not heads[index].flags & Flag.NOT_IMAGING.value]
    signal = [adc for adc in sequence.adcs if not _is_noise(adc)]
    for indices, adcs in ((everything, sequence.adcs), (own, sequence.adcs), (own, signal), (imaging, signal)):
        starts = np.cumsum([0, *(heads[index].number_of_samples for index in indices)])
        bounds = np.cumsum([0.0, *(adc.sampling.samples for adc in adcs)])
        if starts[-1] == bounds[-1] and np.isin(bounds, starts).all():
            numbers = np.minimum(bounds.searchsorted(starts[:-1], "right"), len(adcs)) - 1
            return {i: (adcs[n], int(s - bounds[n])) for i, n, s in zip(indices, numbers, starts[:-1], strict=True)}
    raise InputError(
        f"{sequence.path} does not match the data: it has {sum(adc.sampling.samples for adc in signal)} samples in "
        f"{len(signal)} ADCs, and the data have {sum(heads[index].number_of_samples for index in own)} in {len(own)} "
        "acquisitions. Give the .seq file that the scanner ran for them."
    )


def _sorted(sequence: Sequence, header: Header, role: str | None, factor: int | None) -> list[Sorted]:
    excited = [adc for adc in sequence.adcs if adc.shot is not None and not _is_noise(adc)]
    navigators = [adc for adc in excited if adc.labels.get("NAV")]
    adcs, stated = [adc for adc in excited if not adc.labels.get("NAV")], header.encodings[0]
    if not adcs:
        raise InputError(f"{sequence.path} has only noise scans and navigators. Give the scan's own .seq file.")
    references = [adc for adc in adcs if reference_flag(adc.labels) == Flag.CALIBRATION]
    others = [adc for adc in adcs if reference_flag(adc.labels) != Flag.CALIBRATION]
    if role != "scan":
        try:
            prescan = sort_prescan(sequence, adcs, stated)
            if role or len(prescan.echo_times_s) > 1:
                return [prescan]
        except NotCartesianError:
            if role and not (references and others):
                raise
    if references and others:
        with suppress(NotCartesianError):
            prescan = sort_prescan(sequence, references, stated)
            if role == "calibration":
                return [prescan]
            if len(prescan.echo_times_s) > 1:
                return [sort_scan(sequence, others, navigators, stated, factor), prescan]
    return [sort_scan(sequence, adcs, navigators, stated, factor)]


def _describe(root: Element, sequence: Sequence, encodings: list[Sorted], gradients: GradientWriter | None) -> None:
    old = root.findall("encoding")
    place = list(root).index(old[0])
    for element in (*old, *root.findall("sequenceParameters")):
        root.remove(element)
    elements = [*(_encoding(encoding, sequence) for encoding in encodings), _timing(encodings)]
    root[place:place] = elements
    for entry in root.findall("waveformInformation"):
        if entry.findtext("waveformName") == GRADIENT_WAVEFORM:  # a saved stream has those of an earlier merge
            root.remove(entry)
    if gradients:
        entry = add_element(root, "waveformInformation", waveformName=GRADIENT_WAVEFORM, waveformType="other")
        add_parameters(add_element(entry, "userParameters"), {"waveformId": gradients.waveform_id})


def _encoding(encoding: Sorted, sequence: Sequence) -> Element:
    element = Element("encoding")
    for tag, space in (("encodedSpace", encoding.encoded), ("reconSpace", encoding.recon)):
        parent = add_element(element, tag)
        for name, sizes in (("matrixSize", space.matrix), ("fieldOfView_mm", space.fov_mm)):
            add_element(parent, name, **{axis: str(size) for axis, size in zip("xyz", sizes, strict=True)})
    limits = add_element(element, "encodingLimits")
    for name in _LIMITS:
        if limit := encoding.limits.get(name):
            add_element(limits, name.replace("encode", "encoding"), **{k: str(v) for k, v in vars(limit).items()})
    add_element(element, "trajectory").text = encoding.trajectory
    if encoding.trajectory != "cartesian":
        description = add_element(element, "trajectoryDescription", identifier="Pulseq")
        facts = {TRAJ_UNIT: "1/m", START_TIMES: "user_float"}
        if encoding.multiband.factor != 1:
            facts[SLICE_SHIFTS] = "user_float"
            _add_multiband(add_element(element, "parallelImaging"), encoding.multiband)
        add_parameters(description, facts | _trigger(encoding, sequence))
    return element


def _add_multiband(parent: Element, multiband: Multiband) -> None:
    add_element(parent, "accelerationFactor", kspace_encoding_step_1="1", kspace_encoding_step_2="1")
    entry = add_element(parent, "multiband")
    spacing = add_element(entry, "spacing")
    for value_mm in multiband.spacing_mm:
        add_element(spacing, "dZ").text = str(value_mm)
    texts = {"deltaKz": 0, "multiband_factor": multiband.factor, "calibration": "other", "calibration_encoding": 0}
    for name, text in texts.items():
        add_element(entry, name).text = str(text)


def _trigger(encoding: Sorted, sequence: Sequence) -> dict[str, float]:
    """For a field camera: as the sequence defines it, or else as all its readouts follow their triggers."""
    if len(defined := sequence.numbers(TRIGGER_TO_ADC)):
        return {TRIGGER_TO_ADC: float(defined[0])}
    lines = [adc for adc, place in encoding.places.items() if not place.flags & Flag.PHASE_CORRECTION]
    leads_s = [adc.trigger_s or np.nan for adc in {adc.shot: adc for adc in reversed(lines)}.values()]
    return {TRIGGER_TO_ADC: round(leads_s[0], 9)} if np.ptp(leads_s) < 1e-7 else {}


def _timing(encodings: list[Sorted]) -> Element:
    """A prescan inside a scan needs its echo times more than the scan does."""
    element = Element("sequenceParameters")
    places = encodings[0].places.items()
    excited_s = np.unique([adc.excited_s for adc, place in places if place.counters["slice"] == 0])
    if len(excited_s) > 1:
        add_element(element, "TR").text = f"{np.median(np.diff(excited_s)) * 1e3:.6g}"
    for time_s in encodings[-1].echo_times_s:
        add_element(element, "TE").text = f"{time_s * 1e3:.7g}"
    return element
