"""Which acquisitions make one image, and when they are all in."""

import math
from collections import Counter
from dataclasses import replace

from gadgets.mrd.header import Header
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.settings import Settings
from gadgets.stages.frame import IMAGE_COUNTERS, SHOT_COUNTERS, Frame, declared_count
from gadgets.stages.gather.tally import Tally
from nfsense_core.errors import InputError

_INNER_COUNTERS = (*SHOT_COUNTERS, "segment")
_LONGEST_LINE = 4  # samples per voxel along the read axis, with oversampling and ramps
_ONE_LINE = 1.5  # echo spacings, or samples per voxel: less than this cannot hold two lines
_LARGEST_COUNTER = 2**16 - 1
Key = tuple[int, ...]


class LateReadoutError(InputError):
    """A readout came after its image had been given out. A source that can be read again may start over."""


class Group:
    """The acquisitions of one image, by their shot counters and segment, in order of arrival."""

    def __init__(self, frame: Frame, header: Header, settings: Settings) -> None:
        self.frame = frame
        self.acquisitions: dict[Key, Acquisition] = {}
        self.nbytes = 0
        self.dwell_s = (settings.dwell_us or frame.head.sample_time_us) * 1e-6
        spacing_ms = header.echo_spacing_ms if settings.echo_spacing_ms is None else settings.echo_spacing_ms
        self.spacing_s = None if spacing_ms is None else spacing_ms * 1e-3
        self._within_limits = True
        self._flags_inner_loops = False  # the flag came after one shot or partition of several, so it says nothing
        self._expected = declared_count(frame.encoding, SHOT_COUNTERS)
        segments = declared_count(frame.encoding, ("segment",))
        # Siemens' EPI uses two segments to tell odd lines from even ones.
        self._segments_count = not (self.has_lines and segments == 2 and self._expected > 2)
        self._expected *= segments if self._segments_count else 1

    @property
    def is_short(self) -> bool:
        """Whether its acquisitions are as short as a line."""
        return self.frame.head.number_of_samples < _LONGEST_LINE * self.frame.encoding.recon.matrix[0]

    @property
    def has_lines(self) -> bool:
        """Whether this is an EPI with one acquisition a line."""
        head, encoding = self.frame.head, self.frame.encoding
        if encoding.trajectory != "epi":
            return False
        if not self.spacing_s:
            return self.is_short
        # A line that outlasts a wrong spacing stays a line, and is refused. As a shot it would lose its B0 phase.
        samples, across = head.number_of_samples, min(encoding.recon.matrix[0], encoding.encoded.matrix[0])
        return samples * self.dwell_s < _ONE_LINE * self.spacing_s or samples < _ONE_LINE * across

    @property
    def counters(self) -> frozenset[int]:
        return frozenset(acquisition.head.scan_counter for acquisition in self.acquisitions.values())

    @property
    def fills_limits(self) -> bool:
        limits = self.frame.encoding.limits
        counts_shots = any(name in limits for name in SHOT_COUNTERS[:2])
        return counts_shots and self._within_limits and len(self.acquisitions) >= self._expected

    @property
    def promised(self) -> int:
        """How many acquisitions the limits and the acceleration promise at least."""
        encoding = self.frame.encoding
        spare = 1 if self._counts_partitions else declared_count(encoding, ("kspace_encode_step_2",))
        shots = declared_count(encoding, SHOT_COUNTERS) // spare // math.prod(encoding.acceleration)
        segments = declared_count(encoding, ("segment",)) if self._segments_count else 1
        runs_on = len({key[-1] for key in self.acquisitions}) == len(self.acquisitions)  # from shot to shot
        return max(shots, segments) if runs_on else shots * segments

    @property
    def _counts_partitions(self) -> bool:
        """Some 2D files declare two partitions, and have one."""
        return self.frame.is_volume or not (self.has_lines or self.frame.encoding.encoded.matrix[2] == 2)

    def add(self, key: Key, acquisition: Acquisition) -> None:
        self.acquisitions[key] = acquisition
        self.nbytes += acquisition.nbytes
        for name, value in zip(_INNER_COUNTERS, key, strict=True):
            limit = self.frame.encoding.limits.get(name)
            if not (limit.minimum <= value <= limit.maximum if limit else value == 0):
                self._within_limits = False

    def is_complete(self, last: Acquisition) -> bool:
        if self.fills_limits and "segment" in self.frame.encoding.limits:
            return True
        return last.has(Flag.LAST_IN_SLICE) and not self._only_a_loop_ended(last)

    def _only_a_loop_ended(self, last: Acquisition) -> bool:
        """Some sequences set the last-in-slice flag on every piece, partition or average. The limits show that."""
        encoding = self.frame.encoding
        pieces = encoding.limits.get("segment")
        if pieces and not self.has_lines and last.head.idx.segment < pieces.maximum:
            return True
        averages = encoding.limits.get("average")
        if averages and len({key[2] for key in self.acquisitions}) < averages.count:
            return True
        if len(self.acquisitions) >= self._expected:
            return False
        self._flags_inner_loops |= any(
            declared_count(encoding, (name,)) > 1 and len({key[place] for key in self.acquisitions}) == 1
            for place, name in enumerate(SHOT_COUNTERS[:2])
            if place == 0 or self._counts_partitions
        )
        return self._flags_inner_loops


class Grouper:
    def __init__(self, header: Header, settings: Settings) -> None:
        self.nbytes = 0
        self.tally = Tally()
        self._header, self._settings = header, settings
        self._open: dict[Key, Group] = {}
        self._finished: dict[Key, frozenset[Key]] = {}
        self._key_sets: dict[frozenset[Key], frozenset[Key]] = {}  # shared, so that a long series costs nothing
        self._occurrences: Counter[Key] = Counter()
        self._latest: Key | None = None
        self._waits_for_close = settings.wait_for_close or settings.duplicates == "average"

    def add(self, acquisition: Acquisition) -> list[Group]:
        """Take one acquisition, and return the images that it shows to be complete."""
        if self._settings.duplicates != "refuse":
            acquisition = self._renumbered(acquisition)
        image, inner = _keys(acquisition.head)
        self._refuse_repeat(acquisition, image, inner)
        if image not in self._open:
            self._open[image] = Group(self._frame(acquisition), self._header, self._settings)
        self._open[image].add(inner, acquisition)
        self.nbytes += acquisition.nbytes
        previous, self._latest = self._latest, image
        if self._waits_for_close:
            return []
        due = []
        # Where the limits say nothing of segments, only the next acquisition shows that no piece follows.
        if previous != image and previous in self._open and self._open[previous].fills_limits:
            due.append(self._finish(previous))
        if self._open[image].is_complete(acquisition):
            due.append(self._finish(image))
        return due

    def close(self) -> list[Group]:
        return [self._finish(image, at_close=True) for image in list(self._open)]

    def _frame(self, acquisition: Acquisition) -> Frame:
        return Frame(acquisition.head, self._header.encoding(acquisition.head.encoding_space_ref))

    def _finish(self, image: Key, *, at_close: bool = False) -> Group:
        group = self._open.pop(image)
        # The limits of an EPI often span lines that an undeclared acceleration skips, so there the flag is trusted.
        self.tally.add(group.frame, len(group.acquisitions), group.promised if at_close or not group.has_lines else 0)
        keys = frozenset(group.acquisitions)
        self._finished[image] = self._key_sets.setdefault(keys, keys)
        self.nbytes -= group.nbytes
        return group

    def _refuse_repeat(self, acquisition: Acquisition, image: Key, inner: Key) -> None:
        known = self._open[image].acquisitions if image in self._open else self._finished.get(image, ())
        if inner not in known and image not in self._finished:
            return
        counters = ", ".join(f"{name} {value}" for name, value in zip(_INNER_COUNTERS, inner, strict=True))
        which = f"{self._frame(acquisition)} with {counters}"
        if inner in known:
            raise InputError(f"A readout repeats: {which}. Set duplicates=average or duplicates=repetitions.")
        raise LateReadoutError(
            f"The readout of {which} came after encodingLimits or the last-in-slice flag had shown its image "
            "complete. Set wait_for_close=true."
        )

    def _renumbered(self, acquisition: Acquisition) -> Acquisition:
        """Give a readout that repeats a further average or repetition number."""
        image, inner = _keys(acquisition.head)
        earlier = self._occurrences[image + inner]
        self._occurrences[image + inner] += 1
        if not earlier:
            return acquisition
        name = "average" if self._settings.duplicates == "average" else "repetition"
        head = ismrmrd.AcquisitionHeader.from_buffer_copy(acquisition.head)
        number = getattr(head.idx, name) + earlier * declared_count(self._frame(acquisition).encoding, (name,))
        if number > _LARGEST_COUNTER:
            raise InputError(f"The readouts repeat more often than the {name} counter can count. Split the scan.")
        setattr(head.idx, name, number)
        return replace(acquisition, head=head)


def _keys(head: ismrmrd.AcquisitionHeader) -> tuple[Key, Key]:
    """The counters that name an acquisition's image, and those that name it within the image."""
    idx = head.idx
    image = (head.encoding_space_ref, *(getattr(idx, name) for name in IMAGE_COUNTERS), *idx.user)
    return image, tuple(getattr(idx, name) for name in _INNER_COUNTERS)
