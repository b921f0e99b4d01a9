"""Calibrations and noise on disk, and whether an entry is of a stream's exam and coils."""

import fcntl
import json
import os
import re
import secrets
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from gadgets.atomic import writing
from gadgets.calibration import Calibration, Exam, save_calibration
from gadgets.settings import Settings
from nfsense_core import InputError
from nfsense_core.resources import GIGABYTE

_OWN_FILE = re.compile(r"(\d{19}-[0-9a-f]{8})\.(?:json|cal|noise|part)")
_LABEL_BYTES = 2**20


@dataclass(frozen=True)
class Label:
    exam: Exam
    coil_labels: tuple[str, ...]
    coils: int | None  # None while it is under way, since its first lines may be a body coil's
    made_with: Mapping[str, str] = field(default_factory=dict)  # the settings that shaped the maps, but not defaults
    noise_checksum: str | None = None  # only an entry of noise has one
    measurement: str | None = None  # of noise: the SHA-256 of its measurementID


@dataclass(frozen=True)
class Entry:
    label_path: Path

    @property
    def name(self) -> str:
        return self.label_path.stem

    @property
    def path(self) -> Path:
        return self.label_path.with_suffix(".cal")

    @property
    def noise_path(self) -> Path:
        return self.label_path.with_suffix(".noise")

    @property
    def is_stored(self) -> bool:
        return self.path.exists() or self.noise_path.exists()

    @property
    def began(self) -> float:
        """When its stream began, in seconds since the epoch."""
        return int(self.name.partition("-")[0]) * 1e-9

    @property
    def age_hours(self) -> float:
        return abs(time.time() - self.began) / 3600  # one from the future, after a clock change, expires as well

    @property
    def nbytes(self) -> int:
        for path in (self.path, self.noise_path):
            with suppress(OSError):
                return path.stat().st_size
        return 0

    @property
    def is_under_way(self) -> bool:
        try:
            with self.label_path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    @property
    def silent_s(self) -> float:
        """The time since its maker last showed progress."""
        with suppress(OSError):
            return time.time() - self.label_path.stat().st_mtime
        return float("inf")

    def touch(self) -> None:
        with suppress(OSError):
            os.utime(self.label_path)

    def label(self) -> Label | None:
        """None if it is damaged. It only saves reading the calibration, which has a checksum and the last word."""
        try:
            with self.label_path.open("rb") as file:
                fields = json.loads(file.read(_LABEL_BYTES))
            return Label(
                Exam.from_json(fields["exam"]),
                tuple(map(str, fields["coil_labels"])),
                fields["coils"],
                dict(fields.get("made_with", {})),
                *(str(fields[name]) if fields.get(name) else None for name in ("noise_checksum", "measurement")),
            )
        except (OSError, ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
            return None

    def write_label(self, label: Label) -> None:
        self.label_path.write_text(json.dumps(asdict(label)))

    def remove(self) -> None:
        for suffix in (".cal", ".noise", ".part", ".json"):
            with suppress(OSError):
                self.label_path.with_suffix(suffix).unlink()


class Cache:
    def __init__(self, settings: Settings) -> None:
        self.folder = Path(settings.cache_dir or _default_folder()).expanduser()
        self.hours = settings.cache_hours
        self._most_bytes = settings.cache_gb * GIGABYTE

    def require(self) -> None:
        """Make the folder, or say why calibrations could not be stored in it."""
        with writing(self.folder):
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
        if not os.access(self.folder, os.R_OK | os.W_OK | os.X_OK):
            raise InputError(f"The cache {self.folder} is not writable. Set cache_dir, or change its permissions.")

    def entries(self) -> list[Entry]:
        """All of them, newest first."""
        try:
            names = {match[1] for path in self.folder.iterdir() if (match := _OWN_FILE.fullmatch(path.name))}
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(f"Cannot read the cache {self.folder}: {error.strerror}. Set cache_dir.") from None
        return [Entry(self.folder / f"{name}.json") for name in sorted(names, reverse=True)]

    @contextmanager
    def new_entry(self, label: Label) -> Iterator[Entry]:
        """An entry that is under way during the block, and has failed unless it is stored or removed in it."""
        self.require()
        entry = Entry(self.folder / f"{time.time_ns():019}-{secrets.token_hex(4)}.json")
        descriptor = None
        try:
            with writing(entry.label_path), self._alone():
                descriptor = os.open(entry.label_path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                entry.write_label(label)
            yield entry
        finally:
            if not entry.is_stored:
                with suppress(OSError):
                    entry.label_path.with_suffix(".part").unlink()
                with suppress(InputError):
                    if not _hides_maps(entry, self.entries()):
                        entry.remove()
            if descriptor is not None:
                os.close(descriptor)

    def has_failed(self, entry: Entry) -> bool:
        with suppress(OSError), self._alone():
            is_over = entry.label_path.exists() and entry.age_hours <= self.hours and not entry.is_under_way
            return is_over and not entry.is_stored and not ((label := entry.label()) and label.noise_checksum)
        return False

    def store(self, entry: Entry, calibration: Calibration, made_with: Mapping[str, str]) -> None:
        with self._storing(entry.path, "calibration") as part:
            save_calibration(calibration, part)
            entry.write_label(Label(calibration.exam, calibration.coil_labels, calibration.coils, made_with))

    def store_noise(self, label: Label, content: bytes) -> Entry:
        with self.new_entry(label) as entry, self._storing(entry.noise_path, "noise") as part:
            part.write_bytes(content)
        return entry

    @contextmanager
    def _storing(self, path: Path, what: str) -> Iterator[Path]:
        self.sweep()
        part = path.with_suffix(".part")
        with writing(path):
            part.touch(0o600, exist_ok=False)
            yield part
            with part.open("rb") as file:
                os.fsync(file.fileno())
            if (size := part.stat().st_size) > self._most_bytes:
                raise InputError(f"The {what} takes {size / GIGABYTE:.3g} GB, more than the cache. Raise cache_gb.")
            part.replace(path)
        self.sweep()

    def sweep(self) -> None:
        """Remove what has expired, the oldest of what does not fit, and failures that no longer matter."""
        with suppress(OSError, InputError), self._alone():
            entries = self.entries()
            finished = [entry for entry in entries if not entry.is_under_way]
            room = self._most_bytes - sum(entry.nbytes for entry in entries if entry not in finished)
            for entry in finished:
                if entry.is_stored and not (entry.age_hours <= self.hours and (room := room - entry.nbytes) >= 0):
                    entry.remove()
            for entry in finished:
                with suppress(OSError):
                    entry.label_path.with_suffix(".part").unlink()
                if not entry.is_stored and not _hides_maps(entry, entries):
                    entry.remove()

    def clear(self) -> int:
        """Remove all but those under way. Returns how many calibrations went."""
        if not self.entries():
            return 0
        self.require()
        with self._alone():
            finished = [entry for entry in self.entries() if not entry.is_under_way]
            count = sum(entry.path.exists() for entry in finished)
            for entry in finished:
                entry.remove()
        return count

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Keeps a sweep from taking a label that is made but not yet locked for a leftover."""
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)


def _hides_maps(failed: Entry, entries: list[Entry]) -> bool:
    """Whether a scan could get an older calibration in place of this one, and must then be told."""
    return any(entry.name < failed.name and (entry.path.exists() or entry.is_under_way) for entry in reversed(entries))


def _default_folder() -> str:
    caches = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return os.environ.get("NFSENSE_CACHE") or f"{caches}/nfsense"


class Wanted:
    def __init__(self, exam: Exam, coil_labels: tuple[str, ...], coils: tuple[int | None, ...]) -> None:
        """`coils` are the channel counts that would do, the likeliest first."""
        self.exam, self._coil_labels, self._coils = exam, coil_labels, coils
        self._is_known = False  # some entry names this exam, so one that names nobody is another's

    def look_over(self, entries: Iterable[Entry]) -> None:
        self._is_known |= any(self.is_named_by(label.exam) for label in map(Entry.label, entries) if label)

    def is_named_by(self, exam: Exam) -> bool:
        return exam.shares_identifiers(self.exam) and not exam.identity_differs(self.exam)

    def differences(self, label: Label) -> list[str]:
        found = label.exam.differences(self.exam)
        if self._is_known and not label.exam.shares_identifiers(self.exam):
            found.append("it gives no identity, unlike this exam's own prescans")
        if label.coils and label.coils not in self._coils:
            found.append(f"the coils differ ({label.coils} and {self._coils[0]} channels)")
        elif label.coil_labels and self._coil_labels and (odd := set(label.coil_labels) ^ set(self._coil_labels)):
            found.append(f"the coils differ ({', '.join(sorted(odd))[:200]})")
        return found
