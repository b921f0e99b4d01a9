"""The JSON file beside a NIfTI file, with BIDS' names and units. It names no person, date or path."""

import json
import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from gadgets.mrd.header import Header
from gadgets.mrd.xml import decode_text
from gadgets.output.nifti.spool import SOLVER_FACTS
from gadgets.output.nifti.stacks import Stack
from gadgets.output.nifti.timing import Timing
from gadgets.output.provenance import shareable_settings, version
from gadgets.settings import Settings
from gadgets.stages.model.solvers import has_volumes

UNITS = {"phase": "rad", "b0": "Hz", "r2star": "1/s"}
_LARGEST_BYTES = 2**24
_MOST_WARNINGS = 200
# What the first release wrote only where it was known. It did not list its fields.
_FIRST_FIELDS = ("SpacingBetweenSlices", "EchoTime", "RepetitionTime", "SliceTiming", "SliceEncodingDirection")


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
