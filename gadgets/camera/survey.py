"""A first pass over a scan, to learn its shots before any is given a recording."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Flag, Message
from gadgets.settings import Settings
from gadgets.stages.gather.groups import Group, Grouper
from gadgets.stages.model.index import IMAGE_COUNTERS, SHOT_COUNTERS
from gadgets.stages.positions import is_sync_shot
from gadgets.stages.reading import Reader
from gadgets.stages.route import NO_DATA, is_imaging
from nfsense_core import InputError

COUNTERS = (*IMAGE_COUNTERS, *SHOT_COUNTERS)
Idle = Literal["sync", "dummy"]

_NO_SAMPLES = np.empty((0, 0), np.float32)


@dataclass(frozen=True, slots=True)
class Shot:
    place: int  # of its first acquisition, among all of the scan's
    kind: Literal["readout", "sync", "dummy"]
    counters: tuple[int, ...] = ()  # `COUNTERS`, then the encoding and the user counters
    span_s: tuple[float, float] = (0.0, 0.0)  # of the samples that are kept


@dataclass
class Survey:
    shots: list[Shot] = field(default_factory=list)  # in order of time
    heads: dict[int, ismrmrd.AcquisitionHeader] = field(default_factory=dict)  # one for each slice
    counters_rise: bool = True  # whether scan_counter tells the acquisitions apart

    @property
    def readouts(self) -> list[Shot]:
        return [shot for shot in self.shots if shot.kind == "readout"]


def survey(messages: Iterable[Message], header: Header, settings: Settings) -> Survey:
    """Readouts are formed by the chain's own rules, so that each recording will find the readout meant for it."""
    found, idle, pieces = Survey(), list[tuple[int, Idle]](), 1
    by_channels: dict[int, list[Shot]] = {}
    heads: dict[int, dict[int, ismrmrd.AcquisitionHeader]] = {}
    for reader, group in _groups(_imaging(messages, header, settings, found, idle), header, settings):
        channels = group.index.head.active_channels
        heads.setdefault(channels, {}).setdefault(group.index.head.idx.slice, group.index.head)
        for readout in reader.timing(group.index, list(group.acquisitions.values())).readouts:
            head, pieces = readout.head, max(pieces, len(readout.pieces))
            counters = (*(getattr(head.idx, name) for name in COUNTERS), head.encoding_space_ref, *head.idx.user)
            span_s = (float(readout.pieces[0].times_s[0]), readout.end_s)
            by_channels.setdefault(channels, []).append(Shot(head.scan_counter, "readout", counters, span_s))
    if not by_channels:
        raise InputError(f"--camera found no readouts to pair. {NO_DATA} A prescan takes no camera.")
    channels = max(by_channels)  # lines with fewer are the body coil's
    found.heads = heads[channels]
    found.shots = sorted([*by_channels[channels], *_idle_shots(idle, pieces)], key=lambda shot: shot.place)
    return found


def _imaging(
    messages: Iterable[Message], header: Header, settings: Settings, found: Survey, idle: list[tuple[int, Idle]]
) -> Iterator[Acquisition]:
    """The imaging data without samples, with their place as scan_counter. Sync and dummy lines are noted in `idle`."""
    latest = -1
    for place, acquisition in enumerate(message for message in messages if isinstance(message, Acquisition)):
        head = acquisition.head
        if acquisition.has(Flag.NOISE) or head.is_flag_set(ismrmrd.ACQ_IS_PHASECORR_DATA):
            continue
        if is_sync_shot(acquisition) or head.is_flag_set(ismrmrd.ACQ_IS_DUMMYSCAN_DATA):
            idle.append((place, "sync" if is_sync_shot(acquisition) else "dummy"))
        elif not acquisition.has(Flag.NOT_IMAGING) and is_imaging(header, acquisition, settings):
            found.counters_rise &= head.scan_counter > latest
            latest = head.scan_counter
            yield Acquisition(renumbered(head, place), _NO_SAMPLES, acquisition.traj)


def renumbered(head: ismrmrd.AcquisitionHeader, counter: int) -> ismrmrd.AcquisitionHeader:
    copy = ismrmrd.AcquisitionHeader.from_buffer_copy(head)
    copy.scan_counter = counter
    return copy


def _groups(acquisitions: Iterable[Acquisition], header: Header, settings: Settings) -> Iterator[tuple[Reader, Group]]:
    groupers: dict[int, tuple[Reader, Grouper]] = {}
    for acquisition in acquisitions:
        channels = acquisition.head.active_channels
        if channels not in groupers:
            reader = Reader(header, settings, has_recordings=True)
            groupers[channels] = reader, Grouper(reader, settings)
        reader, grouper = groupers[channels]
        yield from ((reader, group) for group in grouper.add(acquisition))
    for reader, grouper in groupers.values():
        yield from ((reader, group) for group in grouper.close())


def _idle_shots(lines: list[tuple[int, Idle]], pieces: int) -> Iterator[Shot]:
    """Such lines often carry no counters. They are taken to come in as many pieces as a readout, if that adds up."""
    totals, seen = Counter(kind for _, kind in lines), Counter[Idle]()
    for place, kind in lines:
        if totals[kind] % pieces or seen[kind] % pieces == 0:
            yield Shot(place, kind)
        seen[kind] += 1
