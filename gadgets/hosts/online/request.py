"""The settings that a client asks for: by a config, by the header's user parameters, and by JSON."""

import difflib
import json
import logging
import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from gadgets.mrd.header import Header
from gadgets.mrd.wire import Id, Text
from gadgets.settings import Settings
from gadgets.settings.config import DEFAULT_CONFIG, config_properties, setting_key, shipped_config
from nfsense_core import InputError

log = logging.getLogger(__name__)

_OPEN_RECON = "openrecon"  # the only config name that Open Recon sends
_FOR_SCANNER = {"output_type": "int16", "output_2d": "true"}
_NAMES = {setting_key(field.name): field.name for field in fields(Settings)}
_CONFIG_KEYS = ("customconfig", "config")  # the first that is not empty replaces the config message
_TYPO_LIKENESS = 0.8
_JSON_START = re.compile(r'\A\{|\{\s*"')


def requested_texts(config: Text | None, header: Header, parameters: Mapping[str, str]) -> list[dict[str, str]]:
    """Settings as text, in groups of which each overrides those before it."""
    parameters, name = dict(parameters), None
    if config and config.id == Id.CONFIG_TEXT and not config.text:
        log.warning("The config is empty, as a failed copy leaves it. Taking %s.", DEFAULT_CONFIG)
    elif config and is_json(config):
        parameters = json_parameters(config) | parameters
    elif config and (config.id == Id.CONFIG_NAME or not config.text.startswith("<")):
        name = config.text
    is_open_recon = setting_key(name or "").removesuffix(".xml") == _OPEN_RECON
    # Other clients' user parameters come from the sequence, and may share a name with a setting by chance.
    in_header = _among_settings(header.parameters.texts) if is_open_recon else {}
    chosen = [given.pop(key) for given in (parameters, in_header) for key in _CONFIG_KEYS if key in given]
    if chosen or not config or not config.text.startswith("<"):
        chain = _named(next(iter(chosen), name) or DEFAULT_CONFIG)
    else:
        chain = config_properties(config.raw)
    return [chain | (_FOR_SCANNER if is_open_recon else {}), _as_settings(in_header), _as_settings(parameters)]


def is_json(text: Text) -> bool:
    """Whether it is meant as JSON. Taking one behind a comment for a mere remark would lose its settings."""
    return not text.text.startswith("<") and bool(_JSON_START.search(text.text))


def json_parameters(text: Text) -> dict[str, str]:
    """Those that are not empty, by their `setting_key`."""
    try:
        document = json.loads(text.text, object_pairs_hook=_without_conflicts)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"Cannot read the parameters as JSON ({error}). Write plain JSON, with no comments.") from None
    given = document
    if isinstance(document, dict):
        given = document.get("parameters", {key: value for key, value in document.items() if key != "version"})
    if not isinstance(given, dict | None):
        raise InputError('The JSON\'s parameters are not an object. Write {"parameters": {"iterations": 10}}.')
    texts = {setting_key(name): _as_text(value) for name, value in (given or {}).items()}
    return {key: value for key, value in texts.items() if value}


def _named(name: str) -> dict[str, str]:
    if setting_key(name).removesuffix(".xml") == _OPEN_RECON:
        return _FOR_SCANNER
    return config_properties(shipped_config(name))


def _among_settings(texts: Mapping[str, str]) -> dict[str, str]:
    keys = {*_NAMES, *_CONFIG_KEYS} - {"phasesign"}  # which a header declares in its own right
    return {setting_key(name): value for name, value in texts.items() if value and setting_key(name) in keys}


def _as_settings(parameters: Mapping[str, str]) -> dict[str, str]:
    """A scanner also sends parameters meant for other programs. Only a near miss is taken for a mistake."""
    foreign = [key[:60] for key in parameters if key not in _NAMES]
    for key in foreign[:100]:
        if near := difflib.get_close_matches(key, _NAMES, n=1, cutoff=_TYPO_LIKENESS):
            raise InputError(f"Unknown setting {key!r}. Did you mean {_NAMES[near[0]]}?")
    if foreign:
        log.warning("These parameters are not settings of nfsense, and were ignored: %s.", ", ".join(foreign[:20]))
    return {_NAMES[key]: value for key, value in parameters.items() if key in _NAMES}


def _without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    seen: dict[str, str] = {}
    for name, value in pairs:
        if seen.setdefault(setting_key(name), _as_text(value)) != _as_text(value):
            raise InputError(f"The JSON gives two values for {name[:60]!r}. Keep one.")
    return {name.strip().lower(): value for name, value in pairs}


def _as_text(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(str, value))
    return "" if value is None else str(value).strip()
