"""The chain as Gadgetron's external gadget: <execute name="gadgets.hosts.gadgetron" target="run" type="python"/>.

The wrapper of `nfsense configs` starts this module itself, as `python -m gadgets.hosts.gadgetron PORT`. Without the
wrapper, the `gadgetron` package connects, reads config and header, and calls `run`. That package spins for ever at the
end of a stream and takes an unknown message for one, so it is left out of all that follows.
"""

import itertools
import logging
import os
import signal
import socket
import struct
import sys
from contextlib import suppress
from typing import Any

log = logging.getLogger("gadgets.hosts.gadgetron")  # also as __main__

_ERROR_ID, _CLOSE_ID = 8, 4
_CONNECT_S = 30
_NO_HEADER = (
    "Gadgetron passed on no header: the client sent none, or Gadgetron rejected it. See Gadgetron's log. "
    "`nfsense serve` reads headers more leniently."
)


def main(port: int) -> int:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C on Gadgetron reaches its gadgets too
    layout = "%(asctime)s %(levelname)s [nfsense %(process)d] %(message)s"
    logging.basicConfig(format=layout, datefmt="%m-%d %H:%M:%S", level=logging.INFO)
    try:
        peer = socket.create_connection(("localhost", port), _CONNECT_S)
    except OSError as error:
        log.error("Cannot reach Gadgetron on port %d: %s. See its log.", port, error.strerror or error)
        return 1
    with peer:
        _attend(peer, None)
    return 0


def run(connection: Any) -> None:
    peer: socket.socket = connection.socket.socket
    connection.socket.close = peer.close  # the package would send a second close message
    _attend(peer, (connection.raw_bytes.config, connection.raw_bytes.header))


def _attend(peer: socket.socket, opening: tuple[bytes, bytes] | None) -> None:
    """`opening` holds config and header, if they have been read."""
    try:
        _reconstruct(peer, opening)
    except Exception as error:
        log.exception("nfsense could not start.")
        _refuse(peer, f"nfsense could not start: {error}. Run `nfsense doctor` where Gadgetron runs.")


def _reconstruct(peer: socket.socket, opening: tuple[bytes, bytes] | None) -> None:
    # Imported here, since Gadgetron's client hears nothing of a gadget that fails to import.
    from gadgets.hosts.blas import blas_limits
    from gadgets.hosts.online.link import Link
    from gadgets.hosts.online.node import Node
    from gadgets.hosts.online.session import Session
    from gadgets.mrd.wire import Id, Text
    from gadgets.settings import Settings
    from gadgets.settings.config import config_properties
    from gadgets.warning_log import LOGGERS
    from nfsense_core.errors import InputError

    for logger in map(logging.getLogger, LOGGERS):  # images carry the warnings, however quiet Gadgetron's log is
        logger.setLevel(min(logger.getEffectiveLevel(), logging.WARNING))
    settings = Settings()
    link = Link(peer, settings.client_timeout_s)
    texts = [Text(Id.CONFIG_TEXT, opening[0]), Text(Id.HEADER, opening[1])] if opening else []
    with suppress(InputError):
        texts = texts or [item for item in itertools.islice(link.items(), 2) if isinstance(item, Text)]
    if [text.id for text in texts] != [Id.CONFIG_TEXT, Id.HEADER]:
        log.error(_NO_HEADER)
        _refuse(peer, f"nfsense: {_NO_HEADER}")
        return
    with suppress(InputError):  # the session reads the config again, and reports it
        settings = settings.updated(config_properties(texts[0].raw))
    with blas_limits(settings):
        link.patience_s = settings.client_timeout_s
        session = Session(link, Node(settings), is_gadget=True)
        session.run(f"gadget {os.getpid()}", texts)


def _refuse(peer: socket.socket, message: str) -> None:
    raw = message.encode(errors="replace")
    with suppress(OSError):
        peer.settimeout(10)
        peer.sendall(struct.pack("<HQ", _ERROR_ID, len(raw)) + raw + struct.pack("<H", _CLOSE_ID))
        peer.shutdown(socket.SHUT_WR)
        while peer.recv(2**16):
            pass


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
