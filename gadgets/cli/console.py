"""Log lines on standard error, above any progress bar."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

_LOGGERS = ("gadgets", "nfsense_core")


class ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.capitalize()}: " if record.levelno > logging.INFO else ""
        tqdm.write(prefix + printable(record.getMessage()), file=sys.stderr)

    @classmethod
    @contextmanager
    def installed(cls) -> Iterator[None]:
        handler = cls()
        set_level(logging.INFO)
        for name in _LOGGERS:
            logging.getLogger(name).addHandler(handler)
        try:
            yield
        finally:
            for name in _LOGGERS:
                logging.getLogger(name).removeHandler(handler)


def set_level(level: int) -> None:
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(level)


def printable(text: str) -> str:
    """One line with no control characters, since a header's text must not steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
