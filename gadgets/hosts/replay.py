"""The chain on files."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from gadgets.calibration import Calibration, is_calibration_file, load_calibration
from gadgets.calibration.foreign import ForeignMaps, load_foreign_maps
from gadgets.mrd.files import RawFile, open_input, open_raw
from gadgets.mrd.library import ismrmrd
from gadgets.settings import Settings
from gadgets.stages.chain import run_calibration, run_chain
from gadgets.stages.failure import Failure
from gadgets.stages.reading.pieces import LateReadoutError
from gadgets.stages.site import Observer, Site
from nfsense_core.errors import InputError

log = logging.getLogger(__name__)

_ZIP_MAGIC = b"PK"
Result = TypeVar("Result")


@dataclass
class Outcome:
    images: int = 0
    failures: list[Failure] = field(default_factory=list)


def is_maps_file(path: Path) -> bool:
    with open_input(path) as file:
        return path.is_file() and (file.read(len(_ZIP_MAGIC)) == _ZIP_MAGIC or is_calibration_file(path))


def read_maps(path: Path, settings: Settings) -> Calibration | ForeignMaps:
    if not is_maps_file(path):
        raise InputError(f"{path} is neither an nfsense calibration nor an .npz. Give raw data with --prescan.")
    if is_calibration_file(path):
        return load_calibration(path)
    return load_foreign_maps(path, settings.resources.memory_bytes)


@contextmanager
def open_data(path: Path, settings: Settings) -> Iterator[RawFile]:
    if is_maps_file(path):
        raise InputError(f"{path} holds maps or is an archive, and not raw data. Give maps with --maps.")
    with open_raw(path, settings.hdf5_group) as file:
        yield file


def calibrate_file(path: Path, settings: Settings, observer: Observer) -> Calibration:
    with open_data(path, settings) as prescan:
        try:
            return run_calibration(prescan.header, prescan.messages, settings, Site(observer=observer))
        except InputError as error:
            raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def with_named_maps(site: Site, prescan: Path | None, maps: Path | None, settings: Settings) -> Site:
    if prescan is not None:
        return replace(site, maps=calibrate_file(prescan, settings, site.observer))
    return site if maps is None else replace(site, maps=read_maps(maps, settings), are_maps_finished=True)


def with_late_readouts(run: Callable[[Settings], Result], settings: Settings, *sources: Path | None) -> Result:
    """Start `run` over, waiting for the end of the scan, if an image proves to have been made too early."""
    try:
        return run(settings)
    except LateReadoutError:
        if not all(source.is_file() for source in sources if source):
            raise  # a pipe cannot be read again
    log.warning(
        "Readouts follow the end that encodingLimits or the last-in-slice flag gives their image. "
        "Starting over with wait_for_close=true."
    )
    return run(replace(settings, wait_for_close=True))


def replay(scan: RawFile, settings: Settings, site: Site, add: Callable[[ismrmrd.Image], None]) -> Outcome:
    """Hand each image of a scan to `add`.

    Raises:
        InputError: if there is none.
    """
    outcome = Outcome()
    with closing(run_chain(scan.header, scan.messages, settings, site)) as results:
        for result in results:
            if isinstance(result, Failure):
                outcome.failures.append(result)
            else:
                add(result)
                outcome.images += 1
    if outcome.failures and not outcome.images:
        raise InputError(f"No image could be made. {outcome.failures[0]}")
    if not outcome.images:
        raise InputError("The scan is a prescan, which gives no image. Give it with --prescan, or to `calibrate`.")
    return outcome
