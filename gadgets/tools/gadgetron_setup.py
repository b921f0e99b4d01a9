"""The files that put nfsense into a Gadgetron installation, whose own Python is too old for it."""

import hashlib
import re
import shlex
import sys
from pathlib import Path

CONFIG_FOLDER = Path("share/gadgetron/config")
LAUNCHER = "nfsense-gadgetron"
CONNECT = re.compile(rb"<connect [^>]*/>")

_MARK = "# Written by `nfsense configs`, which replaces it."
_WRAPPER = """#!/bin/sh
{mark}
# Gadgetron starts external gadgets with the first `python` on its PATH. This one gives nfsense its own Python, and
# leaves other gadgets to Gadgetron's. Keep it alone in its folder: a `python3` there would mislead the embedded one.
own={python}
if [ "$1 $2 $4" = "-m gadgetron gadgets.hosts.gadgetron" ]; then
    exec "$own" -E -P -m gadgets.hosts.gadgetron "$3"
fi
exec "$(command -v python3 || echo "$own")" "$@"
"""
_LAUNCHER = """#!/bin/sh
{mark}
PATH={folder}:$PATH exec {gadgetron} "$@"
"""
# The SHA-256s of what earlier releases shipped, without the <connect> element.
_EARLIER_CONFIGS = {
    "7d8be2abb2afb4cbaff80c4fbc01b483e904a48b5704e8ba01dbbcb30b43faf4",
    "3b6b2fddf3ec27f61e58b544875b45e44df20e38be0b48106866b57cc8951d44",
    "6a8ca38b54df55c8adc676fed832a895c9334aa2cfee405b9707d0a5e321dcf0",
}


def wrapper_path(config_folder: Path) -> Path:
    return (config_folder.parent if _prefix_of(config_folder) else config_folder).absolute() / "nfsense" / "python"


def scripts_for(config_folder: Path) -> dict[Path, bytes]:
    """The wrapper, and beside the installation's `gadgetron` a command that starts it with the wrapper."""
    wrapper = wrapper_path(config_folder)
    scripts = {wrapper: _WRAPPER.format(mark=_MARK, python=shlex.quote(sys.executable))}
    if (prefix := _prefix_of(config_folder)) and (program := prefix / "bin" / "gadgetron").is_file():
        folder, gadgetron = (shlex.quote(str(path)) for path in (wrapper.parent, program))
        scripts[program.with_name(LAUNCHER)] = _LAUNCHER.format(mark=_MARK, folder=folder, gadgetron=gadgetron)
    return {path: text.encode(errors="surrogateescape") for path, text in scripts.items()}


def is_outdated(present: bytes, new: bytes) -> bool:
    """Whether a file that differs from its new form is as nfsense once wrote it, so that nothing is lost with it."""
    if _MARK.encode() in present:
        return True
    is_earlier = hashlib.sha256(CONNECT.sub(b"", present)).hexdigest() in _EARLIER_CONFIGS
    return is_earlier and CONNECT.findall(present) == CONNECT.findall(new)


def _prefix_of(config_folder: Path) -> Path | None:
    folder = config_folder.absolute()
    return folder.parents[2] if folder.parts[-3:] == CONFIG_FOLDER.parts else None
