"""The few fields of the XML header that the node needs.

`ismrmrd`'s own parser refuses headers that scanners and converters really write, so this one ignores what it does
not need and converts what it does. A value that cannot be read counts as missing, wherever the node can do without it.
"""

import html
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar
from xml.etree.ElementTree import Element

from gadgets.mrd import limits
from gadgets.mrd.xml import parse_xml
from nfsense_core import InputError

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
# What style sheets call the factor outside MRD's own element, without case and punctuation.
_BAND_FACTOR = re.compile(r"l?(multiband|mb|sms|sliceacc(el(eration)?)?)(acceleration)?factor|multiband")
_REMEDY = "Correct it in the converter's style sheet (siemens_to_ismrmrd -x), or in the file's dataset/xml."

Value = TypeVar("Value")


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
class Multiband:
    factor: int | None = 1  # None where it cannot be read
    spacing_mm: tuple[
        float, ...
    ] = ()  # the bands' distance, the further bands' offsets from `position`, or all offsets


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
    multiband: Multiband = Multiband()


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
    unreadable: tuple[str, ...] = ()  # a warning for each value that was passed over

    def __repr__(self) -> str:
        return f"<Header of {len(self.raw)} bytes>"  # keeps patient data out of logs

    def encoding(self, index: int) -> Encoding:
        if index >= len(self.encodings):
            raise InputError(
                f"An acquisition has encoding_space_ref {index}, but the header has {len(self.encodings)} "
                f"encoding(s), so one is missing. {_REMEDY}"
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
    lenient = _Lenient()
    encodings = tuple(_encoding(element, lenient, root) for element in root.findall("encoding"))
    if not encodings:
        raise InputError(f"The header has no <encoding>, so the image grid is unknown. {_REMEDY}")
    system, sequence = "acquisitionSystemInformation", "sequenceParameters"
    channels = lenient.count(root, f"{system}/receiverChannels")
    limits.check("The header's receiverChannels", channels or 0, limits.CHANNELS)
    echo_times = [lenient.read(_number, te.text or "", "TE", "echo_times_ms") for te in root.findall(f"{sequence}/TE")]
    echo_times = [0.0] * len(echo_times) if None in echo_times else echo_times  # or a prescan would get one wrong time
    return Header(
        raw=raw,
        encodings=encodings,
        vendor=_text(root, f"{system}/systemVendor"),
        field_strength_t=lenient.number(root, f"{system}/systemFieldStrength_T", "field_strength_t"),
        resonance_hz=lenient.number(root, "experimentalConditions/H1resonanceFrequency_Hz", "field_strength_t"),
        receiver_channels=channels,
        coil_labels=_coil_labels(root.findall(f"{system}/coilLabel")),
        patient_position=_text(root, "measurementInformation/patientPosition").upper() or None,
        echo_times_ms=tuple(time or 0.0 for time in echo_times),
        echo_spacing_ms=lenient.number(root, f"{sequence}/echo_spacing", "echo_spacing_ms") or None,
        repetition_time_ms=lenient.number(root, f"{sequence}/TR"),
        flip_angle_deg=lenient.number(root, f"{sequence}/flipAngle_deg"),
        sequence_type=_text(root, f"{sequence}/sequence_type").lower(),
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
        unreadable=tuple(lenient.warnings.values()),
    )


def refused_prescan(raw: bytes) -> Header | None:
    """Whose header `parse_header` has refused, unless it shows that it is no prescan's. It need not be well formed."""
    text = raw.decode(errors="replace")

    def texts(tag: str) -> list[str]:
        return [html.unescape(each).strip() for each in re.findall(rf"<(?:\w{{1,32}}:)?{tag}>([^<]{{0,1024}})<", text)]

    kinds = {kind.lower() for kind in texts("trajectory")}
    has_one_echo = len(texts("TE")) < 2 and "ismrmrdHeader>" in text[-256:]
    if "ismrmrdHeader" not in text or has_one_echo or (kinds and "cartesian" not in kinds):
        return None
    names = [path.partition("/")[2] for path in _IDENTITY_PATHS]
    return replace(
        parse_header(b"<ismrmrdHeader><encoding><encodedSpace><matrixSize/></encodedSpace></encoding></ismrmrdHeader>"),
        vendor="".join(texts("systemVendor")[:1]),
        identifiers={name: found[0] for name in names if (found := texts(name))},
    )


class _Lenient:
    """Reads values that the node can do without, or that a setting can replace."""

    def __init__(self) -> None:
        self.warnings: dict[str, str] = {}  # by the value's name

    def read(self, convert: Callable[[str, str], Value], text: str, name: str, setting: str = "") -> Value | None:
        try:
            return convert(text, name)
        except InputError:
            remedy = f" If it is needed, set {setting}." if setting else ""
            warning = f"The header's {name} is {repr(text[:40]) if text else 'missing'}, and was passed over.{remedy}"
            self.warnings.setdefault(name, warning)
            return None

    def number(self, parent: Element, path: str, setting: str = "") -> float | None:
        text = _text(parent, path)
        return self.read(_number, text, path.rpartition("/")[2], setting) if text else None

    def count(self, parent: Element, path: str, setting: str = "") -> int | None:
        """Converters write 0 or -1 for a count that they do not know."""
        text = _text(parent, path)
        count = self.read(_integer, text, path.partition("/")[2] or path, setting) if text else None
        return count if count and count > 0 else None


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


def _encoding(element: Element, lenient: _Lenient, root: Element) -> Encoding:
    encoded = _matrix(element, "encodedSpace")
    try:
        recon = _matrix(element, "reconSpace")
    except InputError:
        recon = encoded
        lenient.warnings["reconSpace"] = (
            "The header's reconSpace has no usable matrixSize, so encodedSpace's was taken. For another, set matrix."
        )
    limits.check("The header's reconSpace matrix size", max(recon), limits.MATRIX)
    limits.check("The number of voxels in the header's reconSpace", math.prod(recon), limits.VOXELS)
    step_1, step_2 = (
        lenient.count(element, f"parallelImaging/accelerationFactor/kspace_encoding_step_{step}") or 1
        for step in (1, 2)
    )
    trajectory = _text(element, "trajectory").lower()
    return Encoding(
        encoded=Space(encoded, _fov_mm(element, "encodedSpace", lenient, "encoded_fov_mm")),
        recon=Space(recon, _fov_mm(element, "reconSpace", lenient, "fov_mm")),
        limits=_limits(element, lenient, places_lines=trajectory in ("cartesian", "epi", "other", "")),
        trajectory=trajectory,
        identifier=_text(element, "trajectoryDescription/identifier"),
        description=_parameters(element.find("trajectoryDescription")),
        echo_train_length=lenient.count(element, "echoTrainLength", "echo_train_length"),
        acceleration=(step_1, step_2),
        multiband=_multiband(element, lenient, root),
    )


def _multiband(encoding: Element, lenient: _Lenient, root: Element) -> Multiband:
    entry = encoding.find("parallelImaging/multiband")
    if entry is None:
        if root.find("encoding/parallelImaging/multiband") is not None:
            return Multiband()  # such as single-band references
        named = [(each.tag, each.text or "") for each in encoding.iter()]
        named += [*_parameters(encoding).texts.items(), *_parameters(root.find("userParameters")).texts.items()]
        return Multiband(named_band_factor(named))
    texts = (text for each in entry.findall("spacing/dZ") for text in (each.text or "").replace(",", " ").split())
    spacing = [lenient.read(_number, text, "dZ", "multiband_spacing_mm") for text in texts]
    factor = lenient.count(entry, "multiband_factor", "multiband_factor")
    is_blank = _text(entry, "multiband_factor") in ("", "0") and not any(spacing)
    return Multiband(1 if is_blank else factor, () if None in spacing else tuple(each or 0.0 for each in spacing))


def named_band_factor(named: Iterable[tuple[str, str]]) -> int:
    """The multiband factor among names and their values; 1 if there is none."""
    texts = (text.strip() for name, text in named if _BAND_FACTOR.fullmatch(name.lower().replace("_", "")))
    return max((int(float(text)) for text in texts if re.fullmatch(r"[1-9]\d?(\.0*)?", text)), default=1)


def _matrix(encoding: Element, tag: str) -> tuple[int, int, int]:
    # The schema lets a matrix size be left out, and some converters write 0 partitions for a slice.
    x, y, z = (_integer(_text(encoding, f"{tag}/matrixSize/{axis}") or "1", f"{tag} size {axis}") for axis in "xyz")
    if encoding.find(f"{tag}/matrixSize") is None or min(x, y, z + 1) < 1:
        raise InputError(f"The header's {tag} has no positive matrixSize. {_REMEDY}")
    return x, y, max(z, 1)


def _fov_mm(encoding: Element, tag: str, lenient: _Lenient, setting: str) -> tuple[float, float, float]:
    """0 where it is unknown. Whatever needs that length refuses it, and names the setting."""
    across, down, through = (
        lenient.read(_number, _text(encoding, f"{tag}/fieldOfView_mm/{axis}"), f"{tag} field of view {axis}", setting)
        for axis in "xyz"
    )
    return across or 0.0, down or 0.0, through or 0.0


def _limits(encoding: Element, lenient: _Lenient, *, places_lines: bool) -> dict[str, Limit]:
    """Most only tell early that an image is complete. Those that say where k-space lines lie must be readable."""
    found = {}
    for element in encoding.findall("encodingLimits/*"):
        if not _text(element, "maximum"):
            continue
        is_needed = places_lines and element.tag.startswith("kspace")
        read = _integer if is_needed else partial(lenient.read, _integer)
        minimum, maximum, center = (
            read(_text(element, part) or "0", f"{element.tag[:40]} {part}") for part in ("minimum", "maximum", "center")
        )
        if minimum is not None and maximum is not None:
            found[element.tag.replace("encoding", "encode")] = Limit(minimum, maximum, center or 0)
    return found


def _parameters(parent: Element | None) -> Parameters:
    entries = [] if parent is None else [entry for entry in parent.iter() if entry.tag.startswith("userParameter")]
    return Parameters({_text(entry, "name"): _text(entry, "value") for entry in entries if _text(entry, "name")})


def _text(parent: Element, path: str) -> str:
    return (parent.findtext(path) or "").strip()


def _number(text: str, name: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"The header's {name} is {text[:40]!r}, not a number. {_REMEDY}")
    return value


def _integer(text: str, name: str) -> int:
    value = _number(text, name)
    if abs(value - round(value)) > _NEAR_INTEGER:
        raise InputError(f"The header's {name} is {text[:40]!r}, not a whole number. {_REMEDY}")
    return round(value)
