"""A socket that notices a peer which has gone or stalled. One thread may read while another writes."""

import io
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from gadgets.mrd.wire import Item, read_items
from nfsense_core import InputError

_POLL_S = 0.25
_BUFFER_BYTES = 2**18


class LinkError(InputError):
    """The peer can no longer be reached, or has stalled."""


class Link(io.RawIOBase):
    def __init__(self, peer: socket.socket, patience_s: float) -> None:
        self.patience_s = patience_s  # with no byte moving either way; it may be changed during a wait
        self.moved_bytes = 0
        self.input_ended = False  # the peer has hung up, or closed its sending half
        self._socket = peer
        self._items: Iterator[Item] | None = None
        peer.settimeout(_POLL_S)
        with suppress(OSError):
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    def items(self) -> Iterator[Item]:
        """The peer's messages up to its close message, from where the last caller left off."""
        self._items = self._items or self._read_items()
        return self._items

    def _read_items(self) -> Iterator[Item]:
        reader = io.BufferedReader(self, _BUFFER_BYTES)
        try:
            yield from read_items(reader)
        finally:
            reader.detach()

    def send(self, raw: bytes) -> None:
        rest = memoryview(raw)
        while rest:
            rest = rest[self._move(self._socket.send, rest, "read") :]

    def drain(self) -> None:
        """Discard whatever still comes. Closing with unread bytes would reset the peer before it reads the reason."""
        with suppress(LinkError):
            while self.read(_BUFFER_BYTES):
                pass

    def shut(self, how: int = socket.SHUT_RDWR) -> None:
        with suppress(OSError):
            self._socket.shutdown(how)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._move(self._socket.recv_into, buffer, "sent")
        self.input_ended |= count == 0
        return count

    def _move(self, transfer: Callable[[Any], int], buffer: Any, verb: str) -> int:
        # Polls are counted, not timed, so that a pause of this process is not held against the peer.
        idle_s, moved = 0.0, self.moved_bytes
        while idle_s < self.patience_s:
            try:
                count = transfer(buffer)
            except OSError as error:
                if error.errno is not None:  # else it is the poll's time-out
                    self.input_ended = True
                    raise LinkError(f"The connection was lost: {error.strerror}. Send the scan again.") from None
                idle_s, moved = idle_s + _POLL_S if moved == self.moved_bytes else 0.0, self.moved_bytes
            else:
                self.moved_bytes += count
                return count
        raise LinkError(
            f"The client has {verb} nothing for {idle_s:g} s, and timed out. Send the scan again, or raise "
            "client_timeout_s."
        )
