"""One connection: its opening, the chain, and an orderly end whatever went wrong."""

import itertools
import logging
import socket
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import replace

from gadgets.cache.noise import CachedNoise
from gadgets.cache.store import CachedCalibrations
from gadgets.hosts.online.link import Link
from gadgets.hosts.online.logs import connection_log
from gadgets.hosts.online.node import Node
from gadgets.hosts.online.receiver import Receiver
from gadgets.hosts.online.replies import SOME_FAILED, Replies
from gadgets.hosts.online.request import is_json, json_parameters, requested_texts
from gadgets.mrd.header import Header, parse_header
from gadgets.mrd.messages import Message
from gadgets.mrd.wire import Id, Text
from gadgets.settings import Settings
from gadgets.settings.config import is_inner_config
from gadgets.stages.chain import run_chain
from gadgets.stages.model import Failure, Observer, Task
from gadgets.stages.noise import NoiseAloneError
from gadgets.stages.solve.thread_limiter import ThreadLimiter
from gadgets.warning_log import hearing
from nfsense_core import InputError

log = logging.getLogger(__name__)

_LINGER_S = 10.0  # of silence, after which a peer that has its error is taken to have stopped sending
_MOST_FAILURES_LISTED = 10
_CONFIGS = (Id.CONFIG_NAME, Id.CONFIG_TEXT)


class Session:
    def __init__(self, link: Link, node: Node, *, is_gadget: bool = False) -> None:
        """A gadget's config is the operator's own. A server's comes from a client."""
        self._link, self._node, self._is_gadget = link, node, is_gadget
        self._replies = Replies(link)
        self._replies.to_gadgetron = is_gadget
        self._receiver = Receiver(link, node, self._replies)
        self._config: Text | None = None
        self._parameters: dict[str, str] = {}

    def run(self, name: str, opening: Sequence[Text] = ()) -> None:
        with connection_log(name, self._replies.warn):
            self._receiver.start(opening)
            with hearing():  # for the images, which are all that Gadgetron passes on
                error = self._attempt()
            self._receiver.inbox.abandon()
            if error and (opening or self._link.moved_bytes):  # one that said nothing was only probing the port
                log.error("%s", error)
            self._end(error)

    def _attempt(self) -> str | None:
        try:
            self._serve(iter(self._receiver.inbox))
        except InputError as error:
            return str(error)
        except MemoryError:
            return "Out of memory. Lower memory_gb or max_connections, or use a machine with more memory."
        except Exception as error:
            log.exception("Internal error.")
            return f"Internal error ({type(error).__name__}: {str(error)[:200]}). Report it, with the server's log."
        return None

    def _end(self, error: str | None) -> None:
        saved = self._receiver.saved
        if error and saved and saved.begun:
            # Clients stop sending at the close message, and the copy should be whole.
            self._replies.report(error)
            self._receiver.stream_ended.wait()
            error = error if self._replies.to_gadgetron else None
        self._replies.finish(error)
        self._link.shut(socket.SHUT_WR)
        self._link.patience_s = min(self._link.patience_s, _LINGER_S)
        self._receiver.peer_done.wait(self._node.settings.client_timeout_s)
        self._receiver.stop()

    def _serve(self, items: Iterator[Text | Message]) -> None:
        for item in items:
            if not isinstance(item, Text):
                raise InputError("Data came before the header. Send a config, then the header, then the data.")
            if item.id == Id.HEADER:
                store = CachedCalibrations(self._node.cache, lambda: self._receiver.inbox.starved_s)
                try:
                    header = parse_header(item.raw)
                except InputError:
                    store.note_refusal(item.raw)
                    raise
                with store.expecting(header), self._slot():  # a prescan that is turned away has failed too
                    messages = self._data(items)
                    first = list(itertools.islice(messages, 1))  # the parameters come before it
                    self._take_stream(header, itertools.chain(first, messages), self._settings(header), store)
                return
            self._note(item)
        # No header: a query, a probe, or the C++ client asking for noise, which aborts at any text.

    def _note(self, text: Text) -> None:
        if text.id in _CONFIGS:
            self._config = text
            self._replies.to_gadgetron |= text.id == Id.CONFIG_TEXT and is_inner_config(text.raw)
        elif text.id == Id.TEXT and is_json(text):
            self._parameters |= json_parameters(text)

    def _data(self, items: Iterable[Text | Message]) -> Iterator[Message]:
        begun = False
        for item in items:
            if not isinstance(item, Text):
                begun = True
                yield item
            elif item.id == Id.HEADER:
                raise InputError("A second header came. Send each scan on a connection of its own.")
            elif not begun:
                self._note(item)
            elif item.id in _CONFIGS or is_json(item):
                log.warning("A config or parameters came after the first data, and were ignored.")

    @contextmanager
    def _slot(self) -> Iterator[None]:
        if not self._node.slots.acquire(blocking=False):
            raise InputError(
                f"The server is busy with {self._node.settings.max_connections} stream(s), which is its limit. "
                "Send the scan again later, or raise max_connections."
            )
        try:
            yield
        finally:
            self._node.slots.release()

    def _settings(self, header: Header) -> Settings:
        chain, *parameters = requested_texts(self._config, header, self._parameters)
        settings = self._node.settings.updated(chain, from_client=not self._is_gadget)
        for texts in parameters:
            settings = settings.updated(texts, from_client=True)
        if self._replies.to_gadgetron and settings.output_type == "int16":
            log.warning("Gadgetron cannot read int16 images, so they are sent as uint16.")
            settings = replace(settings, output_type="uint16")
        if self._receiver.saved:
            self._receiver.saved.add_settings(settings)
        return settings

    def _take_stream(
        self, header: Header, messages: Iterable[Message], settings: Settings, store: CachedCalibrations
    ) -> None:
        noise = CachedNoise(self._node.cache, header, settings)
        try:
            self._reconstruct(header, noise.supplied(messages), settings, store)
        except NoiseAloneError:
            store.withdraw()
            noise.keep()

    def _reconstruct(
        self, header: Header, messages: Iterable[Message], settings: Settings, store: CachedCalibrations
    ) -> None:
        replies, start = self._replies, time.perf_counter()
        context = replace(self._node.context, store=store, observer=_Watcher(replies, self._node.limiter))
        images, failures = 0, []
        with closing(run_chain(header, messages, settings, context)) as results:
            for result in results:
                store.withdraw()
                replies.require_peer()
                if isinstance(result, Failure):
                    failures.append(str(result))
                    log.error("%s", result)
                    replies.report(str(result))
                else:
                    replies.send(result)
                    images += 1
        log.info("Made %d image(s) in %.1f s.", images, time.perf_counter() - start)
        if failures:
            reasons = " ".join(failures[: _MOST_FAILURES_LISTED if replies.to_gadgetron else 1])
            raise InputError(f"{f'{len(failures)} {SOME_FAILED}' if images else 'No image could be made.'} {reasons}")


class _Watcher(Observer):
    def __init__(self, replies: Replies, limiter: ThreadLimiter) -> None:
        self._replies, self._limiter = replies, limiter

    def computing(self, threads: int) -> AbstractContextManager[object]:
        return self._limiter.taken(threads)

    def iterated(self, task: Task, iteration: int) -> None:
        self._replies.probe_peer()
        self._replies.require_peer()
        self._limiter.give_way()
