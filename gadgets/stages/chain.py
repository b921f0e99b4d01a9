"""The whole node, in data order. Every host runs this."""

from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, replace

from gadgets.calibration import Calibration
from gadgets.mrd.header import Header
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Message
from gadgets.settings import Settings
from gadgets.stages.calibrate import CalibratedScan, calibrate, declares_prescan
from gadgets.stages.delay import with_delay
from gadgets.stages.failure import Failure
from gadgets.stages.gather import gather
from gadgets.stages.images import make_images
from gadgets.stages.map_sources import map_source
from gadgets.stages.margins import with_margins, without_margins
from gadgets.stages.misfit import warn_of_misfit
from gadgets.stages.noise import NoiseScans, take_noise
from gadgets.stages.positions import in_patient_frame
from gadgets.stages.prepare import prepare
from gadgets.stages.site import Site
from gadgets.stages.solve import solve_images
from gadgets.stages.task import Task
from gadgets.stages.terms import term_source
from gadgets.stages.terms.encoded import attach_terms


@dataclass(frozen=True, eq=False)
class Scan:
    tasks: Iterator[Task | Failure]
    phase_sign: int


def run_chain(
    header: Header, messages: Iterable[Message], settings: Settings, site: Site
) -> Generator[ismrmrd.Image | Failure, None, None]:
    """A scan's images, each as soon as it is made. A calibration stream gives none, and goes to the site's store.

    Raises:
        InputError: for what spoils the whole stream. What spoils one image comes as a Failure.
    """
    if not declares_prescan(header):  # which is calibrated here, whatever solves the images
        site.solvers.require(settings)
    scan = open_stream(header, messages, settings, site)
    if isinstance(scan, Scan):
        if declares_prescan(header):
            site.solvers.require(settings)
        solved = solve_images(scan.tasks, header, settings, site.observer, site.solvers)
        solved = without_margins(warn_of_misfit(solved, settings))
        yield from make_images(solved, scan.phase_sign, settings, site.observer)


def open_stream(header: Header, messages: Iterable[Message], settings: Settings, site: Site) -> Calibration | Scan:
    """The stages before the solver."""
    noise = NoiseScans()
    scan = read_until_maps(header, messages, settings, noise, site)
    if isinstance(scan, Calibration):
        return scan
    maps, terms = map_source(scan.maps, header, settings), term_source(header, settings)
    gathered = gather(scan.messages, header, settings, terms.camera)
    encoded = attach_terms(gathered, terms, maps.phase_sign, settings)
    encoded = with_margins(encoded, scan.maps, maps.phase_sign)
    return Scan(with_delay(prepare(encoded, maps, noise, settings), settings), maps.phase_sign)


def read_until_maps(
    header: Header, messages: Iterable[Message], settings: Settings, noise: NoiseScans, site: Site
) -> Calibration | CalibratedScan:
    messages = take_noise(messages, noise)
    messages = in_patient_frame(messages, header, settings)
    return calibrate(messages, header, settings, noise, site)


def run_calibration(header: Header, messages: Iterable[Message], settings: Settings, site: Site) -> Calibration:
    """The calibration of a prescan, or of the calibration lines inside a scan."""
    calibration = open_stream(header, messages, replace(settings, role="calibration"), replace(site, maps=None))
    assert isinstance(calibration, Calibration)
    return calibration
