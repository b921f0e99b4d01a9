"""Lets the stages before a point in the chain run ahead of those after it."""

import contextvars
import queue
import threading
from collections.abc import Generator, Iterable
from typing import TypeVar

Item = TypeVar("Item")


def ahead(items: Iterable[Item], window: int) -> Generator[Item, None, None]:
    """Iterate over `items` in a thread of its own. At most `window` are out, counting the one last yielded.

    An exception in that thread is raised here, in its place in the order.
    """
    ready: queue.SimpleQueue[tuple[Item] | BaseException | None] = queue.SimpleQueue()
    room, closed = threading.Semaphore(window), threading.Event()

    def feed() -> None:
        try:
            source = iter(items)
            while room.acquire() and not closed.is_set():
                ready.put((next(source),))
        except StopIteration:
            ready.put(None)
        except BaseException as error:
            ready.put(error)

    # A daemon, since it may be waiting for a sender when the consumer gives up.
    threading.Thread(target=contextvars.copy_context().run, args=(feed,), name="nfsense-ahead", daemon=True).start()
    try:
        while (entry := ready.get()) is not None:
            if isinstance(entry, BaseException):
                raise entry
            yield entry[0]
            del entry
            room.release()
    finally:
        closed.set()
        room.release()
