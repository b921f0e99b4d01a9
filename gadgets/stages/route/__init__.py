"""The head of a stream decides what it is, and where its maps come from."""

import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from gadgets.calibration import Calibration, Exam
from gadgets.mrd.header import Encoding, Header
from gadgets.mrd.messages import Acquisition, Flag, Message, is_reference
from gadgets.settings import Settings
from gadgets.stages.model import Context
from gadgets.stages.model.bands import group_count
from gadgets.stages.model.index import declared_count
from gadgets.stages.model.phase_sign import phase_sign, warn_of_guess
from gadgets.stages.noise import NoiseScans
from gadgets.stages.prescan import Prescan, is_prescan
from gadgets.stages.prescan.prescan import BODY_COIL_CHANNELS
from gadgets.stages.reading.evidence import CONVENTIONAL_EPI
from gadgets.stages.reading.reader import as_set
from gadgets.stages.route.map_sources import ScanMaps
from gadgets.stages.route.self_calibration import OwnCentre
from gadgets.warning_log import heard_so_far, hearing, pass_on
from nfsense_core import InputError
from nfsense_core.resources import GIGABYTE

log = logging.getLogger(__name__)

_RETUNING_HZ = 5.0  # a scanner finds its frequency anew for each scan, and this much is no new shim
NO_MAPS_REMEDY = "For a scan whose centre of k-space is fully sampled, self_calibrate=true does without."
NO_DATA = "The input holds no imaging data, only a header, noise or other auxiliary lines. Check the export."


@dataclass(frozen=True, eq=False)
class CalibratedScan:
    maps: ScanMaps
    messages: Iterator[Message]  # its waveforms, and the imaging data that have the maps' channel count


def route(
    messages: Iterable[Message], header: Header, settings: Settings, noise: NoiseScans, context: Context
) -> Calibration | CalibratedScan:
    """Read a calibration stream to its end, or a scan as far as it takes to have its maps."""
    rest, held = iter(messages), _Held(settings.resources.memory_bytes)
    with ExitStack() as stack:
        lines = _CalibrationLines(header, settings, noise, context, stack)
        first: Acquisition | None = None
        for message in rest:
            if isinstance(message, Acquisition) and is_calibration_line(header, message, settings):
                lines.add(message)
            elif settings.role != "calibration":
                held.add(message)
            if isinstance(message, Acquisition) and is_imaging(header, message, settings):
                first = first if first and _is_array_coil(header, first) else message
                lines.note_imaging(message)
            if first and _is_array_coil(header, first) and lines.settled:
                break
        if first is None and (context.maps or settings.role == "scan" or not lines.begun):
            raise InputError(_nothing_to_do(settings, lines.begun))
        own = lines.finish(is_for_scan=first is not None)
    if first is None:
        assert own is not None
        return own
    maps = context.maps or own or _without_own_lines(header, first, settings, noise, context)
    if isinstance(maps, Calibration):
        if context.are_maps_finished:
            repeat_warnings(maps)
        pass_on(maps.warnings)
    warn_of_guess(header, settings, maps if isinstance(maps, Calibration) else None)
    if isinstance(context.maps, Calibration):
        _warn_of_another_exam(context.maps.exam, Exam.of(header, first.head, settings))
    return CalibratedScan(maps, imaging_data(itertools.chain(held.drain(), rest), header, settings, maps.coils))


def declares_prescan(header: Header) -> bool:
    return any(
        (declared_count(encoding, ("contrast",)) if "contrast" in encoding.limits else len(header.echo_times_ms)) > 1
        for encoding in header.encodings
        if encoding.trajectory == "cartesian" and not _is_echo_planar(header, encoding)
    )


def is_calibration_line(header: Header, acquisition: Acquisition, settings: Settings) -> bool:
    space = acquisition.head.encoding_space_ref
    if acquisition.has(Flag.NOT_IMAGING):
        return False
    if settings.role == "calibration":
        cartesian = [encoding.trajectory == "cartesian" for encoding in header.encodings]
        # Lines of any kind count where none are Cartesian, so that the refusal can say what is wrong with them.
        return header.encoding(space).trajectory == "cartesian" or not any(cartesian)
    is_scan = settings.role or _is_echo_planar(header, header.encoding(space))
    return is_prescan(header, acquisition) and (not is_scan or acquisition.has(Flag.CALIBRATION))


def _is_echo_planar(header: Header, encoding: Encoding) -> bool:
    """A multi-echo EPI that its converter calls Cartesian is no prescan."""
    return header.sequence_type == "epi" and encoding.identifier == CONVENTIONAL_EPI


def is_imaging(header: Header, acquisition: Acquisition, settings: Settings) -> bool:
    is_other = settings.role == "calibration" or is_reference(acquisition) or acquisition.has(Flag.NOT_IMAGING)
    return not (is_other or is_calibration_line(header, acquisition, settings))


def _is_array_coil(header: Header, acquisition: Acquisition) -> bool:
    channels = acquisition.head.active_channels
    return channels > BODY_COIL_CHANNELS or channels == header.receiver_channels


class _Held:
    """What came before the maps."""

    def __init__(self, budget_bytes: int) -> None:
        self._messages: deque[Message] = deque()
        self._budget_bytes = self._room = budget_bytes

    def add(self, message: Message) -> None:
        self._room -= message.nbytes
        if self._room < 0:
            raise InputError(
                f"More than {self._budget_bytes / GIGABYTE:.3g} GB of data came before the scan could start. "
                "Raise memory_gb, or send the calibration lines first and each waveform beside its readout."
            )
        self._messages.append(message)

    def drain(self) -> Iterator[Message]:
        while self._messages:
            yield self._messages.popleft()


class _CalibrationLines:
    """The stream's own calibration, if it has one and the user has named no other."""

    def __init__(
        self, header: Header, settings: Settings, noise: NoiseScans, context: Context, stack: ExitStack
    ) -> None:
        self.begun = False
        self._header, self._settings, self._context, self._stack = header, settings, context, stack
        self._prescan = Prescan(header, settings, noise, phase_sign(header, settings))
        self._keep: Callable[[Calibration], None] | None = None
        self._unkept: InputError | None = None
        self._announced = len(header.encodings) > 1 and declares_prescan(header)
        self._imaged: set[int] = set()  # the slices that imaging data have come for
        self._repetition: int | None = None  # of the first imaging data since the last line
        self._is_over = False

    @property
    def settled(self) -> bool:
        """Whether the scan need not wait for more lines."""
        is_awaited = (self.begun or self._announced) and not (self._is_over or self._prescan.complete)
        return self._context.maps is not None or not is_awaited

    def note_imaging(self, acquisition: Acquisition) -> None:
        """Limits cannot show the end of undersampled lines. A new repetition does, once every slice has come."""
        head = acquisition.head
        if self._repetition is None:
            self._repetition = head.idx.repetition
        slices = (
            group_count(as_set(self._header.encoding(head.encoding_space_ref), self._settings)) if self.begun else 0
        )
        self._is_over = self.begun and len(self._imaged) >= slices and head.idx.repetition != self._repetition
        self._imaged.add(head.idx.slice)

    def add(self, line: Acquisition) -> None:
        if self._context.maps is None:
            if self._context.store and not self.begun:
                with self._storing():
                    self._keep = self._stack.enter_context(
                        self._context.store.keeping(self._header, line, self._settings)
                    )
            self._prescan.add(line)
        self.begun, self._repetition, self._is_over = True, None, False

    def finish(self, *, is_for_scan: bool) -> Calibration | None:
        if not self.begun or self._context.maps is not None:
            return None
        with self._context.observer.computing(self._settings.resources.threads), hearing() as heard:
            calibration = self._prescan.finish(self._context.observer.calibrating)
        calibration = replace(calibration, warnings=heard.texts if is_for_scan else heard_so_far() + heard.texts)
        pass_on(heard.texts)
        if self._keep:
            with self._storing():
                self._keep(calibration)
        if self._unkept and not is_for_scan:
            raise InputError(f"The calibration could not be cached. {self._unkept}")
        if self._unkept:
            log.warning("The scan's calibration could not be cached for later scans. %s", self._unkept)
        self._context.observer.calibrated(calibration)
        return calibration

    @contextmanager
    def _storing(self) -> Iterator[None]:
        """Keeps the store's refusal for later, since a scan that brings its own lines can do without the store."""
        try:
            yield
        except InputError as error:
            self._unkept = error.with_traceback(None)


def _nothing_to_do(settings: Settings, has_calibration: bool) -> str:
    if has_calibration:
        return (
            "The scan is Cartesian and multi-echo, so it was taken for a prescan. Give the spiral or EPI as the "
            "scan, or set role=scan to reconstruct this one."
        )
    return "The prescan holds no Cartesian lines. Give a multi-echo GRE." if settings.role == "calibration" else NO_DATA


def _without_own_lines(
    header: Header, first: Acquisition, settings: Settings, noise: NoiseScans, context: Context
) -> ScanMaps:
    if settings.self_calibrate:
        return OwnCentre(first.head.active_channels, noise)
    if context.store is None:
        raise InputError(
            f"The scan holds no calibration of its own. Give one with --prescan or --maps. {NO_MAPS_REMEDY}"
        )
    try:
        return context.store.find(header, first, settings)
    except InputError as error:
        raise InputError(f"{error} {NO_MAPS_REMEDY}") from None


def _warn_of_another_exam(calibrated: Exam, scanned: Exam) -> None:
    if differences := calibrated.differences(scanned):
        log.warning("The calibration may belong to another exam: %s.", "; ".join(differences))
    warn_of_new_shim(calibrated, scanned)


def repeat_warnings(stored: Calibration) -> None:
    """Those of a calibration that was made in an earlier run, perhaps for somebody else."""
    for warning in stored.warnings:
        log.warning("%s", warning)


def warn_of_new_shim(calibrated: Exam, scanned: Exam) -> None:
    if not (calibrated.resonance_hz and scanned.resonance_hz):
        return
    if abs(change := scanned.resonance_hz - calibrated.resonance_hz) > _RETUNING_HZ:
        log.warning("The resonance frequency has moved by %g Hz since the prescan. Was the shim changed?", change)


def imaging_data(messages: Iterable[Message], header: Header, settings: Settings, coils: int) -> Iterator[Message]:
    """The waveforms, and the imaging acquisitions that have `coils` channels, with their navigators and references."""
    other_counts: set[int] = set()
    any_fit = False
    for message in messages:
        if not isinstance(message, Acquisition):
            yield message
        elif not is_imaging(header, message, settings):
            is_wanted = message.has(Flag.PHASE_CORRECTION) or (is_reference(message) and settings.self_calibrate)
            if (
                is_wanted
                and message.head.active_channels == coils
                and not is_calibration_line(header, message, settings)
            ):
                yield message
        elif message.head.active_channels == coils:
            any_fit = True
            yield message
        elif not any_fit and message.head.active_channels == header.receiver_channels:
            raise _other_coils(message.head.active_channels, coils)
        else:
            other_counts.add(message.head.active_channels)
    if not any_fit:
        raise _other_coils(max(other_counts), coils)
    if other_counts:
        log.info("Lines with %s channels were set aside.", " and ".join(map(str, sorted(other_counts))))


def _other_coils(channels: int, coils: int) -> InputError:
    return InputError(f"The scan has {channels} channels, but its maps have {coils}. Calibrate with the same coils.")
