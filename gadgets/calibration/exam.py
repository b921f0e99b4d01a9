"""What tells one exam from another."""

import hashlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

from gadgets.mrd.header import Header
from gadgets.mrd.library import ismrmrd
from gadgets.settings import Settings
from nfsense_core.grid import Vector, as_vector

_PLACEHOLDER = re.compile(r"x*|0*|anon|anonymous|anonymi[sz]ed|unknown|undefined|none|null|na|empty|removed|default")
_SAME_TABLE_POSITION = 0.5  # in the header's own unit, which is mm or µm


@dataclass(frozen=True)
class Exam:
    identity: Mapping[str, str]  # a SHA-256 for each identifying field of the header, by the field's name
    patient_position: str | None
    table_position: Vector | None
    resonance_hz: float | None

    @classmethod
    def of(cls, header: Header, acquisition_head: ismrmrd.AcquisitionHeader, settings: Settings) -> "Exam":
        table = as_vector(acquisition_head.patient_table_position)
        return cls(
            {name: hashlib.sha256(f"{name}={text}".encode()).hexdigest() for name, text in _identity(header).items()},
            settings.patient_position or header.patient_position,
            table if all(map(math.isfinite, table)) else None,
            header.resonance_hz or None,
        )

    @property
    def has_identity(self) -> bool:
        return bool(self.identity)

    def identity_differs(self, other: "Exam") -> bool:
        """Whether a field that both headers give has two values."""
        return bool(self._differing_fields(other))

    def differences(self, other: "Exam") -> list[str]:
        """Why the two are not one exam, in words that name nobody. A new resonance frequency is no such reason."""
        found = []
        if fields := self._differing_fields(other):
            found.append(f"the identity differs ({', '.join(fields)})")
        if self.patient_position and other.patient_position and self.patient_position != other.patient_position:
            found.append(f"the patient position differs ({self.patient_position} and {other.patient_position})")
        here, there = self.table_position, other.table_position
        if here and there and math.dist(here, there) > _SAME_TABLE_POSITION:
            first, second = (", ".join(f"{value:.10g}" for value in table) for table in (here, there))
            found.append(f"the table position differs (({first}) and ({second}))")
        return found

    def _differing_fields(self, other: "Exam") -> list[str]:
        return [name for name, digest in self.identity.items() if other.identity.get(name, digest) != digest]


def _identity(header: Header) -> dict[str, str]:
    fields = dict(header.identifiers)
    # Siemens writes serial_patient_study_number. Other vendors' measurement IDs change from scan to scan.
    parts = fields.pop("measurementID", "").split("_")
    if "siemens" in header.vendor.lower() and len(parts) >= 4 and not all(map(_is_placeholder, parts[1:-1])):
        fields["measurementID"] = "_".join(parts[:-1])
    return {name: text for name, text in fields.items() if not _is_placeholder(text)}


def _is_placeholder(text: str) -> bool:
    return bool(_PLACEHOLDER.fullmatch(re.sub(r"[\W_]", "", text.lower())))
