"""`nfsense demo`"""

import logging
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from gadgets.atomic import Replacement, replacing, writing
from gadgets.calibration import Calibration
from gadgets.cli.options import FILE, files_read, with_settings
from gadgets.cli.progress import Progress
from gadgets.hosts.replay import calibrate_file, open_data, replay
from gadgets.mrd.files import open_raw
from gadgets.mrd.header import parse_header
from gadgets.mrd.library import ismrmrd
from gadgets.output.hdf5 import image_file
from gadgets.settings import Settings
from gadgets.simulation import DEMO, Exam, operator_sum
from gadgets.simulation.picture import draw_panels
from gadgets.stages.model.context import Context
from gadgets.stages.model.solvers import LocalSolvers
from nfsense_core.errors import InputError

log = logging.getLogger(__name__)


@click.command("demo")
@click.option(
    "-o", "--output", "folder", type=FILE, metavar="DIR", default="nfsense-demo", help="The folder [nfsense-demo]."
)
@with_settings
def command(folder: Path, settings: Settings) -> None:
    """Simulate a head exam, reconstruct it, and draw the result."""
    LocalSolvers().require(settings)
    exam = Exam(DEMO, summation=operator_sum)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    streams = {"prescan.h5": exam.lazy_prescan(), "scan.h5": exam.lazy_scan()}
    for name, stream in streams.items():
        _refuse_others_data(folder / name, stream.header)
    inputs = files_read(settings)
    with Replacement(inputs) as trial:
        for name in ("images.h5", "demo.png"):
            trial.reserve(folder / name)
    log.info("Simulating a prescan and a %g ms spiral with %d coils.", DEMO.readout_ms, DEMO.coils)
    for name, stream in streams.items():
        with replacing(folder / name, is_own=True) as temporary, writing(folder / name):
            stream.write(temporary)
    with Progress() as progress:
        calibration = calibrate_file(folder / "prescan.h5", settings, progress)

    panels = {"Truth": exam.truth()[0]}
    for title, maps, variant in (
        ("No B0", _without_b0(calibration), settings),
        ("First order only", calibration, replace(settings, max_order=1)),
        ("Full model", calibration, settings),
    ):
        start = time.perf_counter()
        images = _reconstruct(folder / "scan.h5", maps, variant)
        seconds, error = time.perf_counter() - start, exam.nrmse(images[0])
        click.echo(f"{title:17} NRMSE {error:.3f}  {seconds:.2f} s")
        panels[f"{title}: NRMSE {error:.3f}"] = exam.matched(images[0].data[0])[0]

    with image_file(folder / "images.h5", exam.lazy_scan().header) as add:
        for image in images:
            add(image)
    with replacing(folder / "demo.png") as temporary, writing(folder / "demo.png"):
        draw_panels(panels, temporary)
    click.echo(f"The picture is {folder / 'demo.png'}, beside prescan.h5, scan.h5 and images.h5.")


def _refuse_others_data(path: Path, header: bytes) -> None:
    """Real exams have these names too, and raw data cannot be made again."""
    if path.exists():
        with suppress(InputError), open_raw(path) as raw:
            if raw.header.identifiers == parse_header(header).identifiers:
                return
        raise InputError(f"{path} is not from an earlier demo, and would be lost. Give another folder with -o.")


def _reconstruct(scan: Path, calibration: Calibration, settings: Settings) -> list[ismrmrd.Image]:
    images: list[ismrmrd.Image] = []
    with open_data(scan, settings) as raw, Progress() as progress:
        replay(raw, settings, Context(maps=calibration, observer=progress), images.append)
    return images


def _without_b0(calibration: Calibration) -> Calibration:
    stacks = tuple(replace(stack, b0_hz=np.zeros_like(stack.b0_hz)) for stack in calibration.stacks)
    return replace(calibration, stacks=stacks)
