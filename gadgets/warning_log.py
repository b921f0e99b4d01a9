"""Hears the warnings that are logged, so that they can travel with the images that they concern.

Any module warns with `log.warning`, and needs to know nothing of this. Where it is called decides whose warning it is.
"""

import logging
import re
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from pathlib import PurePath
from typing import TypeVar

from gadgets.text import printable

LOGGERS = ("gadgets", "nfsense_core")

Item = TypeVar("Item")

_MOST = 40
_LONGEST = 600
_FILE = "[file]"
_ABSOLUTE_PATH = re.compile(r"(?<![\w/:)])/[^\s/]+/[^\s:,]*")


class Heard:
    """Different texts, in order. They hold no file names, which often name the patient."""

    def __init__(self) -> None:
        self.texts: tuple[str, ...] = ()

    def add(self, texts: Iterable[str]) -> None:
        cleaned = (printable(_ABSOLUTE_PATH.sub(_FILE, text[:_LONGEST])) for text in texts)
        self.texts = tuple(dict.fromkeys([*self.texts, *cleaned]))[:_MOST]


_innermost: ContextVar[Heard | None] = ContextVar("heard", default=None)


@contextmanager
def hearing() -> Iterator[Heard]:
    """The block's warnings, which an enclosing block then does not hear. Threads take part if they copy the context."""
    for name in LOGGERS:
        logging.getLogger(name).addHandler(_LISTENER)  # never removed, which would disturb other threads' lines
    token = _innermost.set(heard := Heard())
    try:
        yield heard
    finally:
        _innermost.reset(token)


def hearing_each(items: Generator[Item, None, None]) -> Generator[Item, None, None]:
    """Run a generator under a `hearing` of its own, which takes in nothing that its consumer logs."""

    def heard() -> Generator[Item, None, None]:
        with hearing():
            yield from items

    context, source = copy_context(), heard()
    try:
        while True:
            yield context.run(next, source)
    except StopIteration:
        return
    finally:
        context.run(source.close)


def heard_so_far() -> tuple[str, ...]:
    return heard.texts if (heard := _innermost.get()) else ()


def pass_on(texts: Iterable[str]) -> None:
    """Let the enclosing block hear warnings that have been logged already."""
    if heard := _innermost.get():
        heard.add(texts)


class _Listener(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING and isinstance(record.args, tuple):
            arguments = tuple(_FILE if isinstance(each, PurePath) else each for each in record.args)
            pass_on([str(record.msg) % arguments if arguments else str(record.msg)])
        others = (logging.getLogger(name).handlers for name in (record.name, record.name.partition(".")[0], None))
        if logging.lastResort and all(handler is self for handlers in others for handler in handlers):
            logging.lastResort.handle(record)  # as Python does where logging has not been set up


_LISTENER = _Listener(logging.WARNING)
