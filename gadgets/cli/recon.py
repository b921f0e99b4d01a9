"""`nfsense recon`"""

import logging
from collections.abc import Iterable
from dataclasses import astuple
from pathlib import Path

import click

from gadgets.calibration import Calibration
from gadgets.cli.options import (
    FILE,
    camera_files,
    files_read,
    with_inputs,
    with_report,
    with_settings,
    with_solvers,
)
from gadgets.cli.progress import Progress
from gadgets.hosts.replay import Inputs, Outcome, replay, with_late_readouts
from gadgets.mrd.library import ismrmrd
from gadgets.output import open_dicom, open_output
from gadgets.output.report import open_report
from gadgets.settings import Settings
from gadgets.settings.declaration import declarations
from gadgets.settings.fields import CameraSettings
from gadgets.stages.model import Context, Solved
from gadgets.stages.model.index import Failure, expected_images
from gadgets.stages.model.solvers import Solvers
from gadgets.warning_log import hearing
from nfsense_core import InputError

log = logging.getLogger(__name__)


@click.command("recon")
@click.option("-o", "--output", type=FILE, metavar="FILE", required=True, help="The images: .h5, .nii or .nii.gz.")
@click.option("--dicom", type=FILE, metavar="DIR", help="Also write DICOM files, to a folder that has none.")
@with_inputs
@with_report
@with_settings
@with_solvers
def command(
    inputs: Inputs, output: Path, dicom: Path | None, report: Path | None, settings: Settings, solvers: Solvers
) -> None:
    """Reconstruct a scan."""
    read = files_read(settings, *astuple(inputs), *camera_files(inputs.camera))

    def run(settings: Settings) -> Outcome:
        progress = _Progress(declarations(CameraSettings) if inputs.camera is None else ())
        # The output is in place first, so it survives DICOM files or a report that cannot be written.
        with (
            hearing(),  # what is said of the input files goes into the images too
            progress,
            open_report(report, progress, settings, read, output) as record,
            inputs.open_scan(settings) as raw,
            open_dicom(dicom, raw.header, settings) as add_to_dicom,
            open_output(output, raw.header, settings, read, progress.unused) as add_to_output,
        ):

            def add(result: ismrmrd.Image | Failure) -> None:
                add_to_output(result)
                add_to_dicom(result)

            progress.images = expected_images(raw.header)
            context = inputs.with_maps(Context(observer=record or progress, solvers=solvers), settings)
            if record and inputs.maps and isinstance(context.maps, Calibration):
                record.describe(context.maps)
            outcome = replay(raw, settings, context, add)
            for failure in outcome.failures:
                if not failure.is_written:
                    add(failure)
            if record:
                record.header, record.failures, record.unused = raw.header, outcome.failures, progress.unused
        return outcome

    _raise_failures(with_late_readouts(run, settings, inputs.scan, inputs.prescan))


class _Progress(Progress):
    """Also learns which settings have no effect, so that the outputs do not record them."""

    def __init__(self, unused: Iterable[str]) -> None:
        super().__init__()
        self.unused = set(unused)

    def solved(self, solved: Solved) -> None:
        super().solved(solved)
        self.unused.update(solved.task.unused)


def _raise_failures(outcome: Outcome) -> None:
    if outcome.failures:
        *others, last = outcome.failures
        for failure in others:
            log.error("%s", failure)
        written = "all" if all(failure.is_written for failure in outcome.failures) else "the others"
        raise InputError(f"{len(outcome.failures)} image(s) failed, and {written} were written. {last}")
