"""Every acquisition's position in MRD's own frame: millimetres along the patient's axes."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Message
from gadgets.settings import Settings
from nfsense_core.errors import InputError
from nfsense_core.fields.frames import scanner_from_patient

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
            "Set patient_position, such as patient_position=HFS."
        )
    if position is None:
        log.warning("The header has no patientPosition; taking HFS. Set patient_position to say otherwise.")
    return scanner_from_patient(position or "HFS")


def in_patient_frame(messages: Iterable[Message], header: Header, settings: Settings) -> Iterator[Message]:
    """Synchronisation shots, which lie nowhere, are dropped."""
    frame: str | None = settings.position_frame
    has_sync_shots = is_camera_export(header)
    for message in messages:
        if isinstance(message, Acquisition):
            if has_sync_shots and is_sync_shot(message):
                continue
            frame = frame or _settled_frame(header, message)
            if frame != "patient_mm":
                message = _converted(message, frame, scanner_rotation(header, settings, needed=True))
        yield message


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
