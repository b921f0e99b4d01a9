"""The chain behind a TCP port."""

import itertools
import logging
import socket
import threading
import time
from contextlib import suppress

from gadgets.hosts.online.link import Link
from gadgets.hosts.online.node import Node
from gadgets.hosts.online.session import Session
from nfsense_core import InputError

log = logging.getLogger(__name__)

_POLL_S = 0.2
_SWEEP_S = 600.0
_MOST_SOCKETS = 256  # streams, and those that are idle, querying or being refused; further ones wait to be accepted
_PATIENCE_WHEN_STOPPING_S = 30.0


class Server:
    def __init__(self, host: str, port: int, node: Node) -> None:
        node.cache.require()
        self.is_stopping = False
        self._node = node
        self._listener = _listen(host, port)
        self._connections: dict[Link, threading.Thread] = {}
        self._numbers = itertools.count(1)

    @property
    def address(self) -> tuple[str, int]:
        return self._listener.getsockname()[:2]

    def serve(self) -> None:
        """Until `stop` is called and the streams under way have ended."""
        with self._listener:
            sweep_at = 0.0
            while not self.is_stopping:
                if time.monotonic() >= sweep_at:
                    self._node.cache.sweep()
                    sweep_at = time.monotonic() + _SWEEP_S
                self._accept()
        under_way = self._connections.copy()
        log.info("Stopping, once %d connection(s) have ended.", len(under_way))
        for link in under_way:
            link.patience_s = min(link.patience_s, _PATIENCE_WHEN_STOPPING_S if link.moved_bytes else 1.0)
        for thread in under_way.values():
            thread.join()

    def stop(self) -> None:
        """Safe in a signal handler."""
        self.is_stopping = True

    def _accept(self) -> None:
        if len(self._connections) >= _MOST_SOCKETS:
            time.sleep(_POLL_S)
            return
        try:
            peer, address = self._listener.accept()
        except TimeoutError:
            return
        except OSError as error:  # out of descriptors, or a client that left at once
            log.warning("Could not accept a connection: %s.", error.strerror)
            time.sleep(_POLL_S)
            return
        link, name = Link(peer, self._node.settings.client_timeout_s), f"{next(self._numbers)} {address[0]}"
        thread = threading.Thread(target=self._attend, args=(peer, link, name), name="nfsense-session", daemon=True)
        self._connections[link] = thread
        thread.start()

    def _attend(self, peer: socket.socket, link: Link, name: str) -> None:
        try:
            Session(link, self._node).run(name)
        finally:
            with suppress(OSError):
                peer.close()
            del self._connections[link]


def _listen(host: str, port: int) -> socket.socket:
    try:
        found = socket.getaddrinfo(host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)  # as MRD's clients prefer
        listener = socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise InputError(f"Cannot listen on {host} port {port}: {cause}. Give another --host or --port.") from None
    listener.settimeout(_POLL_S)
    return listener
