"""The time from one volume to the next.

The header's TR is that of an excitation, and MRD gives its time stamps no unit, so neither tells it alone.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gadgets.mrd.header import Encoding, Header
from gadgets.output.nifti.stacks import Stack
from gadgets.stages.model.index import declared_count

_SIEMENS_TICK_S = 2.5e-3
_TICKS_A_DAY = 34_560_000  # Siemens' clock starts again at midnight
_AGREEMENT_S = 2 * _SIEMENS_TICK_S
_EVEN = 0.01  # of the step, for a clock whose tick is unknown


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
