"""What all connections of one process share."""

import threading

from gadgets.cache.folder import Cache
from gadgets.hosts.online.buffer import Room
from gadgets.settings import Settings
from gadgets.stages.model.context import Context
from gadgets.stages.solve.thread_limiter import ThreadLimiter


class Node:
    def __init__(self, settings: Settings, context: Context | None = None) -> None:
        self.settings = settings  # the operator's
        self.context = context or Context()
        self.cache = Cache(settings)
        self.room = Room(settings.resources.memory_bytes)  # for data that are received and not yet worked on
        self.limiter = ThreadLimiter(settings.resources)
        self.slots = threading.Semaphore(settings.max_connections)
