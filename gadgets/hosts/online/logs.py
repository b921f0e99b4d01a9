"""Which connection a log line belongs to. The chain's threads inherit it with their context."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from gadgets.warning_log import LOGGERS

_connection: ContextVar[tuple[str, Callable[[str], None]] | None] = ContextVar("connection", default=None)


class _ToClient(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING and (connection := _connection.get()):
            connection[1](record.getMessage())


_TO_CLIENT = _ToClient()


@contextmanager
def connection_log(name: str, warn: Callable[[str], None]) -> Iterator[None]:
    """Within the block, lines carry `name`, and warnings also go to `warn`."""
    for logger in LOGGERS:
        logging.getLogger(logger).addHandler(_TO_CLIENT)  # never removed, which would disturb other threads' lines
    token = _connection.set((name, warn))
    try:
        yield
    finally:
        _connection.reset(token)


def connection_name() -> str | None:
    return connection[0] if (connection := _connection.get()) else None
