"""The JSON file beside a NIfTI file, with BIDS' names and units. It names no person, date or path."""

import json
import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.mrd.header import Encoding, Header
from gadgets.mrd.xml import decode_text
from gadgets.output.nifti.spool import SOLVER_FACTS
from gadgets.output.nifti.stacks import Stack
from gadgets.output.provenance import shareable_settings, version
from gadgets.settings import Settings
from gadgets.stages.model.index import declared_count
from gadgets.stages.model.solvers import has_volumes

_SIEMENS_TICK_S = 2.5e-3
_TICKS_A_DAY = 34_560_000  # Siemens' clock starts again at midnight
_AGREEMENT_S = 2 * _SIEMENS_TICK_S
_EVEN = 0.01  # of the step, for a clock whose tick is unknown
UNITS = {"phase": "rad", "b0": "Hz", "r2star": "1/s"}
_LARGEST_BYTES = 2**24
_MOST_WARNINGS = 200
# What the first release wrote only where it was known. It did not list its fields.
_FIRST_FIELDS = ("SpacingBetweenSlices", "EchoTime", "RepetitionTime", "SliceTiming", "SliceEncodingDirection")


@dataclass(frozen=True)
class Timing:
    volume_s: float | None = None
    source: str | None = None  # of volume_s, in words
    slices_s: list[float] | None = None  # from a volume's first slice to each of them
    disputed_s: float | None = None  # what the time stamps say, where they disagree with the header


def timing_of(stack: Stack, header: Header) -> Timing:
    timing = _between_volumes(stack, header)
    if timing.slices_s or next(stack.images).multiband_factor == 1:
        return timing
    return replace(timing, slices_s=_band_times(stack, header, timing))


def time_of_day_s(time_stamp: int, header: Header) -> float | None:
    """Since midnight. Only Siemens' clock is known."""
    return time_stamp % _TICKS_A_DAY * _SIEMENS_TICK_S if "siemens" in header.vendor.lower() else None


def _band_times(stack: Stack, header: Header, timing: Timing) -> list[float] | None:
    """No tool can guess these from a slice order, so they are also given for one volume, and for any vendor's clock."""
    stamps = _stamps_s(stack)
    if (
        stamps.shape[1] <= next(stack.images).multiband_factor
        and len({e.time_stamp for e in stack.entries[0] if e}) == 1
    ):
        return [0.0] * stamps.shape[1]
    if "siemens" in header.vendor.lower():
        return _slice_times(stamps, math.inf) if len(stamps) == 1 else None
    steps = np.diff(stamps, axis=0)
    steps = steps[np.isfinite(steps)]
    if not (timing.volume_s and steps.size and steps.min() > 0 and np.ptp(steps) <= _EVEN * steps.mean()):
        return None
    return _slice_times(stamps * timing.volume_s / steps.mean(), timing.volume_s)


def _between_volumes(stack: Stack, header: Header) -> Timing:
    steps = set(np.diff(stack.repetitions).tolist())
    if len(steps) != 1:
        return Timing()
    stamps = _stamps_s(stack) if "siemens" in header.vendor.lower() else None
    stamped = None if stamps is None else _even_step(stamps)
    excitation = max(0.0, header.repetition_time_ms or 0.0) * 1e-3
    multiple = round(stamped / excitation) * excitation if stamped and excitation else None
    if stamped and multiple and abs(multiple - stamped) <= _AGREEMENT_S:
        return Timing(multiple, "TR and time stamps", _slice_times(stamps, multiple))
    if excitation:
        volume = excitation * _excitations(_encoding_of(stack, header)) * steps.pop()
        return Timing(volume, "TR and encoding limits", disputed_s=stamped)
    return Timing(stamped, "time stamps", _slice_times(stamps, stamped)) if stamped else Timing()


def _stamps_s(stack: Stack) -> np.ndarray:
    """(repetitions, slices), from the earliest of the first volume; NaN where there is no image."""
    ticks = np.array([[entry.time_stamp if entry else np.nan for entry in row] for row in stack.entries], float)
    since = ticks - next(stack.images).time_stamp
    return np.where(since < -_TICKS_A_DAY / 2, since + _TICKS_A_DAY, since) * _SIEMENS_TICK_S


def _even_step(stamps_s: np.ndarray) -> float | None:
    steps = np.diff(stamps_s, axis=0)
    steps = steps[np.isfinite(steps)]
    return float(steps.mean()) if steps.size and steps.min() > 0 and np.ptp(steps) <= _AGREEMENT_S * 1.01 else None


def _slice_times(stamps_s: np.ndarray | None, volume_s: float) -> list[float] | None:
    whole = [] if stamps_s is None else [row for row in stamps_s if np.isfinite(row).all()]
    if not whole or not 0 < np.ptp(whole[0]) < volume_s:
        return None
    return (whole[0] - whole[0].min()).round(6).tolist()


def _encoding_of(stack: Stack, header: Header) -> Encoding:
    matrix = next(stack.images).grid.shape[::-1]
    return min(header.encodings, key=lambda each: (each.recon.matrix != matrix, each.trajectory == "cartesian"))


def _excitations(encoding: Encoding) -> int:
    """Of one image, as the limits declare them."""
    steps, partitions, averages = (
        declared_count(encoding, (name,)) for name in ("kspace_encode_step_1", "kspace_encode_step_2", "average")
    )
    in_plane, through = (max(1, factor) for factor in encoding.acceleration)
    is_epi = encoding.trajectory == "epi"
    if encoding.trajectory == "cartesian" or (is_epi and steps > encoding.recon.matrix[1] // 4):
        lines = math.ceil(steps / in_plane)  # the counter numbers lines here, and not shots
        steps = max(1, round(lines / (encoding.echo_train_length or (lines if is_epi else 1))))
    return steps * math.ceil(partitions / through) * averages


def sidecar(
    stack: Stack,
    suffix: str,
    timing: Timing,
    header: Header,
    settings: Settings | None,
    unused: Collection[str],
    added: Mapping[str, Any],
) -> str:
    """`added` are fields from elsewhere, which stay."""
    thickness_m, depth = next(stack.images).grid.spacing_m[0], next(stack.images).grid.shape[0]
    fields: dict[str, Any] = {
        "Modality": "MR",
        "Manufacturer": header.vendor[:64],
        "MagneticFieldStrength": header.field_strength_t,
        "ImagingFrequency": header.resonance_hz and header.resonance_hz * 1e-6,
        "PatientPosition": (settings and settings.patient_position) or (header.patient_position or "")[:8],
        "MRAcquisitionType": "3D" if depth > 1 or has_volumes(header) else "2D",
        "SliceThickness": round(thickness_m * 1e3, 4),
        "SpacingBetweenSlices": round(stack.grid.spacing_m[0] * 1e3, 4) if stack.grid.shape[0] > 1 else None,
        **({} if stack.kind.is_map else _sequence(stack, timing, header)),
        "Units": UNITS.get(stack.kind.content, "arbitrary"),
        "ConversionSoftware": "nfsense",
        "ConversionSoftwareVersion": version(),
        "nfsense": _known(_own(stack, timing, shareable_settings(settings, unused) if settings else None))
        | {"Suffix": suffix},
    }
    fields["nfsense"]["Fields"] = list(_known(fields))
    return json.dumps({**added, **_known(fields)}, indent=2) + "\n"


def suffix_in(path: Path) -> str | None:
    """What was added to the output's name to give this file's, if nfsense wrote it."""
    suffix = _read(path).get("nfsense", {}).get("Suffix")
    return suffix if isinstance(suffix, str) else None


def added_fields(path: Path) -> dict[str, Any]:
    """What users have added to a file of ours, as BIDS asks them to."""
    fields = _read(path)
    own = fields.get("nfsense", {}).get("Fields")
    own = own if isinstance(own, list) else _FIRST_FIELDS
    return {name: value for name, value in fields.items() if name not in own}


def _read(path: Path) -> dict[str, Any]:
    """Nothing unless it is ours."""
    try:
        if not path.is_file() or path.stat().st_size > _LARGEST_BYTES:
            return {}
        fields = json.loads(decode_text(path.read_bytes()))
        return fields if isinstance(fields["nfsense"], dict) else {}
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}


def _sequence(stack: Stack, timing: Timing, header: Header) -> dict[str, Any]:
    return {
        "EchoTime": _seconds(echo_time_ms(stack, header)),
        "RepetitionTime": timing.volume_s and round(timing.volume_s, 9),
        "RepetitionTimeExcitation": _seconds(header.repetition_time_ms),
        "FlipAngle": header.flip_angle_deg,
        "MultibandAccelerationFactor": factor if (factor := next(stack.images).multiband_factor) > 1 else None,
        "SliceTiming": timing.slices_s,
        "SliceEncodingDirection": "k" if timing.slices_s else None,
    }


def echo_time_ms(stack: Stack, header: Header) -> float | None:
    times, contrast = header.echo_times_ms, stack.kind.counters.contrast
    trajectories = {encoding.trajectory for encoding in header.encodings}
    if len(times) > 1 and len(trajectories) > 1 and "cartesian" in trajectories:
        return None  # they are the times of the calibration inside the scan
    return times[contrast] if contrast < len(times) else None


def _own(stack: Stack, timing: Timing, settings: Mapping[str, str] | None) -> dict[str, Any]:
    kind = stack.kind
    return {
        "Content": kind.content,
        "Series": kind.series,
        "Counters": kind.counters._asdict() if kind.has_counters else None,
        "Repetitions": None if kind.is_map else _repetitions(stack),
        "RepetitionTimeSource": timing.source,
        "MissingImages": [{"Slice": place, "Volume": time} for time, place in stack.missing],
        **(_solver(stack) if kind.has_counters else {}),
        "Warnings": _warnings(stack),
        "Settings": settings,
    }


def _warnings(stack: Stack) -> list[str]:
    """One that only some of the images carry says where the first of them lies."""
    places: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for time, row in enumerate(stack.entries):
        for place, entry in enumerate(row):
            for text in entry.warnings if entry else ():
                places[text].append((place, time))
    images, told = sum(1 for _ in stack.images), []
    for text, found in list(places.items())[:_MOST_WARNINGS]:
        others = f" and {len(found) - 1} more" if found[1:] else ""
        told.append(text if len(found) == images else f"Slice {found[0][0]} of volume {found[0][1]}{others}: {text}")
    return told + [f"{len(places) - len(told)} more are left out."] * (len(places) > len(told))


def _repetitions(stack: Stack) -> dict[str, int] | list[int]:
    counters = stack.repetitions
    if isinstance(counters, range):
        return {"First": counters[0], "Last": counters[-1], "Step": counters.step}
    return list(counters)


def _solver(stack: Stack) -> dict[str, list]:
    """Each fact for each slice, from its first image."""
    firsts = [next((entry for entry in times if entry), None) for times in zip(*stack.entries, strict=True)]
    facts = {}
    for index, name in enumerate(SOLVER_FACTS):
        texts = [entry.solver[index][:80] if entry else "" for entry in firsts]
        if any(texts):
            facts[name.title().replace("_", "")] = [_value(text) for text in texts]
    return facts


def _value(text: str) -> float | str | None:
    try:
        number = int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text or None
    return number if math.isfinite(number) else None


def _seconds(milliseconds: float | None) -> float | None:
    return round(milliseconds * 1e-3, 9) if milliseconds and milliseconds > 0 else None


def _known(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value not in (None, "")}
