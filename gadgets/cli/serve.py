"""`nfsense serve`"""

import ipaddress
import logging
import os
import signal
from dataclasses import replace
from pathlib import Path

import click

from gadgets.cli.options import FILE, with_settings, with_solvers
from gadgets.hosts.online.node import Node
from gadgets.hosts.server import Server
from gadgets.sequence.response_file import read_response
from gadgets.settings import Settings
from gadgets.stages.model import Context
from gadgets.stages.model.solvers import Solvers

log = logging.getLogger(__name__)


@click.command("serve")
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--port", type=click.IntRange(0, 65535), default=9002, show_default=True, help="0 takes a free one.")
@click.option("--cache", type=FILE, metavar="DIR", help="The folder of cached calibrations; the setting cache_dir.")
@with_settings
@with_solvers
def command(host: str, port: int, cache: Path | None, settings: Settings, solvers: Solvers) -> None:
    """Reconstruct the streams that MRD clients send.

    Settings given here are the defaults of every stream. SIGTERM or Ctrl-C stops the server once the streams under
    way have ended; a second one stops it at once.
    """
    if settings.girf:
        read_response(settings.girf)  # a bad file is for the operator to hear of, and now
    node = Node(replace(settings, cache_dir=str(cache)) if cache else settings, Context(solvers=solvers))
    server = Server(host, port, node)
    _stop_on_signals(server)
    host, port = server.address
    log.info("Listening on %s port %d. Calibrations are cached in %s.", host, port, node.cache.folder)
    if not ipaddress.ip_address(host).is_loopback:
        log.warning("MRD has no authentication or encryption. Let only the scanner's network reach this port.")
    server.serve()


def _stop_on_signals(server: Server) -> None:
    def stop(number: int, _: object) -> None:
        if server.is_stopping:
            os._exit(128 + number)  # an ordinary exit would wait for the solvers' threads
        server.stop()

    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGINT, stop)
