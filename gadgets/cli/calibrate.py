"""`nfsense calibrate`"""

import logging
from pathlib import Path

import click

from gadgets.atomic import replacing, writing
from gadgets.calibration import save_calibration
from gadgets.cli.options import FILE, files_read, with_report, with_settings
from gadgets.cli.progress import Progress
from gadgets.hosts.replay import calibrate_file
from gadgets.output import nifti_ending
from gadgets.output.report import open_report
from gadgets.settings import Settings
from nfsense_core import InputError

log = logging.getLogger(__name__)


@click.command("calibrate")
@click.argument("prescan", type=FILE)
@click.option("-o", "--output", type=FILE, metavar="FILE", required=True, help="The file to write, for --maps.")
@click.option("--seq", "--prescan-seq", type=FILE, metavar="FILE.seq", help="The prescan's Pulseq sequence.")
@with_report
@with_settings
def command(prescan: Path, output: Path, seq: Path | None, report: Path | None, settings: Settings) -> None:
    """Make masks, sensitivities and a B0 map from a prescan."""
    if nifti_ending(output):
        raise InputError(
            "A calibration is no NIfTI file; give it another name. For maps as NIfTI, use recon with output_maps=true."
        )
    inputs = files_read(settings, prescan, seq)
    with Progress() as progress, open_report(report, progress, settings, inputs, output) as record:
        with replacing(output, inputs) as temporary:
            calibration = calibrate_file(prescan, settings, record or progress, seq)
            calibration.warn_of_missing_b0()
            with writing(output):
                save_calibration(calibration, temporary)
        slices = sum(stack.grid.shape[0] for stack in calibration.stacks)
        log.info("Wrote the maps of %d slice(s) and %d coil(s) to %s.", slices, calibration.coils, output)
