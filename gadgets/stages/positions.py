"""Every acquisition's position in MRD's own frame: millimetres along the patient's axes."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Flag, Message
from gadgets.settings import Settings
from gadgets.settings.declaration import as_text
from gadgets.stages.gather.recordings import field_entry
from nfsense_core import InputError
from nfsense_core.fields.frames import mapped_from_scanner, scanner_from_patient

log = logging.getLogger(__name__)

MONITORING_VENDOR = "Trajectory monitoring system vendor"
UNDONE_SHIFTS = "undoFieldOfViewShifts"  # written only by the Skope converter that also writes metres
_LARGEST_OFFSET_M = 1.0


def is_camera_export(header: Header) -> bool:
    """Whether a field camera's software wrote the file, which may then follow other conventions."""
    places = [header.parameters, *(encoding.description for encoding in header.encodings)]
    return UNDONE_SHIFTS in header.parameters.texts or any(MONITORING_VENDOR in place.texts for place in places)


def is_sync_shot(acquisition: Acquisition) -> bool:
    """As Skope's converter flags the shots in which the camera transmits to the coils. Others use the flag freely."""
    return bool(acquisition.head.is_flag_set(ismrmrd.ACQ_USER1))


def scanner_rotation(header: Header, settings: Settings, *, needed: bool) -> np.ndarray:
    """From patient to scanner coordinates: (3, 3). Where it is not `needed`, any rotation gives the same image."""
    position = settings.patient_position or header.patient_position
    if position is None and needed:
        raise InputError(
            "The header has no patientPosition, so the scanner's axes, which the field terms follow, are unknown. "
            "Set patient_position, such as patient_position=HFS.",
            setting="patient_position",
        )
    if position is None:
        log.warning("The header has no patientPosition; taking HFS. Set patient_position to say otherwise.")
    return scanner_from_patient(position or "HFS")


def in_patient_frame(
    messages: Iterable[Message], header: Header, settings: Settings, *, has_own_maps: bool = False
) -> Iterator[Message]:
    """Synchronisation shots, which lie nowhere, are dropped. With `has_own_maps`, all maps are on the scan's grid."""
    directions = _Directions(header, settings, has_own_maps)
    frame: str | None = settings.position_frame
    has_sync_shots = is_camera_export(header)
    for message in messages:
        if isinstance(message, Acquisition):
            if has_sync_shots and is_sync_shot(message):
                continue
            frame = frame or _settled_frame(header, message)
            if frame != "patient_mm":
                message = _converted(message, frame, scanner_rotation(header, settings, needed=True))
            message = directions.filled(message)
        yield message


class _Directions:
    """Simulators and some converters leave the directions at zero."""

    def __init__(self, header: Header, settings: Settings, has_own_maps: bool) -> None:
        self._given = _given_directions(settings.directions) if settings.directions else None
        self._text = as_text(settings.directions)
        self._overruled = self._given  # until that has been said
        in_slice_axes = settings.traj_layout in (None, "plain", "in_plane", "plain_k0", "rotated")
        is_described = field_entry(header) or any("kBasisMask" in each.description.texts for each in header.encodings)
        self._any_will_do = has_own_maps and in_slice_axes and not (is_described or settings.predicts)
        self._channels = header.receiver_channels
        self._valid: tuple[bytes, ...] = ()  # the latest that were

    def filled(self, acquisition: Acquisition) -> Acquisition:
        head = acquisition.head
        stated = (bytes(head.read_dir), bytes(head.phase_dir), bytes(head.slice_dir))
        if stated == self._valid or acquisition.has(Flag.NOT_IMAGING):
            return acquisition
        axes = np.array([head.read_dir[:], head.phase_dir[:], head.slice_dir[:]])
        if _are_perpendicular(axes):
            if self._overruled is not None and not np.allclose(axes, self._overruled, atol=1e-2):
                log.warning(
                    "directions=%s has no effect, since these acquisitions have their own. To turn k, set axis_map.",
                    self._text,
                )
                self._overruled = None
            self._valid = stated
            return acquisition
        if self._given is None and self._any_will_do and not axes.any():
            log.warning("The acquisitions have no directions; taking x, y and z. Set directions to say otherwise.")
            self._given = np.eye(3)
        if self._given is None:
            if self._channels not in (None, head.active_channels):
                return acquisition  # adjustment lines, which are set aside
            raise InputError(
                f"The acquisitions have the directions {axes.round(3).tolist()}, which are not perpendicular unit "
                "vectors, so their place is unknown. Set directions, such as directions=x,y,z for an axial slice.",
                setting="directions",
            )
        head = ismrmrd.AcquisitionHeader.from_buffer_copy(head)
        head.read_dir[:], head.phase_dir[:], head.slice_dir[:] = self._given
        return replace(acquisition, head=head)


def _given_directions(given: tuple[str, ...] | tuple[float, ...]) -> np.ndarray:
    names = [name for name in given if isinstance(name, str)]
    if sorted(name[-1] for name in names) == list("xyz"):
        return mapped_from_scanner(names)
    if len(given) == 9 and not names and _are_perpendicular(axes := np.reshape(given, (3, 3))):
        return axes
    raise InputError(
        "directions takes x, y and z once each, or nine numbers that make three perpendicular unit vectors.",
        setting="directions",
    )


def _are_perpendicular(axes: np.ndarray) -> bool:
    return bool(np.isfinite(axes).all() and np.allclose(axes @ axes.T, np.eye(3), atol=1e-2))


def _settled_frame(header: Header, first: Acquisition) -> str:
    if not is_camera_export(header) or np.linalg.norm(first.head.position) > _LARGEST_OFFSET_M:
        return "patient_mm"
    if UNDONE_SHIFTS in header.parameters.texts:
        log.info("Skope's converter wrote this file; reading its positions in metres and scanner axes.")
        return "scanner_m"
    raise InputError(
        f"A field camera's software wrote this file, so its position {np.round(first.head.position, 4).tolist()} may "
        "be in metres and scanner axes, or in mm and patient axes. Set position_frame=scanner_m or patient_mm."
    )


def _converted(acquisition: Acquisition, frame: str, rotation: np.ndarray) -> Acquisition:
    head = type(acquisition.head).from_buffer_copy(acquisition.head)
    if frame == "scanner_m":
        if np.linalg.norm(head.position) > _LARGEST_OFFSET_M:
            raise InputError(
                f"The position {np.round(head.position, 2).tolist()} cannot be in metres. "
                "Set position_frame=patient_mm or scanner_mm."
            )
        head.position[:] = np.array(head.position) * 1e3
    for vector in (head.position, head.read_dir, head.phase_dir, head.slice_dir):
        vector[:] = rotation.T @ vector[:]
    return replace(acquisition, head=head)
