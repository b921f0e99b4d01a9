"""How a setting is declared, described and read from text."""

import difflib
import functools
import itertools
import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from nfsense_core import InputError

_BOOLEANS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)
_OFF = ("none", "off", "false", "no")
_UNSET = ("", "auto", "none")  # `none` only where a setting has no off
_NEAR = 0.75  # of two names' letters are in common
_SHORTEST_PART = 3


def setting(
    default: Any,
    meaning: str,
    *,
    within: tuple[float, float] = (-math.inf, math.inf),
    choices: tuple[str, ...] = (),
    operator_only: bool = False,
    off: str | None = None,
) -> Any:
    """A field of a settings group. Its type says how it is read; None stands for `auto`.

    `within` bounds numbers and `choices` bounds a `str`. Paths and resource limits are `operator_only`.
    `off` is the text that `none`, `off`, `false` and `no` stand for. A switch, or a choice of `off`, needs none.
    """
    metadata = {"meaning": meaning, "within": within, "choices": choices, "operator_only": operator_only, "off": off}
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Declaration:
    name: str
    kinds: tuple[Any, ...]  # the members of its type's union
    default: Any
    meaning: str
    within: tuple[float, float]
    choices: tuple[str, ...]
    operator_only: bool
    off: str | None

    @property
    def accepted(self) -> str:
        """The values that it takes, in words."""
        return " or ".join(self._describe(kind) for kind in self.kinds)

    def parse(self, text: str) -> Any:
        # Word processors and PDFs turn a minus into a dash, and shells on Windows leave quotes in place.
        cleaned = text.strip().strip("'\"").strip().replace("−", "-").replace("–", "-")
        meant = [cleaned]
        if cleaned.lower() in _OFF:
            meant.insert(0, "off" if self.off is None else self.off)
        for word, kind in itertools.product(meant, sorted(self.kinds, key=lambda kind: kind is not NoneType)):
            with suppress(KeyError, ValueError):
                return self._convert(kind, word)
        raise InputError(f"The setting {self.name} cannot be {text[:60]!r}; give {self.accepted}.")

    def _convert(self, kind: Any, text: str) -> Any:
        if kind is NoneType:
            return dict.fromkeys(_UNSET)[text.lower()]
        if kind is bool:
            return _BOOLEANS[text.lower()]
        if options := self._options(kind):
            return {str(option).lower(): option for option in options}[text.lower().removeprefix("+")]
        if get_origin(kind) is tuple:
            items = text.strip("[]()").replace(",", " ").split()
            return tuple(self._convert(get_args(kind)[0], item) for item in items)
        if kind is str:
            if text.lower() in _OFF:  # never the name of a folder or a file
                raise ValueError(text)
            return text
        value = float(text)
        if not (math.isfinite(value) and self.within[0] <= value <= self.within[1] and kind(value) == value):
            raise ValueError(text)
        return kind(value)

    def _options(self, kind: Any) -> tuple[Any, ...]:
        if get_origin(kind) is Literal:
            return get_args(kind)
        return self.choices if kind is str else ()

    def _describe(self, kind: Any) -> str:
        if options := self._options(kind):
            return ", ".join(f"{option:+}" if isinstance(option, int) else option for option in options)
        if get_origin(kind) is tuple:
            return f"a comma-separated list, each {self._describe(get_args(kind)[0])}"
        words = {NoneType: "auto", bool: "true, false", str: "text", int: "a whole number", float: "a number"}[kind]
        low, high = self.within
        return f"{words} from {low:g} to {high:g}" if kind in (int, float) and math.isfinite(high) else words


@functools.cache
def declarations(group: Any) -> dict[str, Declaration]:
    hints = get_type_hints(group)
    return {
        entry.name: Declaration(entry.name, _members(hints[entry.name]), entry.default, **entry.metadata)
        for entry in fields(group)
    }


def as_text(value: Any) -> str:
    """A value as `--set` takes it."""
    if value is None:
        return "auto"
    if isinstance(value, np.ndarray):
        return as_text(value.tolist())
    if isinstance(value, tuple | list):
        return ",".join(map(as_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def plain_name(given: str) -> str:
    return given.strip().lower().replace("-", "_")


def suggestion(given: str, known: Collection[str]) -> str:
    """A question that names what `given` is a word of, a start of or a misspelling of. Empty if nothing is near."""
    word = given[:60].lstrip("-")
    names = {name.lstrip("-"): name for name in known}
    near = []
    if len(word) >= _SHORTEST_PART:
        near = [name for name in names if word in name.split("_") or name.startswith(word)]
    near = near or difflib.get_close_matches(word, names, n=1, cutoff=_NEAR)
    near = near or [name for name in names if len(name) > _SHORTEST_PART and word.startswith(name)]
    return f"Did you mean {' or '.join(names[name] for name in sorted(near, key=len)[:4])}?" if near else ""


def parse_values(group: type, texts: Mapping[str, str], *, from_client: bool) -> dict[str, Any]:
    known = declarations(group)
    values = {}
    for given, text in texts.items():
        name = plain_name(given)
        if name not in known:
            advice = suggestion(name, known) or "`nfsense settings` lists the settings."
            raise InputError(f"Unknown setting {given[:60]!r}. {advice}")
        if from_client and known[name].operator_only:
            raise InputError(f"A client cannot set {name}. The operator sets it where the server is started.")
        values[name] = known[name].parse(text)
    return values


def _members(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
