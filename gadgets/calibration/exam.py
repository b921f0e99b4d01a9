"""What tells one exam from another."""

import hashlib
import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from gadgets.mrd.header import Header
from gadgets.mrd.library import ismrmrd
from gadgets.settings import Settings
from nfsense_core.fields.basis import PROTON_HZ_PER_T
from nfsense_core.grid import Vector, as_vector

_PLACEHOLDER = re.compile(r"x*|0*|anon|anonymous|anonymi[sz]ed|unknown|undefined|none|null|na|empty|removed|default")
_LAST_PLACEHOLDER_YEAR = "1900"  # anonymisers write 1900-01-01, 0001-01-01 and the like
_OF_ONE_STUDY = {"studyInstanceUID", "frameOfReferenceUID", "measurementID"}  # a studyID is a counter, and repeats
_SAME_TABLE_POSITION = 0.5  # in the header's own unit if that is mm or µm, and in mm if it may be m
_LONGEST_TABLE_M = 3.0
_SAME_FIELD = 0.05  # relative: one converter writes 3 T where another writes 2.89


@dataclass(frozen=True)
class Exam:
    identity: Mapping[str, str]  # a SHA-256 for each identifying field of the header, by the field's name
    patient_position: str | None
    table_position: Vector | None  # the acquisitions'
    resonance_hz: float | None
    field_strength_t: float | None = None
    header_table_position: Vector | None = None
    study_date: str | None = None  # its SHA-256. Many exams share a date, so it is no identity.

    @classmethod
    def of(cls, header: Header, acquisition_head: ismrmrd.AcquisitionHeader, settings: Settings) -> "Exam":
        table = as_vector(acquisition_head.patient_table_position)
        date = _date(header.identifiers.get("studyDate", ""))
        return cls(
            {name: digest(name, text) for name, text in _identity(header).items()},
            settings.patient_position or header.patient_position,
            table if all(map(math.isfinite, table)) else None,
            header.resonance_hz or None,
            header.field_strength_t or None,
            header.table_position,
            digest("studyDate", date) if date else None,
        )

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Exam":
        """From what `asdict` gave in this or an earlier release."""

        def read(name: str, kind: Callable[[Any], Any]) -> Any:
            return None if fields.get(name) is None else kind(fields[name])

        return cls(
            {str(name): str(value) for name, value in fields["identity"].items()},
            read("patient_position", str),
            read("table_position", as_vector),
            read("resonance_hz", float),
            read("field_strength_t", float),
            read("header_table_position", as_vector),
            read("study_date", str),
        )

    def shares_identifiers(self, other: "Exam") -> bool:
        """Whether there is any identity to compare."""
        return bool(self.identity.keys() & other.identity.keys())

    def identity_differs(self, other: "Exam") -> bool:
        """Whether a field that both headers give has two values."""
        return bool(self._differing_fields(other))

    def differences(self, other: "Exam") -> list[str]:
        """Why the two are not one exam, in words that name nobody. A new shim's frequency is no such reason."""
        found = []
        if fields := self._differing_fields(other):
            found.append(f"the identity differs ({', '.join(fields)})")
        is_one_study = bool(_OF_ONE_STUDY & self.identity.keys() & other.identity.keys() - set(fields))
        if self.study_date and other.study_date and self.study_date != other.study_date and not is_one_study:
            found.append("the studyDate differs")
        if tesla := self._differing_field_strengths(other):
            found.append(f"the field strength differs ({tesla[0]:.3g} and {tesla[1]:.3g} T)")
        if self.patient_position and other.patient_position and self.patient_position != other.patient_position:
            found.append(f"the patient position differs ({self.patient_position} and {other.patient_position})")
        for here, there in (
            (self.table_position, other.table_position),
            (self.header_table_position, other.header_table_position),
        ):
            if here and there and _has_moved(here, there):
                first, second = (", ".join(f"{value:.10g}" for value in table) for table in (here, there))
                return [*found, f"the table position differs (({first}) and ({second}))"]
        return found

    def _differing_fields(self, other: "Exam") -> list[str]:
        return [name for name, value in self.identity.items() if other.identity.get(name, value) != value]

    def _differing_field_strengths(self, other: "Exam") -> tuple[float, float] | None:
        """A header states it twice, and not always alike. So like is compared with like, where both have it."""
        here, there = ((exam.field_strength_t, (exam.resonance_hz or 0) / PROTON_HZ_PER_T) for exam in (self, other))
        for theirs in (there, there[::-1]):
            if pairs := [(one, two) for one, two in zip(here, theirs, strict=True) if one and two]:
                return next((pair for pair in pairs if not math.isclose(*pair, rel_tol=_SAME_FIELD)), None)
        return None


def _has_moved(here: Vector, there: Vector) -> bool:
    may_be_metres = max(map(abs, (*here, *there))) < _LONGEST_TABLE_M
    return math.dist(here, there) * (1e3 if may_be_metres else 1) > _SAME_TABLE_POSITION


def digest(name: str, text: str) -> str:
    return hashlib.sha256(f"{name}={text}".encode()).hexdigest()


def _identity(header: Header) -> dict[str, str]:
    fields = {name: text for name, text in header.identifiers.items() if name != "studyDate"}
    # Siemens writes serial_patient_study_number. Other vendors' measurement IDs change from scan to scan.
    parts = fields.pop("measurementID", "").split("_")
    if "siemens" in header.vendor.lower() and len(parts) >= 4 and not all(map(_is_placeholder, parts[1:-1])):
        fields["measurementID"] = "_".join(parts[:-1])
    fields["patientName"] = _name(fields.get("patientName", ""))
    fields["patientBirthdate"] = _date(fields.get("patientBirthdate", ""))
    return {name: text for name, text in fields.items() if not _is_placeholder(text)}


def _name(text: str) -> str:
    """The same for `Doe^Jane^^` and `DOE, JANE`; empty for a placeholder."""
    words = re.sub(r"[\s^=,]+", " ", unicodedata.normalize("NFKC", text).casefold()).split()
    return "" if all(map(_is_placeholder, words)) else " ".join(words)


def _date(text: str) -> str:
    """The same for `1984-03-07` and `19840307`; empty for a placeholder."""
    if match := re.match(r"(\d{4})\D?(\d\d)\D?(\d\d)", text):
        return "".join(match.groups()) if match[1] > _LAST_PLACEHOLDER_YEAR else ""
    return "" if _is_placeholder(text) else text


def _is_placeholder(text: str) -> bool:
    return bool(_PLACEHOLDER.fullmatch(re.sub(r"[\W_]", "", text.lower())))
