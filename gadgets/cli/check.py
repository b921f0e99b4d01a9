"""`nfsense check`"""

from pathlib import Path

import click
from tqdm import tqdm

from gadgets.cli.camera import with_camera
from gadgets.cli.console import printable
from gadgets.cli.options import FILE, CommandWithSettings, with_maps, with_settings
from gadgets.cli.progress import Progress
from gadgets.hosts.check import report, search, take_excerpt
from gadgets.hosts.monitored import open_scan
from gadgets.hosts.replay import with_named_maps
from gadgets.settings import Settings
from gadgets.stages.site import Site
from gadgets.stages.solvers import LocalSolvers

_FORMAT = "Checking: {n} trials, {elapsed}"


@click.command("check", cls=CommandWithSettings)
@click.argument("scan", type=FILE)
@with_maps
@with_camera
@with_settings
def command(scan: Path, prescan: Path | None, maps: Path | None, camera: Path | None, settings: Settings) -> int:
    """Look for a wrong sign, axis, unit or delay.

    Exits with 0 if the present settings explain one slice best. Otherwise it exits with 1 and prints the words to add.
    """
    LocalSolvers().require(settings)
    with open_scan(scan, camera, settings) as raw, Progress() as progress:
        site = with_named_maps(Site(observer=progress), prescan, maps, settings)
        excerpt = take_excerpt(raw.header, raw.messages, settings, site)
    with tqdm(bar_format=_FORMAT, delay=0.3, miniters=0, leave=False, disable=None) as counter:
        findings = search(excerpt, settings, counter.update)
    for line in report(findings):
        click.echo(printable(line))
    return 1 if findings.to_add else 0
