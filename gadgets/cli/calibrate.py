"""`nfsense calibrate`"""

import logging
from pathlib import Path

import click

from gadgets.atomic import replacing, writing
from gadgets.calibration import save_calibration
from gadgets.cli.options import FILE, CommandWithSettings, with_settings
from gadgets.cli.progress import Progress
from gadgets.hosts.replay import calibrate_file
from gadgets.settings import Settings

log = logging.getLogger(__name__)


@click.command("calibrate", cls=CommandWithSettings)
@click.argument("prescan", type=FILE)
@click.option("-o", "--output", type=FILE, metavar="FILE", required=True, help="The file to write, for --maps.")
@with_settings
def command(prescan: Path, output: Path, settings: Settings) -> None:
    """Make masks, sensitivities and a B0 map from a prescan."""
    with replacing(output, [prescan]) as temporary, Progress() as progress:
        calibration = calibrate_file(prescan, settings, progress)
        with writing(output):
            save_calibration(calibration, temporary)
    slices = sum(stack.grid.shape[0] for stack in calibration.stacks)
    log.info("Wrote the maps of %d slice(s) and %d coil(s) to %s.", slices, calibration.coils, output)
