"""Streams take turns on the machine's threads, image by image. An engine's memory goes with its threads."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Turns:
    def __init__(self, threads: int) -> None:
        self._threads = self._free = threads
        self._line: list[object] = []  # first come, first served, or a long series would starve a calibration
        self._changed = threading.Condition()

    @contextmanager
    def taken(self, threads: int) -> Iterator[None]:
        threads, ticket = min(threads, self._threads), object()
        with self._changed:
            self._line.append(ticket)
            self._changed.wait_for(lambda: self._line[0] is ticket and self._free >= threads)
            self._line.pop(0)
            self._free -= threads
            self._changed.notify_all()
        try:
            yield
        finally:
            with self._changed:
                self._free += threads
                self._changed.notify_all()
