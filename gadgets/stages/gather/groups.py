"""Which acquisitions make one image, and when they are all in."""

import math
from collections import Counter, defaultdict, deque
from dataclasses import replace
from operator import attrgetter

import numpy as np

from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Flag, is_reference
from gadgets.settings import Settings
from gadgets.stages.gather.tally import Tally
from gadgets.stages.model.index import (
    IMAGE_COUNTERS,
    SHOT_COUNTERS,
    ImageError,
    ImageIndex,
    declared_count,
    is_short,
    limits_are_believable,
)
from gadgets.stages.reading import Reader
from gadgets.stages.reading.order import directions
from gadgets.stages.reading.pieces import LateReadoutError
from nfsense_core import InputError

_INNER_COUNTERS = (*SHOT_COUNTERS, "segment")
_image_counters, _inner_counters = attrgetter(*IMAGE_COUNTERS), attrgetter(*_INNER_COUNTERS)
_NAVIGATORS = 3  # the last of a run count; earlier ones are those of dummy or reference shots
_SAME_PLACE = 0.05  # mm of position, and hundredths of a direction
_LARGEST_COUNTER = 2**16 - 1
Key = tuple[int, ...]


class Group:
    """The acquisitions of one image, by their shot counters and segment, in order of arrival."""

    def __init__(self, index: ImageIndex, has_lines: bool) -> None:
        self.index, self.has_lines = index, has_lines
        self.acquisitions: dict[Key, Acquisition] = {}
        self.navigators: dict[Acquisition, list[Acquisition]] = {}  # by the line next to them
        self.references: list[Acquisition] = []
        self.nbytes = 0
        self._is_believable = limits_are_believable(index.encoding, index.head)
        self._within_limits = True
        self._flags_inner_loops = False  # the flag came after one shot or partition of several, so it says nothing
        self._expected = declared_count(index.encoding, SHOT_COUNTERS)
        segments = declared_count(index.encoding, ("segment",))
        # Siemens' EPI uses two segments to tell odd lines from even ones.
        self._segments_count = not (self.has_lines and segments == 2 and self._expected > 2)
        self._expected *= segments if self._segments_count else 1

    @property
    def counters(self) -> frozenset[int]:
        return frozenset(acquisition.head.scan_counter for acquisition in self.acquisitions.values())

    @property
    def fills_limits(self) -> bool:
        limits = self.index.encoding.limits
        counts_shots = any(name in limits for name in SHOT_COUNTERS[:2])
        counts_shots &= self._is_believable or not is_short(self.index.encoding, self.index.head)
        return counts_shots and self._within_limits and len(self.acquisitions) >= self._expected

    @property
    def promised(self) -> int:
        """How many acquisitions the limits and the acceleration promise at least."""
        encoding = self.index.encoding
        spare = 1 if self._counts_partitions else declared_count(encoding, ("kspace_encode_step_2",))
        shots = declared_count(encoding, SHOT_COUNTERS) // spare // math.prod(encoding.acceleration)
        planned = [self._planned_fraction(place) for place in range(2)]
        shots = min(shots, math.floor(declared_count(encoding, SHOT_COUNTERS) // spare * math.prod(planned) + 1e-6))
        segments = declared_count(encoding, ("segment",)) if self._segments_count else 1
        numbers, count = len({key[-1] for key in self.acquisitions}), len(self.acquisitions)
        # `segment` may run on from shot to shot, or share the lines out, as in a segmented EPI or a spin-echo train.
        shares_out = numbers > 1 and len({key[:-1] for key in self.acquisitions}) == count
        return max(shots, segments) if numbers == count or shares_out else shots * segments

    def _planned_fraction(self, place: int) -> float:
        """Of the lines or partitions that the limits span. A regular run up to their end has lost nothing."""
        limit, numbers = self.index.encoding.limits.get(SHOT_COUNTERS[place]), {key[place] for key in self.acquisitions}
        if limit is None or len(numbers) < 4:
            return 1.0
        steps = np.diff(sorted(numbers))
        skipped = min(numbers) - limit.minimum
        # Partial Fourier starts late, and some writers count on from their calibration lines.
        may_start_late = skipped < steps[0] or skipped > len(numbers) or is_short(self.index.encoding, self.index.head)
        is_whole = not np.ptp(steps) and may_start_late and limit.maximum - max(numbers) < steps[0]
        return min(1.0, len(numbers) / max(limit.count, 1)) if is_whole else 1.0

    @property
    def _counts_partitions(self) -> bool:
        """Some 2D files declare two partitions, and have one."""
        return self.index.is_volume or not (self.has_lines or self.index.encoding.encoded.matrix[2] == 2)

    def add(self, key: Key, acquisition: Acquisition) -> None:
        self.acquisitions[key] = acquisition
        self.nbytes += acquisition.nbytes
        for name, value in zip(_INNER_COUNTERS, key, strict=True):
            limit = self.index.encoding.limits.get(name)
            if not (limit.minimum <= value <= limit.maximum if limit else value == 0):
                self._within_limits = False

    def is_complete(self, last: Acquisition) -> bool:
        if self.fills_limits and "segment" in self.index.encoding.limits and self._is_believable:
            return True
        return last.has(Flag.LAST_IN_SLICE) and not self._only_a_loop_ended(last)

    def check(self) -> None:
        """Raise ImageError unless the acquisitions can make one image."""
        heads = [acquisition.head for acquisition in self.acquisitions.values()]
        if len({(head.active_channels, head.trajectory_dimensions) for head in heads}) > 1:
            raise ImageError("The acquisitions differ in their channels or traj columns. Export the scan again.")
        stored = b"".join([part for h in heads for part in (h.position, h.read_dir, h.phase_dir, h.slice_dir)])
        places = np.frombuffer(stored, np.float32).reshape(-1, 4, 3).astype(float)
        if not np.isfinite(places).all():
            raise ImageError("The position or orientation is not finite. Convert the raw data again.")
        if np.abs((places - places[0]) * [[1], [100], [100], [100]]).max() > _SAME_PLACE:
            raise ImageError(
                "The acquisitions differ in position or orientation. If they are several slices of a Pulseq scan, "
                "give --seq. Motion correction within an image is not supported."
            )
        # Converters leave zeros for data that they did not find. The solver would take them for a measurement.
        kept = (each.data[:, each.kept] for each in self.acquisitions.values())
        empty = sum(not ((data.size and data[0, 0]) or data.any()) for data in kept)
        if 0 < empty < len(heads):
            raise ImageError(
                f"{empty} of its {len(heads)} acquisitions hold only zeros. Check the conversion of the raw data, or "
                "leave them out."
            )

    def _only_a_loop_ended(self, last: Acquisition) -> bool:
        """Some sequences set the last-in-slice flag on every piece, partition or average. The limits show that."""
        encoding = self.index.encoding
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
    def __init__(self, reader: Reader, settings: Settings) -> None:
        self.nbytes = 0
        self.tally = Tally()
        self._reader, self._settings = reader, settings
        self._navigators: defaultdict[int, deque[Acquisition]] = defaultdict(lambda: deque(maxlen=_NAVIGATORS))
        self._trails: dict[int, bool] = {}  # whether a slice's navigators follow their lines; its first one shows it
        self._images_at: dict[tuple[int, int], list[Key]] = {}  # by slice and repetition, unless navigators lead
        self._unnavigated: dict[int, bool] = {}  # whether a slice's first image left without the navigators it needs
        self._references: dict[tuple[int, ...], dict[Key, Acquisition]] = {}  # by encoding and slice
        self._open: dict[Key, Group] = {}
        self._finished: dict[Key, frozenset[Key]] = {}
        self._key_sets: dict[frozenset[Key], frozenset[Key]] = {}  # shared, so that a long series costs nothing
        self._occurrences: Counter[Key] = Counter()
        self._latest: Key | None = None
        self._waits_for_close = settings.wait_for_close or settings.duplicates == "average"

    def add(self, acquisition: Acquisition) -> list[Group]:
        """Take one acquisition, and return the images that it shows to be complete."""
        head = acquisition.head
        if acquisition.has(Flag.PHASE_CORRECTION):
            self._add_navigator(acquisition)
        elif is_reference(acquisition):
            self._references.setdefault((head.encoding_space_ref, head.idx.slice), {})[_keys(head)[1]] = acquisition
        else:
            return [group for each in self._reader.admit(acquisition) for group in self._sort(each)]
        return []

    def _add_navigator(self, navigator: Acquisition) -> None:
        idx = navigator.head.idx
        images = self._images_at.get((idx.slice, idx.repetition), [])
        groups = [self._open[image] for image in images if image in self._open]
        if self._trails.setdefault(idx.slice, bool(images)) and groups:
            for group in groups:
                run = group.navigators.setdefault(next(reversed(group.acquisitions.values())), [])
                run[:] = [*run, navigator][-_NAVIGATORS:]
            return
        (waiting := self._navigators[idx.slice]).append(navigator)
        if self._trails[idx.slice] and self._unnavigated.get(idx.slice) and directions(list(waiting)).any():
            raise LateReadoutError(
                f"The navigators of slice {idx.slice} came after its lines, when its image had been made without them. "
                "Set wait_for_close=true to use them, or navigators=false."
            )

    def _sort(self, acquisition: Acquisition) -> list[Group]:
        if self._settings.duplicates != "refuse":
            acquisition = self._renumbered(acquisition)
        image, inner = _keys(acquisition.head)
        self._refuse_repeat(acquisition, image, inner)
        if image not in self._open:
            self._open[image] = Group(index := self._index(acquisition), self._reader.announces_lines(index))
            if self._trails.get((idx := acquisition.head.idx).slice, True):
                self._images_at.setdefault((idx.slice, idx.repetition), []).append(image)
        if navigators := self._navigators.pop(acquisition.head.idx.slice, None):
            self._open[image].navigators[acquisition] = list(navigators)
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
        due = [group for acquisition in self._reader.close() for group in self._sort(acquisition)]
        return due + [self._finish(image, at_close=True) for image in list(self._open)]

    def _index(self, acquisition: Acquisition) -> ImageIndex:
        return self._reader.index(acquisition.head)

    def _finish(self, image: Key, *, at_close: bool = False) -> Group:
        group = self._open.pop(image)
        if (number := group.index.head.idx.slice) not in self._unnavigated:
            lacks = not group.navigators and self._reader.takes_navigators(group.index)
            self._unnavigated[number] = lacks and bool(directions(list(group.acquisitions.values())).any())
        group.references = list(self._references.pop(image[:2], {}).values())
        # The limits of an EPI often span lines that an undeclared acceleration skips, so there the flag is trusted.
        self.tally.add(group.index, len(group.acquisitions), group.promised if at_close or not group.has_lines else 0)
        keys = frozenset(group.acquisitions)
        self._finished[image] = self._key_sets.setdefault(keys, keys)
        self.nbytes -= group.nbytes
        return group

    def _refuse_repeat(self, acquisition: Acquisition, image: Key, inner: Key) -> None:
        known = self._open[image].acquisitions if image in self._open else self._finished.get(image, ())
        if inner not in known and image not in self._finished:
            return
        counters = ", ".join(f"{name} {value}" for name, value in zip(_INNER_COUNTERS, inner, strict=True))
        which = f"{self._index(acquisition)} with {counters}"
        if inner in known:
            raise InputError(
                f"A readout repeats: {which}. Set duplicates=average or duplicates=repetitions. If the converter ran "
                "twice and appended, delete the file and convert it again."
            )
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
        number = getattr(head.idx, name) + earlier * declared_count(self._index(acquisition).encoding, (name,))
        if number > _LARGEST_COUNTER:
            raise InputError(f"The readouts repeat more often than the {name} counter can count. Split the scan.")
        setattr(head.idx, name, number)
        return replace(acquisition, head=head)


def _keys(head: ismrmrd.AcquisitionHeader) -> tuple[Key, Key]:
    """The counters that name an acquisition's image, and those that name it within the image."""
    idx = head.idx
    return (head.encoding_space_ref, *_image_counters(idx), *idx.user[:]), _inner_counters(idx)
