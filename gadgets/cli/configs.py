"""`nfsense configs`"""

import logging
import os
import re
import shlex
import shutil
from pathlib import Path

import click

from gadgets.atomic import Replacement, writing
from gadgets.cli.options import FILE
from gadgets.settings.config import shipped_configs
from gadgets.tools.gadgetron_setup import CONFIG_FOLDER, CONNECT, LAUNCHER, is_outdated, scripts_for, wrapper_path
from nfsense_core import InputError

log = logging.getLogger(__name__)

_ADDRESS = re.compile(r"\[?([\w.:-]+?)\]?:(\d{1,5})", re.ASCII)


@click.command("configs")
@click.argument("folder", type=FILE, required=False)
@click.option("--connect", metavar="HOST:PORT", help="Where nfsense_connect.xml finds `nfsense serve`.")
@click.option("--force", is_flag=True, help="Replace configs that differ from the shipped ones.")
def command(folder: Path | None, connect: str | None, force: bool) -> None:
    """Set up a Gadgetron installation: the shipped configs, and a wrapper that runs the gadget in this Python.

    FOLDER is the installation's prefix, or any folder. By default it is $GADGETRON_HOME, or the prefix of the
    `gadgetron` on the PATH.
    """
    folder = folder or _installation() / CONFIG_FOLDER
    if (folder / CONFIG_FOLDER).is_dir():
        folder /= CONFIG_FOLDER
    scripts = scripts_for(folder)
    files = {folder / name: _connecting(text, connect) for name, text in shipped_configs().items()} | scripts
    with writing(folder):
        edited = [str(path) for path, text in files.items() if path.is_file() and _is_edited(path.read_bytes(), text)]
    if edited and not force:
        raise InputError(f"There is another {', '.join(edited)}. Move it away, or replace it with --force.")
    with Replacement() as replacement:
        for path, text in files.items():
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                replacement.reserve(path, 0o777 if path in scripts else 0o666, is_own=True).write_bytes(text)
        replacement.commit()
    for path in files:
        click.echo(path)
    by_hand = f'PATH={shlex.quote(str(wrapper_path(folder).parent))}:"$PATH" gadgetron'
    log.info("Start Gadgetron with: %s", LAUNCHER if any(path.name == LAUNCHER for path in scripts) else by_hand)


def _is_edited(present: bytes, new: bytes) -> bool:
    return present != new and not is_outdated(present, new)


def _installation() -> Path:
    if home := os.environ.get("GADGETRON_HOME"):
        return Path(home)
    if program := shutil.which("gadgetron"):
        return Path(program).resolve().parents[1]
    raise InputError("Found no Gadgetron on the PATH, and no GADGETRON_HOME. Give its folder: nfsense configs FOLDER.")


def _connecting(config: bytes, address: str | None) -> bytes:
    if address is None:
        return config
    if not (match := _ADDRESS.fullmatch(address)) or not 0 < int(match[2]) < 2**16:
        raise click.UsageError(f"--connect takes HOST:PORT, not {address!r}.")
    return CONNECT.sub(f'<connect address="{match[1]}" port="{match[2]}"/>'.encode(), config)
