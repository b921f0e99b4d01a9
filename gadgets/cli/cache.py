"""`nfsense cache`"""

import time
from pathlib import Path

import click

from gadgets.cache.folder import Cache, Entry
from gadgets.cli.console import printable
from gadgets.cli.options import FILE
from gadgets.settings import Settings

_ROW = "{:<28}  {:<16}  {:>7}  {:>5}  {:<8}  {}"


@click.command("cache")
@click.argument("action", type=click.Choice(["list", "clear"]), default="list")
@click.option(
    "--cache", "folder", type=FILE, metavar="DIR", help="The cache's folder [$NFSENSE_CACHE, else ~/.cache/nfsense]"
)
def command(action: str, folder: Path | None) -> None:
    """List the cached calibrations, or clear them."""
    cache = Cache(Settings(cache_dir=str(folder) if folder else None))
    if action == "clear":
        click.echo(f"Removed {cache.clear()} calibration(s) from {cache.folder}.")
        return
    entries = [entry for entry in cache.entries() if entry.is_under_way or entry.path.exists()]
    noise = [entry for entry in cache.entries() if entry.noise_path.exists() and entry not in entries]
    besides = f", and {len(noise)} noise measurement(s)" if noise else ""
    click.echo(f"{len(entries)} calibration(s) in {cache.folder}{besides}.")
    if entries or noise:
        click.echo(_ROW.format("NAME", "BEGAN", "MB", "COILS", "POSITION", "EXAM"))
    for entry in entries:
        click.echo(printable(_row(entry)))
    for entry in noise:
        click.echo(printable(f"{_row(entry)}  noise"))


def _row(entry: Entry) -> str:
    began = time.strftime("%Y-%m-%d %H:%M", time.localtime(entry.began))
    size = "pending" if entry.is_under_way else f"{entry.nbytes / 1e6:.1f}"
    if (label := entry.label()) is None:
        return _ROW.format(entry.name, began, size, "?", "?", "?")
    exam = str(next(iter(label.exam.identity.values()), ""))[:8] or "no identity"
    return _ROW.format(entry.name, began, size, str(label.coils or "?"), str(label.exam.patient_position or "?"), exam)
