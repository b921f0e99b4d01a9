"""A copy of an incoming stream, with its settings, for `nfsense recon`. A failure to save never fails the scan."""

import logging
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from gadgets.mrd.wire import CLOSE, Id, Item, Text, encode
from gadgets.settings import Settings
from gadgets.settings.config import changed_properties, with_properties

log = logging.getLogger(__name__)


class SavedStream:
    def __init__(self, folder: str) -> None:
        self.begun = False
        self._stem = Path(folder).expanduser() / f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"
        self._part = self._stem.with_suffix(".part")
        self._file: BinaryIO | None = None

    def add(self, item: Item) -> None:
        """The copy starts at the header, so queries and probes leave no file."""
        with self._saving():
            if not self.begun and isinstance(item, Text) and item.id == Id.HEADER:
                self.begun = True
                self._file = _private(self._part)
            if self._file:
                self._file.write(encode(item))

    def end(self, *, whole: bool) -> None:
        """A stream that broke off is closed too, so that its complete images replay. Its name says so."""
        if self._file:
            with self._saving():
                self._file.write(CLOSE)
                self._file.close()
                path = self._part.replace(f"{self._stem}{'' if whole else '-cut'}.mrd")
                log.info("Saved the stream as %s.", path)

    def add_settings(self, settings: Settings) -> None:
        try:
            with _private(self._stem.with_suffix(".xml")) as file:
                file.write(with_properties(b"", changed_properties(settings)))
        except OSError as error:
            log.warning("The scan's settings could not be saved: %s.", error.strerror)

    @contextmanager
    def _saving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            log.warning("The stream could not be saved: %s. Check the folder of save_streams.", error.strerror)
            file, self._file = self._file, None
            if file:
                with suppress(OSError):
                    self._part.unlink()
                with suppress(OSError):
                    file.close()


def _private(path: Path) -> BinaryIO:
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    path.touch(0o600, exist_ok=False)
    return path.open("wb")
