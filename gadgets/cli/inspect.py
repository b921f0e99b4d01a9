"""`nfsense inspect`"""

from pathlib import Path

import click

from gadgets.cli.console import printable
from gadgets.cli.options import FILE, with_camera, with_seq, with_settings
from gadgets.cli.progress import Progress
from gadgets.settings import Settings
from gadgets.tools.inspect import Facts, inspect_file


@click.command("inspect")
@click.argument("file", type=FILE)
@with_seq
@with_camera
@with_settings
def command(file: Path, seq: Path | None, camera: Path | None, settings: Settings) -> None:
    """Tell what a file holds, how it will be read, and what is missing."""
    with Progress() as progress:
        found = inspect_file(file, settings, progress, camera, seq)
    _section("Holds", found.holds)
    _section("Read as", found.read_as)
    _section("Missing or wrong", [("-", obstacle) for obstacle in found.obstacles])
    click.echo(found.verdict)


def _section(title: str, facts: Facts) -> None:
    if facts:
        width = max(len(name) for name, _ in facts)
        click.echo("\n".join([title, *(printable(f"  {name:{width}}  {words}") for name, words in facts), ""]))
