"""What goes back to the peer. It is written in a thread of its own, so that a slow reader holds up no solver."""

import threading
import time
from importlib import metadata

from gadgets.hosts.online.link import Link, LinkError
from gadgets.hosts.online.node import Buffer, Room
from gadgets.mrd.wire import CLOSE, Id, Item, Text, encode

SOME_FAILED = "image(s) failed, and the others were sent."
GADGET_ERROR = "nfsense: "
_UNSENT_BYTES = 64 * 2**20
_PROBE_S = 2.0


class Replies:
    def __init__(self, link: Link) -> None:
        # From a gadget, Gadgetron takes a text for a fault of the protocol, and ends the input at an error message.
        self.to_gadgetron = False
        self._link = link
        self._unsent: Buffer[bytes] = Buffer(Room(_UNSENT_BYTES))
        self._lost: str | None = None
        self._last_sent = time.monotonic()
        self._writer = threading.Thread(target=self._write, name="nfsense-write", daemon=True)
        self._writer.start()

    def send(self, item: Item, *, wait: bool = True) -> None:
        raw, self._last_sent = encode(item), time.monotonic()
        self._unsent.put(raw, len(raw), wait=wait)

    def warn(self, message: str) -> None:
        if not self.to_gadgetron:
            self.send(_text("WARNING", message), wait=False)

    def report(self, error: str) -> None:
        """An error after which the scan goes on. Gadgetron hears of it only from `finish`."""
        if not self.to_gadgetron:
            self.send(_text("ERROR", error))

    def answer(self, query: Text) -> None:
        self.send(Text(Id.RESPONSE, _answer(query.text).encode(), query.correlation))

    def probe_peer(self) -> None:
        """Only a write tells a client that has gone from one that has closed its sending half and still reads."""
        if self._link.input_ended and not self.to_gadgetron and time.monotonic() - self._last_sent > _PROBE_S:
            self.send(_text("DEBUG", "Still solving."), wait=False)

    def require_peer(self) -> None:
        if self._lost:
            raise LinkError(self._lost)

    def finish(self, error: str | None) -> None:
        """Send the last error and the close message, and wait until all is written or the peer is lost."""
        if error and self.to_gadgetron:
            self.send(Text(Id.ERROR, f"{GADGET_ERROR}{error}".encode(errors="replace")))
        elif error:
            self.report(error)
        self._unsent.put(CLOSE, len(CLOSE))
        self._unsent.end()
        self._writer.join()

    def _write(self) -> None:
        try:
            for raw in self._unsent:
                self._link.send(raw)
        except LinkError as error:
            self._lost = str(error)
            self._unsent.abandon()


def _text(severity: str, message: str) -> Text:
    return Text(Id.TEXT, f"{severity:<8} {message}".encode(errors="replace"))


def _answer(query: str) -> str:
    if query == "ismrmrd::version":
        return metadata.version("ismrmrd")
    if query in ("gadgetron::info", "gadgetron::version", "gadgetron::build"):
        try:
            return f"nfsense {metadata.version('nfsense')}"
        except metadata.PackageNotFoundError:
            return "nfsense"
    return "Unknown query"
