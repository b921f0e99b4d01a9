"""`nfsense recon`"""

import logging
from pathlib import Path

import click

from gadgets.cli.options import FILE, CommandWithSettings, with_maps, with_settings
from gadgets.cli.progress import Progress
from gadgets.cli.scheduler import with_solvers
from gadgets.hosts.replay import Outcome, open_data, replay, with_named_maps
from gadgets.output import open_output
from gadgets.settings import Settings
from gadgets.stages.frame import expected_images
from gadgets.stages.site import Site
from gadgets.stages.solvers import Solvers
from nfsense_core.errors import InputError

log = logging.getLogger(__name__)


@click.command("recon", cls=CommandWithSettings)
@click.argument("scan", type=FILE)
@click.option("-o", "--output", type=FILE, metavar="FILE", required=True, help="The images: .h5, .nii or .nii.gz.")
@with_maps
@with_settings
@with_solvers
def command(
    scan: Path, output: Path, prescan: Path | None, maps: Path | None, settings: Settings, solvers: Solvers
) -> None:
    """Reconstruct a scan."""
    inputs = [path for path in (scan, prescan, maps) if path]
    with (
        open_data(scan, settings) as raw,
        open_output(output, raw.header, settings, inputs) as add,
        Progress(expected_images(raw.header)) as progress,
    ):
        outcome = replay(
            raw, settings, with_named_maps(Site(observer=progress, solvers=solvers), prescan, maps, settings), add
        )
        for failure in outcome.failures:
            add(failure)
    _raise_failures(outcome)


def _raise_failures(outcome: Outcome) -> None:
    if outcome.failures:
        *others, last = outcome.failures
        for failure in others:
            log.error("%s", failure)
        raise InputError(f"{len(outcome.failures)} image(s) failed, and the others were written. {last}")
