"""Streams take turns on the machine's threads, image by image. An engine's memory goes with its threads."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from nfsense_core.resources import Resources

_LONG_TURN_S = 1.0


class ThreadLimiter:
    def __init__(self, resources: Resources) -> None:
        self._resources, self._free = resources, resources.threads
        self._line: list[object] = []  # first come, first served, or a long series would starve a calibration
        self._changed = threading.Condition()
        self._own = threading.local()  # the calling thread's turn

    @contextmanager
    def taken(self, threads: int) -> Iterator[None]:
        self._take(min(threads, self._resources.threads))
        try:
            yield
        finally:
            self._give_back()

    def give_way(self) -> None:
        """Let those who wait go first, if this thread's turn has been long and memory has room for another engine."""
        threads = getattr(self._own, "threads", 0)
        is_due = threads and self._line and time.monotonic() - self._own.since > _LONG_TURN_S
        if is_due and psutil.Process().memory_info().rss < self._resources.memory_bytes:
            self._give_back()
            self._take(threads)

    def _take(self, threads: int) -> None:
        ticket = object()
        with self._changed:
            self._line.append(ticket)
            self._changed.wait_for(lambda: self._line[0] is ticket and self._free >= threads)
            self._line.pop(0)
            self._free -= threads
            self._changed.notify_all()
        self._own.threads, self._own.since = threads, time.monotonic()

    def _give_back(self) -> None:
        with self._changed:
            self._free += self._own.threads
            self._changed.notify_all()
        self._own.threads = 0
