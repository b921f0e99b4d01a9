"""`nfsense demo`"""

import logging
import math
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
from gadgets.mrd.limits import BANDS
from gadgets.output.hdf5 import image_file
from gadgets.settings import Settings
from gadgets.simulation import DEMO, Exam, Protocol, operator_sum
from gadgets.simulation.geometry import image_grid
from gadgets.simulation.picture import draw_panels
from gadgets.stages.model import Context
from gadgets.stages.model.solvers import LocalSolvers
from nfsense_core import InputError

log = logging.getLogger(__name__)

_RESPONSE = "simulated-girf.npz"  # so that it replaces no measured one


@click.command("demo")
@click.option(
    "-o", "--output", "folder", type=FILE, metavar="DIR", default="nfsense-demo", help="The folder [nfsense-demo]."
)
@click.option("--multiband", type=click.IntRange(1, BANDS), default=1, metavar="N", help="Excite N slices at once.")
@click.option("--nominal", is_flag=True, help="Do without a camera, and predict the terms by girf.")
@click.option("--decay", is_flag=True, help="Let the signal decay as at 7 T, and correct it by r2star.")
@with_settings
def command(folder: Path, multiband: int, nominal: bool, decay: bool, settings: Settings) -> None:
    """Simulate a head exam, reconstruct it, and draw the result."""
    LocalSolvers().require(settings)
    protocol = _with_bands(DEMO, multiband)
    protocol = replace(protocol, fields="nominal") if nominal else protocol
    if decay:
        protocol = replace(protocol, decay=True, readout_ms=45.0, echo_times_ms=(3.0, 6.0, 9.0, 12.0))
        settings = replace(settings, r2star=True)
    exam = Exam(protocol, summation=operator_sum)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    streams = {"prescan.h5": exam.lazy_prescan(), "scan.h5": exam.lazy_scan()}
    for name, stream in streams.items():
        _refuse_others_data(folder / name, stream.header)
    inputs = files_read(settings)
    with Replacement(inputs) as trial:
        for name in ("images.h5", "demo.png"):
            trial.reserve(folder / name)
    log.info("Simulating a prescan and a %g ms spiral with %d coils.", protocol.readout_ms, protocol.coils)
    for name, stream in streams.items():
        with replacing(folder / name, is_own=True) as temporary, writing(folder / name):
            stream.write(temporary)
    lesser = "First order only", replace(settings, max_order=1)
    if nominal:
        with replacing(folder / _RESPONSE, is_own=True) as temporary, writing(folder / _RESPONSE):
            exam.write_response(temporary)
        log.info("The gradients' response is %s, for --set girf=FILE.", folder / _RESPONSE)
        lesser = "No prediction", replace(settings, girf=None, concomitant=False)
        settings = replace(settings, girf=settings.girf or str(folder / _RESPONSE))
    with Progress() as progress:
        calibration = calibrate_file(folder / "prescan.h5", settings, progress)

    panels = {"Truth": _mosaic([exam.truth(grid)[0] for grid in exam.grids])}
    for title, maps, variant in (
        ("No B0", _without_b0(calibration), settings),
        (lesser[0], calibration, lesser[1]),
        *[("No decay", calibration, replace(settings, r2star=False))] * decay,
        ("Full model", calibration, settings),
    ):
        start = time.perf_counter()
        images = _reconstruct(folder / "scan.h5", maps, variant)
        main = [image for image in images if image.image_series_index == images[0].image_series_index]
        seconds, error = time.perf_counter() - start, max(map(exam.nrmse, main))
        click.echo(f"{title:17} NRMSE {error:.3f}  {seconds:.2f} s")
        panels[f"{title}: NRMSE {error:.3f}"] = _mosaic(
            [exam.matched(each.data[0], image_grid(each))[0] for each in main]
        )

    with image_file(folder / "images.h5", exam.lazy_scan().header) as add:
        for image in images:
            add(image)
    with replacing(folder / "demo.png") as temporary, writing(folder / "demo.png"):
        draw_panels(panels, temporary)
    click.echo(f"The picture is {folder / 'demo.png'}, beside prescan.h5, scan.h5 and images.h5.")


def _with_bands(protocol: Protocol, bands: int) -> Protocol:
    """The bands take the place of the undersampling in the plane, and many need more coils."""
    if bands == 1:
        return protocol
    coils = 16 if bands < 4 else 32
    return replace(
        protocol, multiband=bands, slices=bands, slice_step_mm=96 // (bands + 1), acceleration=1, coils=coils
    )


def _mosaic(planes: list[np.ndarray]) -> np.ndarray:
    side = math.ceil(math.sqrt(len(planes)))
    tiles = planes + [0 * planes[0]] * (-len(planes) % side)
    return np.block([tiles[first : first + side] for first in range(0, len(tiles), side)])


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
    """All but zero, since a map of zeros tells of a prescan with one echo."""
    stacks = tuple(replace(stack, b0_hz=np.full_like(stack.b0_hz, 1e-9)) for stack in calibration.stacks)
    return replace(calibration, stacks=stacks)
