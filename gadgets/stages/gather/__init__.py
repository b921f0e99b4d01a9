"""Acquisitions and waveforms in, whole images' worth of readouts out."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from gadgets.mrd.header import Header
from gadgets.mrd.messages import Acquisition, Flag, Message
from gadgets.settings import Settings
from gadgets.stages.gather.groups import Group, Grouper
from gadgets.stages.gather.recordings import Camera, Recordings, field_entry
from gadgets.stages.model import Failure, ImageIndex, each_image
from gadgets.stages.reading import Reader, Reading, Readout
from nfsense_core import InputError
from nfsense_core.resources import GIGABYTE


@dataclass(frozen=True, eq=False)
class Gathered:
    index: ImageIndex
    reading: Reading
    counters: frozenset[int]  # the scan counters of its acquisitions
    nbytes: int
    warnings: tuple[str, ...] = ()  # about this image alone; the log sums them up at the end

    @property
    def readouts(self) -> list[Readout]:
        return self.reading.readouts


def gather(
    messages: Iterable[Message], header: Header, settings: Settings, camera: Camera | None
) -> Iterator[Gathered | Failure]:
    """Yield each image as soon as its acquisitions, and the recordings that `camera` describes, are in."""
    reader = Reader(header, settings, has_recordings=field_entry(header) is not None and not settings.takes_traj)
    grouper, waiting = Grouper(reader, settings), _Waiting(Recordings(camera), reader)
    budget = settings.resources.memory_bytes
    for message in messages:
        if isinstance(message, Acquisition):
            if not message.has(Flag.PHASE_CORRECTION):
                waiting.recordings.expect(message.head.scan_counter)
            yield from waiting.admit(grouper.add(message))
        else:
            yield from waiting.retry(waiting.recordings.add(message))
        if grouper.nbytes + waiting.nbytes + waiting.recordings.nbytes > budget:
            raise InputError(
                f"More than {budget / GIGABYTE:.3g} GB of data wait for the rest of their images. Raise memory_gb, "
                "or check that field terms, and encodingLimits or last-in-slice flags, come with the data."
            )
    yield from waiting.admit(grouper.close(), at_close=True)
    yield from waiting.close()
    grouper.tally.warn()


class _Waiting:
    """Images whose acquisitions are all in, until their recordings are too."""

    def __init__(self, recordings: Recordings, reader: Reader) -> None:
        self.recordings = recordings
        self.nbytes = 0
        self._reader = reader
        # By the counter of the first recording that the image lacks, with that readout's place in it.
        self._by_counter: dict[int, tuple[Gathered, int]] = {}
        self._fullest: Counter[int] = Counter()  # the most acquisitions that an image of each encoding was due

    def admit(self, groups: list[Group], *, at_close: bool = False) -> Iterator[Gathered | Failure]:
        for group, image in zip(groups, each_image(partial(self._formed, at_close=at_close), groups), strict=True):
            if isinstance(image, Failure):
                self.recordings.release(group.counters)
                yield image
            else:
                self.nbytes += image.nbytes
                yield from self._try(image)

    def retry(self, counters: Iterable[int]) -> Iterator[Gathered]:
        for counter in counters:
            if counter in self._by_counter:
                yield from self._try(*self._by_counter.pop(counter))

    def close(self) -> Iterator[Gathered]:
        for counter in list(self._by_counter):
            yield self._paired(self._by_counter.pop(counter)[0])

    def _formed(self, group: Group, at_close: bool) -> Gathered:
        group.check()
        reading = self._reader.read(group.index, list(group.acquisitions.values()), group.navigators, group.references)
        for readout in reading.readouts:
            self.recordings.claim(readout.counter)
        return Gathered(group.index, reading, group.counters, group.nbytes, self._shortfall(group, at_close))

    def _shortfall(self, group: Group, at_close: bool) -> tuple[str, ...]:
        """Lines that end in a last-in-slice flag may be fewer than the limits promise, as under partial Fourier."""
        promised = group.promised if at_close or not group.has_lines else 0
        space, count = group.index.head.encoding_space_ref, len(group.acquisitions)
        due = self._fullest[space] = max(self._fullest[space], count, promised)
        return (f"The image is made from part of its data: {count} of {due} acquisitions.",) if count < due else ()

    def _try(self, image: Gathered, start: int = 0) -> Iterator[Gathered]:
        """The readouts before `start` have their recordings."""
        for place in range(start, len(image.readouts)):
            readout = image.readouts[place]
            if not self.recordings.is_in(readout.counter, readout.end_s):
                self._by_counter[readout.counter] = image, place
                return
        yield self._paired(image)

    def _paired(self, image: Gathered) -> Gathered:
        readouts = [replace(readout, recording=self.recordings.parts(readout.counter)) for readout in image.readouts]
        self.recordings.release(image.counters)
        self.nbytes -= image.nbytes
        return replace(image, reading=replace(image.reading, readouts=readouts))
