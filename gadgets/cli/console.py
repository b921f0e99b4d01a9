"""Log lines on standard error, above any progress bar."""

import codecs
import io
import logging
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tqdm import tqdm

from gadgets.hosts.online.logs import connection_name
from gadgets.text import as_ascii, printable
from gadgets.warning_log import LOGGERS

_SPELT_OUT = "nfsense-ascii"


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


def tolerate_any_encoding() -> None:
    """What the terminal's encoding lacks is spelt in ASCII."""
    codecs.register_error(_SPELT_OUT, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_SPELT_OUT)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return as_ascii(error.object[error.start : error.end]), error.end
