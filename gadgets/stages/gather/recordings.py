"""Field recordings, held until the readout with their scan counter takes them."""

import math
from collections import Counter, OrderedDict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from gadgets.mrd.header import Header, WaveformEntry
from gadgets.mrd.messages import Waveform
from nfsense_core import InputError
from nfsense_core.fields.timing import samples_until

FIELD_WAVEFORMS = ("field_terms", "probe_phases", "probe_signals")
_OVERTAKEN_BY = 16  # later recordings that find their readouts, before one that has not is given up


def field_entry(header: Header) -> WaveformEntry | None:
    return next((entry for entry in header.waveforms if entry.name in FIELD_WAVEFORMS), None)


@dataclass(frozen=True)
class Camera:
    """What pairing needs to know about the field waveforms."""

    waveform_id: int
    first_sample_s: float  # from the readout's first sample
    overhang_s: float  # how far past the readout's end the terms may be read
    companion: "Camera | None" = None  # a second waveform that each readout has


@dataclass
class _Recording:
    arrival: int  # the number of acquisitions that came before it
    parts: list[Waveform] = field(default_factory=list)
    samples: Counter[int] = field(default_factory=Counter)  # by waveform id
    steps_s: dict[int, float] = field(default_factory=dict)  # of each id's first part


class Recordings:
    def __init__(self, camera: Camera | None) -> None:
        self.nbytes = 0
        self._camera = camera
        self._cameras = {each.waveform_id: each for each in (camera, camera and camera.companion) if each}
        self._held: dict[int, _Recording] = {}
        self._unmatched = OrderedDict[int, _Recording]()  # those whose counter no acquisition has had, oldest first
        self._expected: set[int] = set()
        self._claimed: set[int] = set()
        self._matched_arrivals: deque[int] = deque(maxlen=_OVERTAKEN_BY)
        self._acquisitions = 0
        self._latest_acquisition = -1
        self._counters_rise = True
        self._latest: dict[int, int] = {}  # the counter of the latest waveform with each id

    def add(self, waveform: Waveform) -> list[int]:
        """Hold a waveform, if it is the camera's. Returns the counters whose recordings may now be in."""
        if waveform.head.waveform_id not in self._cameras:
            return []
        counter = waveform.head.scan_counter
        if counter not in self._held:
            self._held[counter] = self._unmatched[counter] = _Recording(self._acquisitions)
            self._match(counter)
        recording, head = self._held[counter], waveform.head
        recording.parts.append(waveform)
        recording.samples[head.waveform_id] += head.number_of_samples
        recording.steps_s.setdefault(head.waveform_id, head.sample_time_us * 1e-6)
        self.nbytes += waveform.nbytes
        previous = self._latest.get(waveform.head.waveform_id)
        self._latest[waveform.head.waveform_id] = counter
        return [counter] if previous is None else [previous, counter]

    def expect(self, counter: int) -> None:
        """Note that an acquisition with this counter has come."""
        if self._camera is not None:
            self._acquisitions += 1
            self._counters_rise &= counter >= self._latest_acquisition
            self._latest_acquisition = counter
            self._expected.add(counter)
            self._match(counter)

    def claim(self, counter: int) -> None:
        """Note that a readout starts with this counter."""
        if self._camera is None:
            return
        if counter in self._claimed:
            raise InputError(
                f"Two readouts have the scan_counter {counter}, so their field waveforms cannot be told apart. "
                "Give each acquisition its own, or give the camera's files with --camera."
            )
        self._claimed.add(counter)

    def is_in(self, counter: int, end_s: float) -> bool:
        """Whether no part that may still come would change the terms of a readout that lasts until `end_s`."""
        return all(self._is_whole(camera, counter, end_s) for camera in self._cameras.values())

    def _is_whole(self, camera: Camera, counter: int, end_s: float) -> bool:
        recording = self._held.get(counter)
        if recording is None or (step_s := recording.steps_s.get(camera.waveform_id)) is None:
            return False
        if not 0 < step_s < math.inf:
            return True  # no further part can mend that
        overhang_s = camera.overhang_s if counter == self._latest.get(camera.waveform_id) else 0.0
        needed = samples_until(camera.first_sample_s, step_s, end_s + overhang_s)
        return recording.samples[camera.waveform_id] >= needed

    def parts(self, counter: int) -> tuple[Waveform, ...]:
        return tuple(self._held[counter].parts) if counter in self._held else ()

    def release(self, counters: Iterable[int]) -> None:
        for counter in counters:
            self.nbytes -= sum(part.nbytes for part in self.parts(counter))
            self._held.pop(counter, None)
            self._unmatched.pop(counter, None)
            self._expected.discard(counter)

    def _match(self, counter: int) -> None:
        """Once a recording has met its acquisition, give up those left behind, such as the dummy shots'."""
        if counter not in self._expected or counter not in self._unmatched:
            return
        self._matched_arrivals.append(self._unmatched.pop(counter).arrival)
        if self._counters_rise and len(self._matched_arrivals) == _OVERTAKEN_BY:
            horizon = min(self._matched_arrivals)
            while self._unmatched and next(iter(self._unmatched.values())).arrival < horizon:
                self.release([next(iter(self._unmatched))])
