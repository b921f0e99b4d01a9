"""The patient, the study and the scanner, from the header's free text into DICOM's value representations."""

import logging
import math
import re
import unicodedata
import uuid
from collections.abc import Callable
from datetime import date, time

from pydicom import Dataset
from pydicom.datadict import dictionary_VR
from pydicom.uid import MRImageStorage, generate_uid

from gadgets.mrd.header import Header
from gadgets.mrd.xml import parse_xml
from gadgets.output.provenance import version
from gadgets.settings import Settings
from nfsense_core.fields.frames import PATIENT_POSITIONS

log = logging.getLogger(__name__)

LONG_STRING, _SHORT_STRING = 64, 16  # bytes

# The header's element for each attribute. Those of the first table must be there even if they are empty.
_REQUIRED = {
    "PatientName": "subjectInformation/patientName",
    "PatientID": "subjectInformation/patientID",
    "PatientBirthDate": "subjectInformation/patientBirthdate",
    "PatientSex": "subjectInformation/patientGender",
    "StudyDate": "studyInformation/studyDate",
    "StudyTime": "studyInformation/studyTime",
    "StudyID": "studyInformation/studyID",
    "AccessionNumber": "studyInformation/accessionNumber",
    "ReferringPhysicianName": "studyInformation/referringPhysicianName",
    "Manufacturer": "acquisitionSystemInformation/systemVendor",
}
_OPTIONAL = {
    "PatientWeight": "subjectInformation/patientWeight_kg",
    "PatientSize": "subjectInformation/patientHeight_m",
    "StudyDescription": "studyInformation/studyDescription",
    "SeriesDate": "measurementInformation/seriesDate",
    "SeriesTime": "measurementInformation/seriesTime",
    "SeriesDescription": "measurementInformation/seriesDescription",
    "ProtocolName": "measurementInformation/protocolName",
    "ManufacturerModelName": "acquisitionSystemInformation/systemModel",
    "InstitutionName": "acquisitionSystemInformation/institutionName",
    "StationName": "acquisitionSystemInformation/stationName",
    "DeviceSerialNumber": "acquisitionSystemInformation/deviceSerialNumber",
}
_UID = re.compile(r"[0-2](\.(0|[1-9][0-9]*))+")
_SERIES_PER_SCAN = 100


def exam_attributes(header: Header, settings: Settings) -> Dataset:
    """What all files of a scan have in common. Its SeriesNumber is the one before the first."""
    root, exam = parse_xml(header.raw, "the header"), Dataset()
    assert root is not None
    exam.SpecificCharacterSet = "ISO_IR 192"  # UTF-8
    for keyword, path in (_REQUIRED | _OPTIONAL).items():
        value = _value(" ".join((root.findtext(path) or "").split()), path.partition("/")[2], keyword)
        if value or keyword in _REQUIRED:
            setattr(exam, keyword, value)
    known = header.identifiers
    study, frame = known.get("studyInstanceUID"), known.get("frameOfReferenceUID")
    # Without a study's UID, scans that share a patient and a frame of reference still belong together.
    exam.StudyInstanceUID = _uid(study or (frame and f"study {exam.PatientID} {exam.PatientName} {frame}"))
    exam.FrameOfReferenceUID = _uid(frame)
    first = (root.findtext("measurementInformation/initialSeriesNumber") or "").strip()
    exam.SeriesNumber = _SERIES_PER_SCAN * int(first) if re.fullmatch("[0-9]{1,6}", first) else 0

    position = settings.patient_position or header.patient_position
    exam.PatientPosition = position if position in PATIENT_POSITIONS else ""
    exam.SOPClassUID, exam.Modality, exam.SoftwareVersions = MRImageStorage, "MR", f"nfsense {version()}"
    exam.ScanningSequence, exam.SequenceVariant = "RM", "NONE"  # "research mode": MRD does not say which
    exam.ScanOptions = exam.EchoTrainLength = exam.PositionReferenceIndicator = exam.Laterality = None
    measures = {
        "MagneticFieldStrength": settings.field_strength_t or header.field_strength_t,
        "ImagingFrequency": header.resonance_hz and header.resonance_hz * 1e-6,
        "FlipAngle": header.flip_angle_deg,
    }
    for keyword, number in measures.items():
        if number and number > 0:
            setattr(exam, keyword, decimal(number))
    return exam


def decimal(number: float) -> str:
    """Within the 16 characters of a decimal string."""
    return f"{number + 0.0:.9g}"


def fitted(text: str, size: int) -> str:
    """One value of at most `size` bytes, without control characters. A backslash would start a second value."""
    plain = "".join(" " if unicodedata.category(letter) in ("Cc", "Cs") else letter for letter in text)
    return plain.replace("\\", "/").strip().encode()[:size].decode(errors="ignore").strip()


def _value(text: str, name: str, keyword: str) -> str:
    """Warnings name the element, and never its text."""
    if not text:
        return ""
    kind = dictionary_VR(keyword)
    try:
        value = _CONVERTERS[kind](text)
    except ValueError:
        log.warning("The header's %s is no valid %s, and is left out of the DICOM files.", name, keyword)
        return ""
    if kind in ("LO", "SH", "PN") and value != text:
        log.warning("The header's %s was shortened or changed to fit DICOM's %s.", name, keyword)
    return value


def _person(text: str) -> str:
    """At most three spellings of five components each. Further delimiters become spaces."""
    spellings = [spelling.replace("=", " ").split("^", 4) for spelling in text.split("=", 2)]
    return fitted("=".join("^".join(part.replace("^", " ") for part in parts) for parts in spellings), LONG_STRING)


def _date(text: str) -> str:
    day = date.fromisoformat(text[:10])  # a time or a zone may follow
    if not 1000 <= day.year < 3000:  # a converter's placeholder
        raise ValueError(text)
    return day.strftime("%Y%m%d")


def _sex(text: str) -> str:
    if text.upper() not in ("M", "F", "O", "MALE", "FEMALE", "OTHER"):
        raise ValueError(text)
    return text[0].upper()


def _measure(text: str) -> str:
    if not 0 <= (number := float(text)) < math.inf:
        raise ValueError(text)
    return decimal(number) if number else ""  # converters write 0 for what they do not know


def _uid(text: str | None) -> str:
    """The same text gives the same UID, so that an exam's scans stay together even where theirs is malformed."""
    if not text:
        return generate_uid(None)
    if len(text) <= LONG_STRING and _UID.fullmatch(text):
        return text
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, text).int}"


_CONVERTERS: dict[str, Callable[[str], str]] = {
    "LO": lambda text: fitted(text, LONG_STRING),
    "SH": lambda text: fitted(text, _SHORT_STRING),
    "PN": _person,
    "DA": _date,
    "TM": lambda text: time.fromisoformat(text).strftime("%H%M%S"),
    "CS": _sex,
    "DS": _measure,
}
