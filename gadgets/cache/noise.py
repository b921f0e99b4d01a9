"""Noise that comes as a measurement of its own, as Siemens sends it, and whitens the exam's later streams."""

import hashlib
import io
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets.cache.folder import Cache, Entry, Label, Wanted
from gadgets.calibration.exam import Exam, digest
from gadgets.mrd.header import Header
from gadgets.mrd.messages import Acquisition, Flag, Message
from gadgets.mrd.wire import CLOSE, encode, read_items
from gadgets.settings import Settings
from gadgets.stages.noise import NoiseScans
from nfsense_core import InputError

log = logging.getLogger(__name__)

_MOST_BYTES = 64 * 2**20  # kept of one stream; far more than a covariance needs
_HEAD_BYTES = 1024  # with its Python objects


class CachedNoise:
    """One stream's view of the cached noise."""

    def __init__(self, cache: Cache, header: Header, settings: Settings) -> None:
        self._cache, self._header, self._settings = cache, header, settings
        self._own = NoiseScans()
        self._scans: dict[int, list[Acquisition]] = defaultdict(list)  # by channel count, until other lines come
        self._room_bytes = _MOST_BYTES

    def supplied(self, messages: Iterable[Message]) -> Iterator[Message]:
        """The stream, with cached noise ahead of the first lines that its own noise does not cover."""
        seen: set[int] = set()  # channel counts
        for message in messages:
            if isinstance(message, Acquisition) and len(message.data) not in seen:
                if message.has(Flag.NOISE):
                    self._hold(message)
                elif not message.has(Flag.NOT_IMAGING):
                    seen.add(len(message.data))
                    self._scans.clear()
                    if self._own.covariance(len(message.data)) is None:
                        yield from self._find(message)
            yield message

    def keep(self) -> None:
        """Store the noise of a stream that had nothing else."""
        usable = {coils: scans for coils, scans in self._scans.items() if self._own.covariance(coils) is not None}
        if not usable:
            log.warning("The stream holds only noise scans, which are too short, zero or not finite. None was cached.")
        measurement = self._header.identifiers.get("measurementID")
        for coils, scans in usable.items():
            content = b"".join([*map(encode, scans), CLOSE])
            exam = Exam.of(self._header, scans[0].head, self._settings)
            if not any(exam.table_position or ()):  # noise scans often carry no geometry
                exam = replace(exam, table_position=None)
            label = Label(
                exam,
                self._header.coil_labels,
                coils,
                noise_checksum=hashlib.sha256(content).hexdigest(),
                measurement=measurement and digest("measurementID", measurement),
            )
            log.info("Stored the noise %s, of %d channels.", self._cache.store_noise(label, content).name, coils)

    def _hold(self, scan: Acquisition) -> None:
        self._own.add(scan)
        if self._room_bytes > 0:
            self._room_bytes -= scan.nbytes + _HEAD_BYTES
            self._scans[len(scan.data)].append(scan)

    def _find(self, first: Acquisition) -> list[Acquisition]:
        """The noise that the header names, else the exam's newest."""
        try:
            entries = [entry for entry in self._cache.entries() if entry.age_hours <= self._cache.hours]
        except InputError:  # a stream with its own calibration can do without the cache
            return []
        wanted = Wanted(Exam.of(self._header, first.head, self._settings), self._header.coil_labels, (len(first.data),))
        wanted.look_over(entries)
        named = {digest("measurementID", text) for text in self._header.noise_measurements}
        labelled = [(entry, label) for entry in entries if (label := entry.label()) and label.noise_checksum]
        for entry, label in sorted(labelled, key=lambda pair: pair[1].measurement not in named):
            if label.measurement in named:  # the scanner knows best whether a move of the table calls for new noise
                label = replace(label, exam=replace(label.exam, table_position=None, header_table_position=None))
            if not wanted.differences(label) and (scans := self._read(entry, label)):
                log.info("Whitening with the noise %s, %.0f min old.", entry.name, entry.age_hours * 60)
                if not wanted.is_named_by(label.exam) and label.measurement not in named:
                    log.info("The headers give no identity to compare, so coils and position alone chose that noise.")
                return scans
        return []

    def _read(self, entry: Entry, label: Label) -> list[Acquisition]:
        """In the stream's own order of channels; none if that is unknown."""
        stored, own = label.coil_labels, self._header.coil_labels
        is_reordered = bool(stored and own) and stored != own
        if is_reordered and not len(stored) == len(own) == len(set(own)) == label.coils:
            return []
        try:
            content = entry.noise_path.read_bytes()
        except FileNotFoundError:  # it is still being written, or has just gone
            return []
        except OSError:
            content = b""
        if hashlib.sha256(content).hexdigest() != label.noise_checksum:
            log.warning("The cached noise %s is damaged or unreadable, and was passed over.", entry.name)
            return []
        order = np.array([stored.index(name) for name in own]) if is_reordered else slice(None)
        scans = read_items(io.BytesIO(content))
        return [replace(scan, data=scan.data[order]) for scan in scans if isinstance(scan, Acquisition)]
