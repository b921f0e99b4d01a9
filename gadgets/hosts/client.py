"""Sends one stream to an MRD server, and takes its images."""

import logging
import math
import re
import socket
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from gadgets.hosts.online.link import Link, LinkError
from gadgets.hosts.online.replies import GADGET_ERROR, SOME_FAILED
from gadgets.mrd.images import warnings_of
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.wire import CLOSE, CutShortError, Id, Item, Text, encode
from nfsense_core import InputError

log = logging.getLogger(__name__)

_CONNECT_TIMEOUT_S = 15
_IMAGE_NAME = re.compile(r"\A(slice|volume) \d[^:]*: ")
_LEVELS = {"DEBUG": logging.DEBUG, "INFO": logging.INFO, "WARNING": logging.WARNING}


@dataclass
class Answer:
    images: int = 0
    errors: list[str] = field(default_factory=list)
    warned_images: int = 0
    told: set[str] = field(default_factory=set)  # the kinds of warning that have been logged

    @property
    def is_complete(self) -> bool:
        """Whether the server worked through the whole stream, though single images may have failed."""
        return not self.errors or SOME_FAILED in self.errors[-1]


def send(host: str, port: int, items: Iterable[Item], add: Callable[[ismrmrd.Image], None]) -> Answer:
    """Hand each image to `add` as it comes.

    Raises:
        InputError: if `items` does, or if the connection fails and the server has given no reason.
    """
    answer = Answer()
    with _connect(host, port) as peer:
        link = Link(peer, math.inf)  # a volume can take long
        upload = _Upload(link, items)
        try:
            for item in _replies(link, answer):
                if isinstance(item, Text):
                    _note(item, answer)
                elif isinstance(item, ismrmrd.Image):
                    _tell_warnings(item, answer)
                    add(item)
                    answer.images += 1
            if not (answer.errors or upload.is_whole):
                answer.errors.append("The server closed the stream before it had all the data. See its log.")
        finally:
            link.shut()
            upload.join()
    if upload.fault:
        raise upload.fault
    return answer


class _Upload(threading.Thread):
    def __init__(self, link: Link, items: Iterable[Item]) -> None:
        super().__init__(name="nfsense-upload", daemon=True)
        self.is_whole = False
        self.fault: Exception | None = None
        self._link, self._items = link, items
        self.start()

    def run(self) -> None:
        try:
            with suppress(LinkError):  # the replies say why
                for item in self._items:
                    self._link.send(encode(item))
                self.is_whole = True
                self._link.send(CLOSE)
        except Exception as error:
            self.fault = error
            self._link.shut()  # with no close message, so that the server cannot take a part for the whole


def _connect(host: str, port: int) -> socket.socket:
    try:
        return socket.create_connection((host, port), _CONNECT_TIMEOUT_S)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot connect to {host} port {port}: {cause}. Start `nfsense serve` there, or check --host and --port."
        ) from None


def _replies(link: Link, answer: Answer) -> Iterator[Item]:
    try:
        yield from link.items()
    except (CutShortError, LinkError):
        reason = (
            f" Its last error: {answer.errors.pop()}" if answer.errors else " See its log, and send the scan again."
        )
        answer.errors.append(f"The server broke off the connection.{reason}")
    except InputError as error:
        raise InputError(f"The server's answer is not MRD, so check --host and --port. {error}") from None


def _tell_warnings(image: ismrmrd.Image, answer: Answer) -> None:
    """Gadgetron passes warnings on only in the images. Each kind is told once, however many images carry it."""
    texts = warnings_of(image)
    answer.warned_images += bool(texts)
    for text in texts:
        if _kind(text) not in answer.told:
            answer.told.add(_kind(text))
            log.warning("%s", text)


def _kind(warning: str) -> str:
    """Its first sentence, without the image that it names or any number."""
    return re.sub(r"[\W\d]", "", _IMAGE_NAME.sub("", warning.strip()).partition(". ")[0]).lower()


def _note(text: Text, answer: Answer) -> None:
    severity, _, rest = text.text.partition(" ")
    severity = severity.rstrip(":")
    if text.id == Id.TEXT and severity in _LEVELS:
        log.log(_LEVELS[severity], "%s", rest.strip())
        answer.told.add(_kind(rest))
    elif severity in ("ERROR", "CRITICAL"):
        answer.errors.append(rest.strip())
    elif text.id == Id.ERROR or GADGET_ERROR in text.text or "error" in text.text.lower():  # through Gadgetron
        answer.errors.append(text.text)
    elif text.id == Id.TEXT:
        log.info("%s", text.text)
