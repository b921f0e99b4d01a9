"""Which calibration a scan gets: the newest complete one of its own exam that covers it."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, fields, replace

import numpy as np

from gadgets.cache.folder import Cache, Entry, Label, Wanted
from gadgets.calibration import Calibration, Exam, load_calibration
from gadgets.mrd.header import Header, refused_prescan
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition
from gadgets.settings import Settings
from gadgets.settings.calibration import CalibrationSettings
from gadgets.settings.config import changed_properties
from gadgets.stages.route import declares_prescan, repeat_warnings, warn_of_new_shim
from gadgets.stages.route.map_sources import channel_order
from gadgets.warning_log import hearing, pass_on
from nfsense_core import Grid, InputError, Maps

log = logging.getLogger(__name__)

_POLL_S = 0.05
_HEARTBEAT_S = 1.0
_STALLED_S = 20.0  # without a line, after which no scan waits for a calibration
_GRACE_S = 1.0  # for a prescan that was sent just before its scan to show up
_MAP_SETTINGS = {field.name for field in fields(CalibrationSettings)} - {"mask", "mask_grow_mm"}  # fixed in the maps


class CachedCalibrations:
    """One stream's view of the cache. `starved_s` says for how long the stream has been waiting for its sender."""

    def __init__(self, cache: Cache, starved_s: Callable[[], float]) -> None:
        self._cache, self._starved_s = cache, starved_s
        self._claim = ExitStack()  # holds the stream's own entry under way
        self._entry: Entry | None = None
        self._has_lines = False

    @contextmanager
    def expecting(self, header: Header) -> Iterator[None]:
        """Around the whole stream. A prescan shows in the cache from its header on, so that no scan overtakes it."""
        with self._claim:
            if declares_prescan(header):
                exam = Exam.of(header, ismrmrd.AcquisitionHeader(), Settings())
                with suppress(InputError):  # `keeping` tries again, and reports it
                    self._begin(
                        Label(replace(exam, patient_position=None, table_position=None), header.coil_labels, None)
                    )
            yield

    def note_refusal(self, raw_header: bytes) -> None:
        """A prescan whose header cannot be read has failed too."""
        if header := refused_prescan(raw_header):
            exam = replace(Exam.of(header, ismrmrd.AcquisitionHeader(), Settings()), table_position=None)
            with suppress(InputError), self._cache.new_entry(Label(exam, (), None)):
                pass

    @contextmanager
    def keeping(
        self, header: Header, first: Acquisition, settings: Settings
    ) -> Iterator[Callable[[Calibration], None]]:
        self._has_lines = True
        with self._claim:
            label = Label(Exam.of(header, first.head, settings), header.coil_labels, None)
            entry = self._entry or self._begin(label)
            with suppress(OSError):  # the header's own label will do until it is stored
                entry.write_label(label)

            def keep(calibration: Calibration) -> None:
                self._cache.store(entry, calibration, _map_settings(settings))
                log.info("Stored the calibration %s.", entry.name)

            yield keep

    def withdraw(self) -> None:
        """No calibration lines will come. If none have, the stream was no prescan, and none has failed."""
        if self._entry and not self._has_lines:
            self._entry.remove()
        self._entry = None
        self._claim.close()

    def _begin(self, label: Label) -> Entry:
        entry = self._entry = self._claim.enter_context(self._cache.new_entry(label))
        ended = threading.Event()
        self._claim.callback(ended.set)

        def beat() -> None:
            while not ended.wait(_HEARTBEAT_S):
                if self._starved_s() < _HEARTBEAT_S:
                    entry.touch()

        threading.Thread(target=beat, name="nfsense-heartbeat", daemon=True).start()
        return entry

    def find(self, header: Header, first: Acquisition, settings: Settings) -> Calibration:
        self.withdraw()  # or the stream would wait for itself
        search = _Search(self._cache, header, first, settings)
        if (newest := search.next()) is None:
            time.sleep(_GRACE_S)
            newest = search.next()
        if newest is None:
            raise InputError(search.refusal())
        parts = {field.name: getattr(newest, field.name) for field in fields(Calibration)}
        return _WithOlder(**parts, older=_Older(search, header))


def _map_settings(settings: Settings) -> dict[str, str]:
    return {name: text for name, text in changed_properties(settings).items() if name in _MAP_SETTINGS}


class _Search:
    """Goes through the calibrations of one scan's exam, newest first."""

    def __init__(self, cache: Cache, header: Header, first: Acquisition, settings: Settings) -> None:
        self._cache, self._map_settings = cache, _map_settings(settings)
        self._exam = Exam.of(header, first.head, settings)
        coils = (first.head.active_channels, header.receiver_channels)  # adjustment lines may come first
        self._wanted = Wanted(self._exam, header.coil_labels, coils)
        self._passed: set[Entry] = set()
        self._reasons: list[tuple[int, str]] = []  # why entries were passed over, by how far they are from fitting
        self._chosen: list[Exam] = []

    def next(self) -> Calibration | None:
        entries = self._cache.entries()
        self._wanted.look_over(entries)
        for entry in entries:
            if entry not in self._passed and (calibration := self._try(entry)):
                self._chosen.append(calibration.exam)
                self._announce(entry, calibration.exam)
                repeat_warnings(calibration)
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
        return calibration

    def _announce(self, entry: Entry, exam: Exam) -> None:
        log.info("Using the calibration %s, %.0f min old.", entry.name, entry.age_hours * 60)
        if not self._wanted.is_named_by(exam):
            log.warning(
                "The headers of scan and prescan give no identity to compare, so coils, patient position and table "
                "position alone chose a calibration from %.0f min ago. Make sure that it is of this subject.",
                entry.age_hours * 60,
            )
        warn_of_new_shim(exam, self._exam)
        made_with = label.made_with if (label := entry.label()) else {}
        if unmet := [f"{name}={text}" for name, text in self._map_settings.items() if made_with.get(name) != text]:
            log.warning(
                "The cached maps were not made with %s, which a scan cannot change. Send the prescan again with it.",
                ", ".join(unmet),
            )

    def _await(self, entry: Entry) -> None:
        """Wait for an entry that may be of this exam, and tell if it gave no calibration."""
        if was_under_way := entry.is_under_way:
            log.info("Waiting for the calibration %s.", entry.name)
        while (is_under_way := entry.is_under_way) and entry.silent_s <= _STALLED_S:
            time.sleep(_POLL_S)
        if entry.is_stored or ((label := entry.label()) and self._differs(label)):  # its first line may have shown that
            return
        fate = "stalled" if is_under_way else "failed"
        if is_passed_over := is_under_way or self._cache.has_failed(entry):
            log.warning(
                "A newer prescan of this exam has %s, so any maps are from before it. If the shim or the subject has "
                "moved since, send the prescan again.",
                fate,
            )
        if is_passed_over or was_under_way:
            self._reasons.append((0, f"its prescan has {fate}"))
            self._passed.add(entry)

    def _rules_out(self, label: Label) -> bool:
        if differences := self._differs(label):
            distance = len(differences) + 10 * (not self._wanted.is_named_by(label.exam))
            self._reasons.append((distance + 10 * label.exam.identity_differs(self._exam), " and ".join(differences)))
        return bool(differences)

    def _differs(self, label: Label) -> list[str]:
        found = self._wanted.differences(label)
        if any(map(label.exam.identity_differs, self._chosen)):
            found.append("it is of another subject than the scan's other maps")
        return found


class _Older:
    """The exam's other calibrations, each read when it is first needed."""

    def __init__(self, search: _Search, header: Header) -> None:
        self.header = header
        self._search = search
        self._read: list[tuple[Calibration, tuple[str, ...]]] = []

    def __iter__(self) -> Iterator[tuple[Calibration, tuple[str, ...]]]:
        """With the warnings that came with each, which hold for every slice that takes it."""
        yield from self._read
        while True:
            with hearing() as heard:
                calibration = self._search.next()
            if calibration is None:
                return
            self._read.append((calibration, heard.texts))
            yield self._read[-1]


@dataclass(frozen=True, eq=False, kw_only=True)
class _WithOlder(Calibration):
    """Only a slice's own arrival shows where it lies, so coverage is decided slice by slice."""

    older: _Older

    def maps_on(self, grid: Grid, settings: Settings) -> Maps:
        try:
            return super().maps_on(grid, settings)
        except InputError:
            for other, warnings in self.older:
                with suppress(InputError):
                    maps = self._as_own(other, grid, settings)
                    pass_on(warnings)
                    return maps
            raise

    def _as_own(self, other: Calibration, grid: Grid, settings: Settings) -> Maps:
        """Another calibration's maps, with this one's sign and order of channels."""
        own, others = (channel_order(calibration, self.older.header) for calibration in (self, other))
        if len(own) != len(others) or (self.active[own] & ~other.active[others]).any():
            raise InputError("The calibration has no maps for some of the channels.")
        maps = other.with_phase_sign(self.phase_sign).maps_on(grid, settings)
        return replace(maps, sensitivities=maps.sensitivities[others][np.argsort(own)])
