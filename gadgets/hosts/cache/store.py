"""Which calibration a scan gets: the newest complete one of its own exam that covers it."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace

import numpy as np

from gadgets.calibration import Calibration, Exam, load_calibration
from gadgets.hosts.cache.folder import Cache, Entry, Label
from gadgets.mrd.header import Header
from gadgets.mrd.messages import Acquisition
from gadgets.settings import Settings
from gadgets.stages.calibrate import warn_of_new_shim
from gadgets.stages.map_sources import channel_order
from nfsense_core.errors import InputError
from nfsense_core.grid import Grid
from nfsense_core.maps import Maps

log = logging.getLogger(__name__)

_POLL_S = 0.05
_HEARTBEAT_S = 1.0
_STALLED_S = 20.0  # without a line, after which no scan waits for a calibration
_GRACE_S = 1.0  # for a prescan that was sent just before its scan to show up


class CachedCalibrations:
    """One stream's view of the cache. `is_starved` says whether the stream is waiting for its sender."""

    def __init__(self, cache: Cache, is_starved: Callable[[], bool] = lambda: False) -> None:
        self._cache, self._is_starved = cache, is_starved

    @contextmanager
    def keeping(
        self, header: Header, first: Acquisition, settings: Settings
    ) -> Iterator[Callable[[Calibration], None]]:
        ended = threading.Event()
        with self._cache.new_entry(Label(Exam.of(header, first.head, settings), header.coil_labels, None)) as entry:

            def beat() -> None:
                while not ended.wait(_HEARTBEAT_S):
                    if not self._is_starved():
                        entry.touch()

            def keep(calibration: Calibration) -> None:
                self._cache.store(entry, calibration)
                log.info("Stored the calibration %s.", entry.name)

            threading.Thread(target=beat, name="nfsense-heartbeat", daemon=True).start()
            try:
                yield keep
            finally:
                ended.set()

    def find(self, header: Header, first: Acquisition, settings: Settings) -> Calibration:
        scan = Label(Exam.of(header, first.head, settings), header.coil_labels, first.head.active_channels)
        if header.receiver_channels not in (None, scan.coils):
            scan = replace(scan, coils=None)  # adjustment lines may come first; the chain checks the count
        search = _Search(self._cache, scan)
        if (newest := search.next()) is None:
            time.sleep(_GRACE_S)
            newest = search.next()
        if newest is None:
            raise InputError(search.refusal())
        parts = {field.name: getattr(newest, field.name) for field in fields(newest)}
        return _WithOlder(**parts, older=_Older(search, header))


class _Search:
    """Goes through the calibrations of one scan's exam, best first."""

    def __init__(self, cache: Cache, scan: Label) -> None:
        self._cache, self._scan = cache, scan
        self._passed: set[Entry] = set()
        self._reasons: list[tuple[int, str]] = []  # why entries were passed over, by how far they are from fitting
        self._shared_identity = False

    def next(self) -> Calibration | None:
        for entry in sorted(self._cache.entries(), key=self._is_unidentified):
            if entry not in self._passed and (calibration := self._try(entry)):
                log.info("Using the calibration %s, %.0f min old.", entry.name, entry.age_hours * 60)
                return calibration
        return None

    def refusal(self) -> str:
        if self._reasons:
            _, reason = min(self._reasons, key=lambda pair: pair[0])
            return f"No cached calibration fits this scan. For the closest one, {reason}. Send this exam's prescan."
        return (
            f"There is no calibration in the cache, which keeps each for {self._cache.hours:g} h. "
            "Send this exam's prescan first."
        )

    def _try(self, entry: Entry) -> Calibration | None:
        if not (label := entry.label()) or not self._differs(label):
            self._await(entry)
        if not entry.path.exists():
            return None
        self._passed.add(entry)
        if (label := entry.label()) and self._rules_out(label):
            return None
        if entry.age_hours > self._cache.hours:
            self._reasons.append((0, f"its age of {entry.age_hours:.3g} h is past cache_hours, so it has expired"))
            return None
        try:
            calibration = load_calibration(entry.path)
        except InputError as error:
            log.warning("The cached calibration %s is damaged or unreadable, and was passed over.", entry.name)
            log.info("%s", error)
            self._reasons.append((0, "the file is damaged"))
            return None
        if self._rules_out(Label(calibration.exam, calibration.coil_labels, calibration.coils)):
            return None
        return self._vetted(calibration)

    def _vetted(self, calibration: Calibration) -> Calibration | None:
        if calibration.exam.identity.keys() & self._scan.exam.identity.keys():
            self._shared_identity = True
        elif self._shared_identity:
            return None
        else:
            log.warning(
                "The headers of scan and prescan give no identity to compare, so coils, patient position and table "
                "position alone chose the calibration. Make sure that it is of this subject."
            )
        warn_of_new_shim(calibration.exam, self._scan.exam)
        return calibration

    def _await(self, entry: Entry) -> None:
        if entry.is_under_way:
            log.info("Waiting for the calibration %s.", entry.name)
        while entry.is_under_way:
            if entry.silent_s > _STALLED_S:
                log.warning("A prescan of this exam has stalled, and was passed over.")
                self._reasons.append((0, "its prescan has stalled"))
                self._passed.add(entry)
                return
            time.sleep(_POLL_S)

    def _is_unidentified(self, entry: Entry) -> bool:
        """A calibration known to be of this exam goes before a newer one that only may be."""
        label = entry.label()
        return label is not None and not label.exam.identity.keys() & self._scan.exam.identity.keys()

    def _rules_out(self, label: Label) -> bool:
        if differences := self._differs(label):
            distance = len(differences) + 10 * label.exam.identity_differs(self._scan.exam)
            self._reasons.append((distance, " and ".join(differences)))
        return bool(differences)

    def _differs(self, label: Label) -> list[str]:
        scan, found = self._scan, label.exam.differences(self._scan.exam)
        if label.coils and scan.coils and label.coils != scan.coils:
            found.append(f"the coils differ ({label.coils} and {scan.coils} channels)")
        elif label.coil_labels and scan.coil_labels and (odd := set(label.coil_labels) ^ set(scan.coil_labels)):
            found.append(f"the coils differ ({', '.join(sorted(odd))[:200]})")
        return found


class _Older:
    """The exam's other calibrations, each read when it is first needed."""

    def __init__(self, search: _Search, header: Header) -> None:
        self.header = header
        self._search = search
        self._read: list[Calibration] = []

    def __iter__(self) -> Iterator[Calibration]:
        yield from self._read
        while calibration := self._search.next():
            self._read.append(calibration)
            yield calibration


@dataclass(frozen=True, eq=False, kw_only=True)
class _WithOlder(Calibration):
    """Only a slice's own arrival shows where it lies, so coverage is decided slice by slice."""

    older: _Older

    def maps_on(self, grid: Grid, settings: Settings) -> Maps:
        try:
            return super().maps_on(grid, settings)
        except InputError:
            for other in self.older:
                with suppress(InputError):
                    return self._as_own(other, grid, settings)
            raise

    def _as_own(self, other: Calibration, grid: Grid, settings: Settings) -> Maps:
        """Another calibration's maps, with this one's sign and order of channels."""
        own, others = (channel_order(calibration, self.older.header) for calibration in (self, other))
        if len(own) != len(others) or (self.live[own] & ~other.live[others]).any():
            raise InputError("It has no maps for some of the channels.")
        maps = other.with_phase_sign(self.phase_sign).maps_on(grid, settings)
        return replace(maps, sensitivities=maps.sensitivities[others][np.argsort(own)])
