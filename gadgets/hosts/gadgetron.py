"""The chain as Gadgetron's external gadget: <execute name="gadgets.hosts.gadgetron" target="run" type="python"/>.

The `gadgetron` package opens the connection and reads config and header. From there the socket is read directly,
since the package spins for ever if Gadgetron dies, and takes an unknown message for the end of the stream.
"""

import logging
import os
import socket
import struct
from contextlib import suppress
from typing import Any

log = logging.getLogger(__name__)

_ERROR_ID, _CLOSE_ID = 8, 4


def run(connection: Any) -> None:
    peer: socket.socket = connection.socket.socket
    connection.socket.close = peer.close  # the package would send a second close message
    try:
        _reconstruct(peer, connection.raw_bytes.config, connection.raw_bytes.header)
    except Exception as error:
        log.exception("nfsense could not start.")
        _refuse(peer, f"nfsense could not start: {error}. Run `nfsense doctor` where Gadgetron runs.")


def _reconstruct(peer: socket.socket, config: bytes, header: bytes) -> None:
    # Imported here, since Gadgetron's client hears nothing of a gadget that fails to import.
    from gadgets.hosts.blas import blas_limits
    from gadgets.hosts.online.link import Link
    from gadgets.hosts.online.node import Node
    from gadgets.hosts.online.session import Session
    from gadgets.mrd.wire import Id, Text
    from gadgets.settings import Settings
    from gadgets.settings.config import config_properties
    from nfsense_core.errors import InputError

    settings = Settings()
    with suppress(InputError):  # the session reads the config again, and reports it
        settings = settings.updated(config_properties(config))
    with blas_limits(settings):
        session = Session(Link(peer, settings.client_timeout_s), Node(settings), is_gadget=True)
        session.run(f"gadget {os.getpid()}", [Text(Id.CONFIG_TEXT, config), Text(Id.HEADER, header)])


def _refuse(peer: socket.socket, message: str) -> None:
    raw = message.encode(errors="replace")
    with suppress(OSError):
        peer.settimeout(10)
        peer.sendall(struct.pack("<HQ", _ERROR_ID, len(raw)) + raw + struct.pack("<H", _CLOSE_ID))
        peer.shutdown(socket.SHUT_WR)
        while peer.recv(2**16):
            pass
