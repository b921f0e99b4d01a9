"""What all connections of one process share, and the queues that keep them within its memory."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import Generic, TypeVar

from gadgets.cache.folder import Cache
from gadgets.settings import Settings
from gadgets.stages.model import Context
from gadgets.stages.solve.thread_limiter import ThreadLimiter
from nfsense_core import InputError

_OVERHEAD_BYTES = 1024  # of a message's head and Python objects


Content = TypeVar("Content")


class Room:
    def __init__(self, budget_bytes: int) -> None:
        self.free_bytes = budget_bytes
        self.changed = threading.Condition()


class Buffer(Generic[Content]):
    """An empty buffer takes an item whatever the room, so that one stream cannot stop another."""

    def __init__(self, room: Room) -> None:
        self._room = room
        self._items: deque[tuple[Content, int]] = deque()
        self._ended = False
        self._error: Exception | None = None
        self._waiting_since: float | None = None

    @property
    def starved_s(self) -> float:
        """For how long its reader has been waiting."""
        since = self._waiting_since
        return 0.0 if since is None else time.monotonic() - since

    def put(self, item: Content, nbytes: int, *, wait: bool = True) -> None:
        """Where there is no room, wait for it, or else drop the item. After the end, every item is dropped."""
        room, size = self._room, nbytes + _OVERHEAD_BYTES
        with room.changed:
            fits = room.changed.wait_for(
                lambda: self._ended or not self._items or size <= room.free_bytes, None if wait else 0
            )
            if fits and not self._ended:
                room.free_bytes -= size
                self._items.append((item, size))
                room.changed.notify_all()

    def end(self, error: Exception | None = None) -> None:
        """The reader gets what is held, and then `error`."""
        with self._room.changed:
            if not self._ended:
                self._ended, self._error = True, error
            self._room.changed.notify_all()

    def abandon(self) -> None:
        """Drop what is held. The reader gets an error, so that it cannot take its part for the whole."""
        with self._room.changed:
            self._room.free_bytes += sum(size for _, size in self._items)
            self._items.clear()
            self._ended, self._error = True, InputError("The stream was given up.")
            self._room.changed.notify_all()

    def __iter__(self) -> Iterator[Content]:
        room = self._room
        while True:
            with room.changed:
                self._waiting_since = time.monotonic()
                room.changed.wait_for(lambda: self._items or self._ended)
                self._waiting_since = None
                if not self._items:
                    break
                item, size = self._items.popleft()
                room.free_bytes += size
                room.changed.notify_all()
            yield item
        if self._error:
            raise self._error


class Node:
    def __init__(self, settings: Settings, context: Context | None = None) -> None:
        self.settings = settings  # the operator's
        self.context = context or Context()
        self.cache = Cache(settings)
        self.room = Room(settings.resources.memory_bytes)  # for data that are received and not yet worked on
        self.limiter = ThreadLimiter(settings.resources)
        self.slots = threading.Semaphore(settings.max_connections)
