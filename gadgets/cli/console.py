"""Log lines on standard error, above any progress bar."""

import logging
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tqdm import tqdm

from gadgets.hosts.online.logs import LOGGERS, connection_name


class ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.capitalize()}: " if record.levelno > logging.INFO else ""
        if name := connection_name():
            prefix = f"{time.strftime('%Y-%m-%d %H:%M:%S')} [{name}] {prefix}"
        lines = [prefix + record.getMessage()]
        if record.exc_info:
            lines += "".join(traceback.format_exception(*record.exc_info)).splitlines()
        with suppress(OSError):  # a log on a full disk must not end a scan
            tqdm.write("\n".join(map(printable, lines)), file=sys.stderr)

    @classmethod
    @contextmanager
    def installed(cls) -> Iterator[None]:
        handler = cls()
        set_level(logging.INFO)
        for name in LOGGERS:
            logging.getLogger(name).addHandler(handler)
        try:
            yield
        finally:
            for name in LOGGERS:
                logging.getLogger(name).removeHandler(handler)


def set_level(level: int) -> None:
    for name in LOGGERS:
        logging.getLogger(name).setLevel(level)


def printable(text: str) -> str:
    """One line with no control characters, since a header's text must not steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
