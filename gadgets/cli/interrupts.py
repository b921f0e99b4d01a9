"""Signals. This module imports no library, so it is in force before any is loaded."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_ENDINGS = (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM))


def exit_in_order_on_signals() -> None:
    """So that temporary files are removed."""
    for ending in _ENDINGS:
        if signal.getsignal(ending) != signal.SIG_IGN:  # as under nohup
            signal.signal(ending, lambda number, _: sys.exit(128 + number))


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Around imports, where a library would lose the interruption or report it as its own failure."""
    received: list[int] = []
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, *_ENDINGS)}
    for number in handlers:
        signal.signal(number, lambda number, _: received.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    for pending in received:
        signal.raise_signal(pending)
