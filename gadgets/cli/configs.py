"""`nfsense configs`"""

import os
import re
import shutil
from pathlib import Path

import click

from gadgets.atomic import replacing, writing
from gadgets.cli.options import FILE
from gadgets.settings.config import shipped_configs
from nfsense_core.errors import InputError

_CONFIG_FOLDER = Path("share/gadgetron/config")
_ADDRESS = re.compile(r"\[?([\w.:-]+?)\]?:(\d{1,5})", re.ASCII)


@click.command("configs")
@click.argument("folder", type=FILE, required=False)
@click.option("--connect", metavar="HOST:PORT", help="Where nfsense_connect.xml finds `nfsense serve`.")
@click.option("--force", is_flag=True, help="Replace configs that differ from the shipped ones.")
def command(folder: Path | None, connect: str | None, force: bool) -> None:
    """Copy the shipped configs into a Gadgetron installation.

    FOLDER is the installation's prefix, or any folder. By default it is $GADGETRON_HOME, or the prefix of the
    `gadgetron` on the PATH.
    """
    folder = folder or _installation() / _CONFIG_FOLDER
    if (folder / _CONFIG_FOLDER).is_dir():
        folder /= _CONFIG_FOLDER
    configs = {folder / name: _connecting(text, connect) for name, text in shipped_configs().items()}
    with writing(folder):
        edited = [path.name for path, text in configs.items() if path.is_file() and path.read_bytes() != text]
        if edited and not force:
            raise InputError(f"{folder} has another {', '.join(edited)}. Move it away, or replace it with --force.")
        folder.mkdir(parents=True, exist_ok=True)
    for path, text in configs.items():
        with replacing(path) as temporary, writing(path):
            temporary.write_bytes(text)
        click.echo(path)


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
    return re.sub(rb"<connect [^>]*/>", f'<connect address="{match[1]}" port="{match[2]}"/>'.encode(), config)
