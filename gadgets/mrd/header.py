"""The few fields of the XML header that the node needs.

`ismrmrd`'s own parser refuses headers that scanners and converters really write, so this one ignores what it does
not need and converts what it does.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from gadgets.mrd import limits
from gadgets.mrd.xml import parse_xml
from nfsense_core.errors import InputError

_IDENTITY_PATHS = (
    "studyInformation/studyInstanceUID",
    "studyInformation/studyID",
    "subjectInformation/patientID",
    "measurementInformation/frameOfReferenceUID",
    "measurementInformation/measurementID",
    "subjectInformation/patientName",
    "subjectInformation/patientBirthdate",
    "studyInformation/studyDate",
)
_NEAR_INTEGER = 0.01


@dataclass(frozen=True)
class Parameters:
    """User parameters. Their XML type is passed over, since converters disagree on it."""

    texts: Mapping[str, str]

    def number(self, name: str) -> float | None:
        return _number(self.texts[name], name) if name in self.texts else None

    def integer(self, name: str) -> int | None:
        return _integer(self.texts[name], name) if name in self.texts else None

    def numbers(self, name: str) -> list[float] | None:
        """A comma-separated list."""
        if name not in self.texts:
            return None
        return [_number(item, name) for item in self.texts[name].strip("[]").replace(",", " ").split()]


@dataclass(frozen=True)
class Space:
    matrix: tuple[int, int, int]  # read, phase, slice
    fov_mm: tuple[float, float, float]  # read, phase, slice; as the header gives it


@dataclass(frozen=True)
class Limit:
    minimum: int
    maximum: int
    center: int

    @property
    def count(self) -> int:
        return self.maximum - self.minimum + 1


@dataclass(frozen=True)
class Encoding:
    encoded: Space
    recon: Space
    limits: Mapping[str, Limit]  # by the name of the counter in `idx`
    trajectory: str  # in lower case
    identifier: str  # of the description
    description: Parameters
    echo_train_length: int | None
    acceleration: tuple[int, int]  # of step 1 and step 2


@dataclass(frozen=True)
class WaveformEntry:
    name: str
    kind: str
    parameters: Parameters


@dataclass(frozen=True)
class Header:
    raw: bytes
    encodings: tuple[Encoding, ...]
    vendor: str
    field_strength_t: float | None
    resonance_hz: float | None
    receiver_channels: int | None
    coil_labels: tuple[str, ...]  # in channel order
    patient_position: str | None
    echo_times_ms: tuple[float, ...]
    echo_spacing_ms: float | None
    repetition_time_ms: float | None
    flip_angle_deg: float | None
    sequence_type: str  # in lower case
    parameters: Parameters
    waveforms: tuple[WaveformEntry, ...]
    identifiers: Mapping[str, str]  # of the patient and the study: never to be logged or stored
    noise_measurements: tuple[str, ...] = ()  # the measurementIDs of the noise that it depends on; as private
    table_position: tuple[float, float, float] | None = None

    def __repr__(self) -> str:
        return f"<Header of {len(self.raw)} bytes>"  # keeps patient data out of logs

    def encoding(self, index: int) -> Encoding:
        if index >= len(self.encodings):
            raise InputError(
                f"An acquisition has encoding_space_ref {index}, but the header has {len(self.encodings)} "
                "encoding(s). Correct one or the other where the file is written."
            )
        return self.encodings[index]

    @property
    def declared_phase_sign(self) -> int | None:
        sign = self.parameters.integer("phaseSign")
        if sign not in (None, 1, -1):
            raise InputError(f"The header's phaseSign is {sign}, not +1 or -1. Set phase_sign.")
        return sign

    @property
    def vendor_phase_sign(self) -> int:
        return 1 if "siemens" in self.vendor.lower() else -1


def parse_header(raw: bytes) -> Header:
    root = parse_xml(raw, "the header")
    if root is None or root.tag != "ismrmrdHeader":
        raise InputError("The header is not an <ismrmrdHeader>. Export the scan as ISMRMRD again.")
    encodings = tuple(_encoding(element) for element in root.findall("encoding"))
    if not encodings:
        raise InputError("The header has no <encoding>, so the image grid is unknown. Add one where it is written.")
    system = "acquisitionSystemInformation"
    channels = _optional_count(root, f"{system}/receiverChannels")
    limits.check("The header's receiverChannels", channels or 0, limits.CHANNELS)
    return Header(
        raw=raw,
        encodings=encodings,
        vendor=_text(root, f"{system}/systemVendor"),
        field_strength_t=_optional_number(root, f"{system}/systemFieldStrength_T"),
        resonance_hz=_optional_number(root, "experimentalConditions/H1resonanceFrequency_Hz"),
        receiver_channels=channels,
        coil_labels=_coil_labels(root.findall(f"{system}/coilLabel")),
        patient_position=_text(root, "measurementInformation/patientPosition").upper() or None,
        echo_times_ms=tuple(_number(te.text or "", "TE") for te in root.findall("sequenceParameters/TE")),
        echo_spacing_ms=_optional_number(root, "sequenceParameters/echo_spacing") or None,
        repetition_time_ms=_optional_number(root, "sequenceParameters/TR"),
        flip_angle_deg=_optional_number(root, "sequenceParameters/flipAngle_deg"),
        sequence_type=_text(root, "sequenceParameters/sequence_type").lower(),
        parameters=_parameters(root.find("userParameters")),
        waveforms=tuple(
            WaveformEntry(_text(entry, "waveformName"), _text(entry, "waveformType"), _parameters(entry))
            for entry in root.findall("waveformInformation")
        ),
        identifiers={path.partition("/")[2]: _text(root, path) for path in _IDENTITY_PATHS if _text(root, path)},
        noise_measurements=tuple(
            _text(entry, "measurementID")
            for entry in root.findall("measurementInformation/measurementDependency")
            if _text(entry, "dependencyType").lower() == "noise"
        ),
        table_position=_table_position(root),
    )


def _table_position(root: Element) -> tuple[float, float, float] | None:
    try:
        x, y, z = (_number(_text(root, f"measurementInformation/relativeTablePosition/{axis}"), axis) for axis in "xyz")
    except InputError:
        return None
    return x, y, z


def _coil_labels(entries: list[Element]) -> tuple[str, ...]:
    """The names alone where they tell the channels apart, since a channel's number may change from scan to scan."""
    names = tuple(_text(entry, "coilName") for entry in entries)
    if all(names) and len(set(names)) == len(names):
        return names
    return tuple(f"{name} {_text(entry, 'coilNumber')}".strip() for name, entry in zip(names, entries, strict=True))


def _encoding(element: Element) -> Encoding:
    recon = _space(element, "reconSpace")
    limits.check("The header's reconSpace matrix size", max(recon.matrix), limits.MATRIX)
    limits.check("The number of voxels in the header's reconSpace", math.prod(recon.matrix), limits.VOXELS)
    step_1, step_2 = (
        _optional_count(element, f"parallelImaging/accelerationFactor/kspace_encoding_step_{step}") or 1
        for step in (1, 2)
    )
    return Encoding(
        encoded=_space(element, "encodedSpace"),
        recon=recon,
        limits={
            limit.tag.replace("encoding", "encode"): _limit(limit)
            for limit in element.findall("encodingLimits/*")
            if _text(limit, "maximum")
        },
        trajectory=_text(element, "trajectory").lower(),
        identifier=_text(element, "trajectoryDescription/identifier"),
        description=_parameters(element.find("trajectoryDescription")),
        echo_train_length=_optional_count(element, "echoTrainLength"),
        acceleration=(step_1, step_2),
    )


def _space(encoding: Element, tag: str) -> Space:
    # The schema lets a matrix size be left out, and some converters write 0 partitions for a slice.
    x, y, z = (_integer(_text(encoding, f"{tag}/matrixSize/{axis}") or "1", f"{tag} size {axis}") for axis in "xyz")
    if encoding.find(f"{tag}/matrixSize") is None or min(x, y, z + 1) < 1:
        raise InputError(f"The header's {tag} has no positive matrixSize. Correct it where the file is written.")
    across, down, through = (
        _number(_text(encoding, f"{tag}/fieldOfView_mm/{axis}"), f"{tag} field of view {axis}") for axis in "xyz"
    )
    return Space((x, y, max(z, 1)), (across, down, through))


def _limit(element: Element) -> Limit:
    return Limit(*(_optional_integer(element, name) or 0 for name in ("minimum", "maximum", "center")))


def _parameters(parent: Element | None) -> Parameters:
    entries = [] if parent is None else [entry for entry in parent.iter() if entry.tag.startswith("userParameter")]
    return Parameters({_text(entry, "name"): _text(entry, "value") for entry in entries if _text(entry, "name")})


def _text(parent: Element, path: str) -> str:
    return (parent.findtext(path) or "").strip()


def _optional_number(parent: Element, path: str) -> float | None:
    return _number(text, path) if (text := _text(parent, path)) else None


def _optional_integer(parent: Element, path: str) -> int | None:
    return _integer(text, path) if (text := _text(parent, path)) else None


def _optional_count(parent: Element, path: str) -> int | None:
    """Converters write 0 or -1 for a count that they do not know."""
    count = _optional_integer(parent, path)
    return count if count and count > 0 else None


def _number(text: str, name: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"The header's {name} is {text[:40]!r}, not a number. Correct it where the file is written.")
    return value


def _integer(text: str, name: str) -> int:
    value = _number(text, name)
    if abs(value - round(value)) > _NEAR_INTEGER:
        raise InputError(
            f"The header's {name} is {text[:40]!r}, not a whole number. Correct it where the file is written."
        )
    return round(value)
