"""Reads the peer's messages in a thread of its own, as far ahead of the chain as the memory budget allows."""

import contextvars
import itertools
import threading
from collections.abc import Sequence

from gadgets.hosts.online.link import Link, LinkError
from gadgets.hosts.online.node import Buffer, Node
from gadgets.hosts.online.replies import Replies
from gadgets.hosts.online.saving import SavedStream
from gadgets.mrd.messages import Message
from gadgets.mrd.wire import Id, Item, Text


class Receiver:
    def __init__(self, link: Link, node: Node, replies: Replies) -> None:
        self.inbox: Buffer[Text | Message] = Buffer(node.room)
        self.saved = SavedStream(node.settings.save_streams) if node.settings.save_streams else None
        self.stream_ended = threading.Event()
        self.peer_done = threading.Event()  # it has closed its stream, hung up or stalled
        self._link, self._replies = link, replies

    def start(self, opening: Sequence[Text]) -> None:
        """`opening` is what has been read from the socket already."""
        run = contextvars.copy_context().run
        self._thread = threading.Thread(target=run, args=(self._receive, opening), name="nfsense-read", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._link.shut()
        self._thread.join()

    def _receive(self, opening: Sequence[Text]) -> None:
        fault = None
        try:
            for item in itertools.chain(opening, self._link.items()):
                self._take(item)
        except Exception as error:
            fault = error.with_traceback(None)
        if self.saved:
            self.saved.end(whole=fault is None)
        self.inbox.end(fault)
        self.stream_ended.set()
        if fault and not isinstance(fault, LinkError):
            self._link.drain()
        self.peer_done.set()
        while not self._link.input_ended:  # to see whether it stays for its images
            self._link.drain()

    def _take(self, item: Item) -> None:
        if isinstance(item, Text) and item.id == Id.QUERY:
            self._replies.answer(item)
            return
        if self.saved:
            self.saved.add(item)
        if isinstance(item, Text | Message):
            self.inbox.put(item, len(item.raw) if isinstance(item, Text) else item.nbytes)
