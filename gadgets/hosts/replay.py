"""The chain on files."""

import logging
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from gadgets.calibration import Calibration, is_calibration_file, load_calibration
from gadgets.calibration.external import ExternalMaps, load_external_maps
from gadgets.calibration.volumes import load_b0_map
from gadgets.camera.merge import Merger
from gadgets.camera.skope import CameraScan, open_camera
from gadgets.camera.survey import survey
from gadgets.mrd.files import RawFile, open_input, open_raw
from gadgets.mrd.header import Header
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Message
from gadgets.sequence.events import read_sequence
from gadgets.sequence.merge import SequenceMerger
from gadgets.settings import Settings
from gadgets.settings.declaration import declarations
from gadgets.settings.fields import CameraSettings
from gadgets.settings.running import OnlineSettings
from gadgets.stages.chain import open_stream, run_calibration, run_chain
from gadgets.stages.gather.recordings import field_entry
from gadgets.stages.model import Context, Failure, Observer, Task
from gadgets.stages.model.bands import with_groups_counted
from gadgets.stages.notices.unused import warn_of_unused
from gadgets.stages.reading.pieces import LateReadoutError
from nfsense_core import InputError

log = logging.getLogger(__name__)

_ZIP_MAGIC = b"PK"
_SCAN_NUMBER = "Trajectory scan ID"
_IS_PRESCAN = "The scan is a prescan, which gives no image. Give it with --prescan, or to `calibrate`."
Result = TypeVar("Result")


@dataclass
class Outcome:
    images: int = 0
    failures: list[Failure] = field(default_factory=list)


def is_maps_file(path: Path) -> bool:
    with open_input(path) as file:
        return path.is_file() and (file.read(len(_ZIP_MAGIC)) == _ZIP_MAGIC or is_calibration_file(path))


def read_maps(path: Path, settings: Settings) -> Calibration | ExternalMaps:
    if not is_maps_file(path):
        raise InputError(f"{path} is neither an nfsense calibration nor an .npz. Give raw data with --prescan.")
    if is_calibration_file(path):
        return load_calibration(path)
    return load_external_maps(path, settings.resources.memory_bytes)


@contextmanager
def open_data(path: Path, settings: Settings) -> Iterator[RawFile]:
    if is_maps_file(path):
        raise InputError(f"{path} holds maps or is an archive, and not raw data. Give maps with --maps.")
    with open_raw(path, settings.hdf5_group) as file:
        yield file


@contextmanager
def open_scan(
    path: Path,
    camera: Path | None,
    settings: Settings,
    seq: Path | None = None,
    role: str | None = None,
    *,
    may_predict: bool = False,
) -> Iterator[RawFile]:
    """Like `open_data`, with what a Pulseq file says of the data and a camera's recordings written into the stream.

    `role` says what to take the sequence for, where the settings do not. `may_predict`: whoever gets the stream
    may predict its terms, whatever these settings say.
    """
    if (camera or seq) and path.exists() and not (path.is_file() or path.is_dir()):
        option = "--camera" if camera else "--seq"
        raise InputError(f"With {option} the scan is read twice, which {path} does not allow. Save it to a file.")
    mergers: list[SequenceMerger | Merger] = []

    @contextmanager
    def merged() -> Iterator[RawFile]:
        with open_data(path, settings) as raw:
            for merger in mergers:
                raw = replace(raw, header=merger.header, messages=merger.messages(raw.messages))
            yield raw

    if seq:
        with merged() as raw:
            sequence = read_sequence(seq)
            heads = [message.head for message in raw.messages if isinstance(message, Acquisition)]
        is_measured = camera or (field_entry(raw.header) and not settings.takes_traj)
        with_gradients = (settings.predicts or may_predict) and not is_measured
        role, factor = role or settings.role, settings.multiband_factor
        mergers.append(SequenceMerger(sequence, raw.header, heads, role, with_gradients, factor))
    if camera:
        with merged() as raw:
            merger = Merger(
                _camera_of(raw.header, camera), raw.header, survey(raw.messages, raw.header, settings), settings
            )
        mergers.append(merger)
    with merged() as raw:
        yield raw


def _camera_of(header: Header, path: Path) -> CameraScan:
    number = next(filter(None, (encoding.description.integer(_SCAN_NUMBER) for encoding in header.encodings)), None)
    camera = open_camera(path, number)
    given = camera.description.text("scanDef.scanNr")
    if number and given and given != str(number):
        log.warning("The header names the camera's scan %d, but %s is scan %s.", number, path, given)
    return camera


def calibrate_file(path: Path, settings: Settings, observer: Observer, seq: Path | None = None) -> Calibration:
    with open_scan(path, None, settings, seq, "calibration") as prescan:
        try:
            return run_calibration(prescan.header, prescan.messages, settings, Context(observer=observer))
        except InputError as error:
            raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


@dataclass(frozen=True)
class Inputs:
    """The files of one reconstruction."""

    scan: Path
    seq: Path | None = None
    camera: Path | None = None
    prescan: Path | None = None
    prescan_seq: Path | None = None
    maps: Path | None = None
    b0: Path | None = None

    @contextmanager
    def open_scan(self, settings: Settings) -> Iterator[RawFile]:
        unused = {"there is no --camera": declarations(CameraSettings)} if self.camera is None else {}
        warn_of_unused(settings, unused | {"it concerns only the server and the gadget": declarations(OnlineSettings)})
        with open_scan(self.scan, self.camera, settings, self.seq, "scan") as raw:
            header = raw.header
            if self.scan.is_file() and not self.seq:  # a pipe cannot be read twice, and a sequence gives the slices
                with suppress(InputError), closing(self._read_again(settings)) as ahead:  # the chain meets it too
                    header = with_groups_counted(header, ahead, settings)
            yield replace(raw, header=header)

    def _read_again(self, settings: Settings) -> Generator[Message, None, None]:
        with open_data(self.scan, settings) as raw:
            yield from raw.messages

    def with_maps(self, context: Context, settings: Settings) -> Context:
        if self.b0:
            context = replace(context, b0_map=load_b0_map(self.b0, settings.resources.memory_bytes))
        if self.prescan:
            return replace(context, maps=calibrate_file(self.prescan, settings, context.observer, self.prescan_seq))
        return replace(context, maps=read_maps(self.maps, settings), are_maps_finished=True) if self.maps else context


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


def replay(scan: RawFile, settings: Settings, context: Context, add: Callable[[ismrmrd.Image], None]) -> Outcome:
    """Hand each image of a scan to `add`.

    Raises:
        InputError: if there is none.
    """
    outcome = Outcome()
    with closing(run_chain(scan.header, scan.messages, settings, context)) as results:
        for result in results:
            if isinstance(result, Failure):
                outcome.failures.append(result)
            else:
                add(result)
                outcome.images += 1
    if outcome.failures and not outcome.images:
        raise InputError(f"No image could be made. {outcome.failures[0]}")
    if not outcome.images:
        raise InputError(_IS_PRESCAN)
    return outcome


def tasks_of(scan: RawFile, settings: Settings, context: Context) -> tuple[Iterator[Task | Failure], int]:
    """What the solver would be given for each image of a scan, and the receiver's phase sign."""
    opened = open_stream(scan.header, scan.messages, settings, context)
    if isinstance(opened, Calibration):
        raise InputError(_IS_PRESCAN)
    return opened.tasks, opened.phase_sign
