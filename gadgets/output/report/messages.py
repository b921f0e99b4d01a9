"""The run's warnings, without file names: those often name the patient."""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath

from gadgets.warning_log import LOGGERS

_MOST = 40
_LONGEST = 600
_FILE = "[file]"


class Messages(logging.Handler):
    def __init__(self, paths: Sequence[Path]) -> None:
        super().__init__(logging.WARNING)
        self.warnings: Counter[str] = Counter()
        self.left_out = 0
        # A file called "maps" or "." names nobody, and its name is part of many messages.
        names = [name for name in map(str, paths) if not re.fullmatch(r"[a-z]+|[\W\d]+", name)]
        self._names = [re.compile(rf"(?<!\w){re.escape(name)}(?!\w)") for name in sorted(names, key=len, reverse=True)]

    @contextmanager
    def collecting(self) -> Iterator["Messages"]:
        for name in LOGGERS:
            logging.getLogger(name).addHandler(self)
        try:
            yield self
        finally:
            for name in LOGGERS:
                logging.getLogger(name).removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if record.args and isinstance(record.args, tuple):
            text = str(record.msg) % tuple(_FILE if isinstance(each, PurePath) else each for each in record.args)
        else:
            text = record.getMessage()
        text = self.without_paths(text)
        if text in self.warnings or len(self.warnings) < _MOST:
            self.warnings[text] += 1
        else:
            self.left_out += 1

    def without_paths(self, text: str) -> str:
        for name in self._names:
            text = name.sub(_FILE, text)
        return text[:_LONGEST]
