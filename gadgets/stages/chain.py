"""The whole node, in data order. Every host runs this."""

import logging
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from gadgets.calibration import Calibration
from gadgets.calibration.external import ExternalMaps
from gadgets.mrd.header import Header
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Message
from gadgets.settings import Settings
from gadgets.stages.bands import split_bands
from gadgets.stages.delay import with_delay
from gadgets.stages.gather import Gathered, gather
from gadgets.stages.images import make_images
from gadgets.stages.model import Context, Failure, Task
from gadgets.stages.noise import NoiseScans, refuse_noise_alone, take_noise
from gadgets.stages.notices.concomitant import warning_of_concomitant
from gadgets.stages.notices.residual import ResidualCheck
from gadgets.stages.notices.unused import marking_unused
from gadgets.stages.notices.warnings import OwnWarnings, with_scan_warnings
from gadgets.stages.oversampling import crop_oversampling
from gadgets.stages.positions import in_patient_frame
from gadgets.stages.prepare import prepare
from gadgets.stages.route import CalibratedScan, declares_prescan, route
from gadgets.stages.route.map_sources import map_source, on_solving_grid
from gadgets.stages.solve import solve_images
from gadgets.stages.terms import term_source
from gadgets.stages.terms.encoded import attach_terms
from gadgets.stages.trials import TrialImage
from gadgets.warning_log import heard_so_far, hearing, hearing_each

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Scan:
    tasks: Iterator[Task | Failure]
    phase_sign: int
    residual_check: ResidualCheck


def read_until_maps(
    header: Header, messages: Iterable[Message], settings: Settings, noise: NoiseScans, context: Context
) -> Calibration | CalibratedScan:
    """The stages that find a stream's maps. A prescan ends here."""
    for warning in header.unreadable:
        log.warning("%s", warning)
    has_own_maps = isinstance(context.maps, ExternalMaps) or (context.maps is None and settings.self_calibrate)

    messages = take_noise(refuse_noise_alone(messages), noise)
    messages = in_patient_frame(messages, header, settings, has_own_maps=has_own_maps and context.b0_map is None)
    return route(messages, header, settings, noise, context)


def open_stream(
    header: Header, messages: Iterable[Message], settings: Settings, context: Context
) -> Calibration | Scan:
    """Those, and the stages from there to the solver."""
    noise = NoiseScans()
    scan = read_until_maps(header, messages, settings, noise, context)
    if isinstance(scan, Calibration):
        return scan
    if isinstance(scan.maps, Calibration) and context.b0_map is None:
        scan.maps.warn_of_missing_b0()
    maps_for = partial(map_source, scan.maps, context.b0_map, header)
    trial_image = partial(TrialImage, header=header, source_for=maps_for, noise=noise)

    def best_unit(image: Gathered, units: Sequence[str]) -> str | None:
        return None if settings.self_calibrate else trial_image(image).best_unit(units, settings)

    maps, terms = OwnWarnings(maps_for(settings)), term_source(header, settings, best_unit)
    check = ResidualCheck(trial_image, settings, isinstance(scan.maps, ExternalMaps) or context.b0_map is not None)

    gathered = gather(scan.messages, header, settings, terms.camera)
    gathered = check.remembering(maps.remembering(gathered))
    encoded = attach_terms(gathered, terms, maps.phase_sign, settings)
    encoded = on_solving_grid(encoded, maps)
    tasks = prepare(encoded, maps, noise, settings)
    tasks = marking_unused(maps.given(tasks), scan.maps, settings, context)
    tasks = warning_of_concomitant(tasks, header, settings)
    tasks = with_delay(tasks, settings, context.observer)
    return Scan(tasks, maps.phase_sign, check)


def _all_stages(
    header: Header, messages: Iterable[Message], settings: Settings, context: Context, earlier_warnings: tuple[str, ...]
) -> Generator[ismrmrd.Image | Failure, None, None]:
    """Those, and the stages from the solver to the images."""
    if not declares_prescan(header):  # which is calibrated here, whatever solves the images
        context.solvers.require(settings)
    scan = open_stream(header, messages, settings, context)
    if isinstance(scan, Calibration):
        return
    if declares_prescan(header):
        context.solvers.require(settings)

    tasks = with_scan_warnings(scan.tasks, earlier_warnings)
    solved = solve_images(tasks, header, settings, context.observer, context.solvers)
    solved = scan.residual_check.judged(solved)
    solved = split_bands(solved)
    solved = crop_oversampling(solved)
    yield from make_images(solved, scan.phase_sign, settings, context.observer)


def run_chain(
    header: Header, messages: Iterable[Message], settings: Settings, context: Context
) -> Generator[ismrmrd.Image | Failure, None, None]:
    """A scan's images, each as soon as it is made. A calibration stream gives none, and goes to the context's store.

    Raises:
        InputError: for what invalidates the whole stream. What concerns one image comes as a Failure.
    """
    return hearing_each(_all_stages(header, messages, settings, context, heard_so_far()))


def run_calibration(header: Header, messages: Iterable[Message], settings: Settings, context: Context) -> Calibration:
    """The calibration of a prescan, or of the calibration lines inside a scan."""
    settings = replace(settings, role="calibration", self_calibrate=False)
    with hearing():
        calibration = open_stream(header, messages, settings, replace(context, maps=None))
    assert isinstance(calibration, Calibration)
    return calibration
