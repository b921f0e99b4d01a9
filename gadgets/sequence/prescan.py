"""A prescan's ADCs, sorted into Cartesian lines and echoes by their k and their time."""

from dataclasses import replace

import numpy as np

from gadgets.mrd.header import Encoding
from gadgets.mrd.messages import Flag
from gadgets.sequence.events import PROBES, Adc, Sequence
from gadgets.sequence.sorting import (
    SERIES_LABELS,
    Place,
    Sorted,
    fov_m,
    labelled,
    occurrences,
    ranks_of,
    reference_flag,
    slice_numbers,
    space,
    spanning,
    thickness_m,
)
from nfsense_core import InputError

_OFF_LATTICE = 0.1  # of a step in k
_SAME_ECHO_S = 2e-5


class NotCartesianError(InputError):
    """A sequence cannot serve as a prescan."""


def sort_prescan(sequence: Sequence, adcs: list[Adc], stated: Encoding) -> Sorted:
    outlines, samples = np.array([adc.outline for adc in adcs]), np.array([adc.sampling.samples for adc in adcs])
    chords, fov = outlines[:, -1] - outlines[:, 0], fov_m(sequence, stated)
    read = int(np.abs(chords).sum(axis=0).argmax())
    across = [axis for axis in range(3) if axis != read]
    axes = [read, *sorted(across, key=lambda axis: np.ptp(outlines[..., axis]) * fov[axis] < 0.9)]
    outlines, fov = outlines[..., axes], fov[axes]
    steps = chords[:, read] / np.maximum(samples - 1, 1)
    step = float(np.abs(steps).max())
    straight = outlines[:, :1] + np.linspace(0, 1, PROBES)[:, None] * (chords[:, read, None, None] * [1, 0, 0])
    if not step or np.abs(steps).min() < 0.99 * step or np.abs(outlines - straight).max() > _OFF_LATTICE * step:
        raise _refusal(sequence, "its ADCs are not evenly sampled, parallel lines")
    (lines, line_step), (partitions, partition_step) = (_lattice(sequence, outlines[:, 0, a], fov[a]) for a in (1, 2))
    if not np.ptp(lines):
        raise _refusal(sequence, "it has no phase encoding")
    zeros = -outlines[:, 0, 0] / steps  # the sample at which each line crosses k = 0
    echo_s = np.array([adc.dephased_s + zero * adc.sampling.dwell_s for adc, zero in zip(adcs, zeros, strict=True)])
    contrasts = ranks_of(echo_s, _SAME_ECHO_S)
    # Reference lines may have only the first echo, but each echo must reach most of k-space.
    if any(
        len(np.unique(lines[contrasts == echo])) < np.ptp(lines) / 8
        or np.ptp(lines[contrasts == echo]) < np.ptp(lines) / 2
        for echo in range(contrasts.max() + 1)
    ):
        raise _refusal(sequence, "its lines are read at different echo times, as in an EPI")
    # A reversed line is flipped, and its centre is then counted from its end.
    centres = np.floor(np.where(steps > 0, zeros, samples - 1 - zeros) + 0.75).astype(int)
    if (centres <= 0).any() or (centres >= samples).any():
        raise _refusal(sequence, "its lines do not cross the middle of k-space")

    counters = {"slice": slice_numbers(adcs), "contrast": contrasts}
    counters |= {name: ranks for label, name in SERIES_LABELS.items() if (ranks := labelled(adcs, label)) is not None}
    counters |= {"kspace_encode_step_1": lines - lines.min(), "kspace_encode_step_2": partitions - partitions.min()}
    flags = [reference_flag(adc.labels) | Flag.REVERSE * bool(s < 0) for adc, s in zip(adcs, steps, strict=True)]
    averages = occurrences(zip(*counters.values(), np.bitwise_and(flags, Flag.CALIBRATION), strict=True))
    limits = spanning(counters | ({"average": averages} if np.ptp(np.bincount(averages)) == 0 else {}))
    for name, numbers in (("kspace_encode_step_1", lines), ("kspace_encode_step_2", partitions)):
        limits[name] = replace(limits[name], center=int(-numbers.min()))

    sizes = [max(-2 * numbers.min(), 2 * numbers.max() + 1, np.ptp(numbers) + 1) for numbers in (lines, partitions)]
    matrix = np.array([2 * max(centres.max(), (samples - centres).max()), *sizes])
    wide = np.array([1 / step, 1 / line_step, 1 / partition_step])
    if matrix[2] == 1:
        wide[2] = fov[2] = thickness_m(sequence, fov[2], counters["slice"].max() + 1)
    fov = np.minimum(fov, wide)
    echo_times_s = [float(echo_s[contrasts == echo].mean()) for echo in range(contrasts.max() + 1)]
    result = Sorted(
        "cartesian", space(matrix, wide), space(np.rint(matrix * fov / wide), fov), limits, axes, echo_times_s
    )
    lasts = set({number: index for index, number in enumerate(counters["slice"])}.values())
    for index, adc in enumerate(adcs):
        own = {name: int(values[index]) for name, values in (*counters.items(), ("average", averages))}
        centre = centres[index] if steps[index] > 0 else samples[index] - centres[index]
        result.places[adc] = Place(own, flags[index] | Flag.LAST_IN_SLICE * (index in lasts), int(centre))
    return result


def _lattice(sequence: Sequence, k: np.ndarray, fov_m: float) -> tuple[np.ndarray, float]:
    """The number of each line from the one at k = 0, and the step in 1/m. Lines may lie half a step off the centre."""
    ranks = ranks_of(k, _OFF_LATTICE / fov_m)
    if not ranks.any():
        return ranks, 1 / fov_m
    gaps = np.diff(np.bincount(ranks, k) / np.bincount(ranks))
    step = np.ptp(k) / np.rint(gaps / gaps.min()).sum()
    step /= max(1, round(step * fov_m - 0.25))  # every line may be skipped alike
    numbers = (k - k.min()) / step
    if np.abs(numbers - np.rint(numbers)).max() > _OFF_LATTICE:
        raise _refusal(sequence, "its lines are not evenly spaced")
    return np.rint(numbers).astype(int) - int(np.floor(-k.min() / step + 0.75)), float(step)


def _refusal(sequence: Sequence, reason: str) -> NotCartesianError:
    return NotCartesianError(
        f"{sequence.path} cannot serve as a prescan: {reason}. Give a Cartesian gradient-echo scan as the prescan, "
        "with its sequence as --prescan-seq, and the scan's as --seq."
    )
