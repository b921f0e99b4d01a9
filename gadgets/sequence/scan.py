"""A scan's ADCs, sorted into readouts and images: by their labels, or else by their slice and their k."""

import itertools
import logging
from collections.abc import Iterable

import numpy as np

from gadgets.mrd.header import Encoding, Multiband, named_band_factor
from gadgets.mrd.messages import Flag
from gadgets.sequence.bands import measured_bands
from gadgets.sequence.events import Adc, Sequence
from gadgets.sequence.sorting import (
    SERIES_LABELS,
    Place,
    Sorted,
    fov_m,
    labelled,
    occurrences,
    reference_flag,
    same_paths,
    slice_numbers,
    space,
    spanning,
    thickness_m,
)
from nfsense_core import InputError

log = logging.getLogger(__name__)

_FITS = (0.8, 1.15)  # the matrix that the trajectory reaches, over the header's
_ENCODED_CELLS = 0.9  # k must span this much along an axis that is encoded
_BLIP_CYCLES = 3.0  # between bands; kz that makes more encodes the partitions of slabs
_SHOTS_PER_COUNTER = 2**16


def sort_scan(
    sequence: Sequence, adcs: list[Adc], navigators: list[Adc], stated: Encoding, factor: int | None
) -> Sorted:
    """`factor` is the multiband factor, where a setting gives it."""
    fov = fov_m(sequence, stated)
    adcs = _without_reference_shots(adcs, fov)
    readouts, contrasts = _readouts(adcs, fov)
    firsts, zeros = [readout[0] for readout in readouts], np.zeros(len(readouts), int)
    counters = {"slice": slice_numbers(firsts), "contrast": contrasts}
    counters |= {name: zeros if (r := labelled(firsts, label)) is None else r for label, name in SERIES_LABELS.items()}
    averages = zeros if (ranks := labelled(firsts, "AVG")) is None else ranks
    is_reference = np.array([reference_flag(first.labels) == Flag.CALIBRATION for first in firsts])
    paths = same_paths(np.array([_outline(readout) * fov for readout in readouts]).reshape(len(readouts), -1))
    repeats = occurrences(zip(*counters.values(), averages, is_reference, paths, strict=True))
    # Unlabelled, a sequence that plays every readout several times is a time series.
    if np.ptp(np.bincount(repeats[~is_reference])) == 0:
        counters["repetition"] = counters["repetition"] * (repeats.max() + 1) + repeats
    elif set(paths[~is_reference]) == set(paths[~is_reference & (repeats > 0)]):
        log.warning(
            "%s plays every readout several times, but not equally often, so all were averaged. For a time series, "
            "label its repetitions REP, and its dummy shots NAV.",
            sequence.path,
        )
    images = list(zip(*counters.values(), strict=True))
    shots = occurrences((*image, average) for image, average in zip(images, averages, strict=True))

    multiband = _multiband(sequence, list(itertools.compress(firsts, ~is_reference)), stated, factor)
    axes, matrix = _axes_and_matrix(sequence, adcs, fov, stated, multiband)
    fov = fov[axes]
    if matrix[2] == 1:
        fov[2] = thickness_m(sequence, fov[2], (counters["slice"].max() + 1) * (multiband.factor or 1))
    echo_times_s = [
        _echo_time_s(itertools.compress(readouts, contrasts == echo)) for echo in range(contrasts.max() + 1)
    ]
    result = Sorted("other", space(matrix, fov), space(matrix, fov), spanning(counters), axes, echo_times_s)
    result.multiband = multiband
    lasts = {
        image: readout[-1] for image, readout, aside in zip(images, readouts, is_reference, strict=True) if not aside
    }
    by_shot: dict[int | None, dict[str, int]] = {}
    for number, readout in enumerate(readouts):
        own = {name: int(values[number]) for name, values in (*counters.items(), ("average", averages))}
        own["kspace_encode_step_2"], own["kspace_encode_step_1"] = divmod(int(shots[number]), _SHOTS_PER_COUNTER)
        by_shot.setdefault(readout[0].shot, own)
        for adc in readout:
            is_last = adc is lasts.get(images[number])
            result.places[adc] = Place(own, reference_flag(readout[0].labels) | Flag.LAST_IN_SLICE * is_last)
    for adc in navigators:
        if adc.shot in by_shot:
            result.places[adc] = Place(by_shot[adc.shot], Flag.PHASE_CORRECTION)
    return result


def _multiband(sequence: Sequence, firsts: list[Adc], stated: Encoding, factor: int | None) -> Multiband:
    """By its pulses; or else by the header, or by a definition."""
    if factor == 1:
        return Multiband()
    kinds = list({adc.bands_m for adc in firsts})
    if len({len(kind) for kind in kinds}) > 1 or (kinds and kinds[0] and np.ptp(kinds, axis=0).max() > 1e-4):
        raise InputError(
            f"The pulses of {sequence.path} differ in the bands that they excite. Label its single-band shots REF, or "
            "acquire them as a scan of their own."
        )
    if kinds and kinds[0]:
        axis = np.ptp(kinds[0], axis=0).argmax()
        return measured_bands(1e3 * np.array(kinds[0])[:, axis], 1e3 * np.array([adc.slice_m[axis] for adc in firsts]))
    if stated.multiband.factor != 1:
        return Multiband(factor or stated.multiband.factor, stated.multiband.spacing_mm)
    return Multiband(factor or named_band_factor((name, str(value)) for name, value in sequence.definitions.items()))


def _without_reference_shots(adcs: list[Adc], fov: np.ndarray) -> list[Adc]:
    """An EPI's shots without phase encoding are no part of its images. Unlabelled, each line would pass for an echo."""
    shots = [list(shot) for _, shot in itertools.groupby(adcs, lambda adc: adc.shot)]

    def repeats_a_line(shot: list[Adc]) -> bool:
        cells = np.concatenate([adc.outline for adc in shot]) * fov
        encoded_axes = np.count_nonzero(np.ptp(cells, axis=0) >= _ENCODED_CELLS)
        return bool(encoded_axes < 2 and _repeated_runs(tuple(shot), fov)[1])

    trains = [shot for shot in shots if len(shot) > 1]
    lines = {shot[0].shot for shot in trains if repeats_a_line(shot)}
    others = (shot for shot in trains if shot[0].shot not in lines)
    if not lines or (first := next(others, None)) is None or _repeated_runs(tuple(first), fov)[1]:
        return adcs  # no EPI: a multi-echo GRE's shots are single lines, and so are some spokes
    log.info("%d shot(s) without phase encoding were set aside.", len(lines))
    return [adc for adc in adcs if adc.shot not in lines]


def _readouts(adcs: list[Adc], fov: np.ndarray) -> tuple[list[list[Adc]], np.ndarray]:
    """The ADCs of each echo of each shot, and the number of that echo."""
    echoes = labelled(adcs, "ECO")
    readouts, contrasts = [], []
    for _, shot in itertools.groupby(enumerate(adcs), lambda pair: pair[1].shot):
        numbers, own = zip(*shot, strict=True)
        found = _repeated_runs(own, fov) if echoes is None else echoes[list(numbers)]
        for echo in np.unique(found):
            readouts.append(list(itertools.compress(own, found == echo)))
            contrasts.append(echo)
    return readouts, np.array(contrasts)


def _repeated_runs(adcs: tuple[Adc, ...], fov: np.ndarray) -> np.ndarray:
    """The echo (adcs,) of each. A shot that covers the same k several times, in either direction, has that many."""
    if len(adcs) > 1:
        outlines = np.array([adc.outline for adc in adcs]) * fov
        # Whichever way it runs; to a cell along the line, since reversed lines may lie half a sample off.
        middles, extents = outlines.mean(axis=1), np.ptp(outlines, axis=1)
        slack = 0.1 + (extents > 1)
        for run in (run for run in range(1, len(adcs) // 2 + 1) if len(adcs) % run == 0):
            first, later = middles[:run], middles[run:].reshape(-1, run, 3)
            if all(any((abs(order - first) < slack[:run]).all() for order in (echo, echo[::-1])) for echo in later):
                return np.arange(len(adcs)) // run
    return np.zeros(len(adcs), int)


def _outline(readout: list[Adc]) -> np.ndarray:
    """A few places (5, 3) that tell readouts apart."""
    return np.vstack([readout[0].outline[[0, 3]], readout[len(readout) // 2].outline[4], readout[-1].outline[[-3, -1]]])


def _axes_and_matrix(
    sequence: Sequence, adcs: list[Adc], fov: np.ndarray, stated: Encoding, multiband: Multiband
) -> tuple[list[int], np.ndarray]:
    extremes = {sampling: _extremes(adc) for sampling, adc in {adc.sampling: adc for adc in adcs}.items()}
    cells = np.concatenate([adc.k_start + extremes[adc.sampling] for adc in adcs]) * fov
    is_encoded = np.ptp(cells, axis=0) >= _ENCODED_CELLS
    if multiband.factor != 1:
        spans = np.ptp(cells, axis=0) / fov  # 1/m
        distance_m = (
            np.diff(np.unique([0.0, *multiband.spacing_mm][-(multiband.factor or 2) :])).min(initial=np.inf) * 1e-3
        )
        is_encoded[spans.argmin()] &= bool(multiband.spacing_mm) and spans.min() > _BLIP_CYCLES / distance_m
    if is_encoded.sum() < 2:
        raise InputError(
            f"{sequence.path} encodes fewer than two axes, so it makes no image. Give the scan's .seq file."
        )
    outlines = np.concatenate([adc.outline for adc in adcs[:: 1 + len(adcs) // 997]])
    spread = np.linalg.svd(outlines - outlines.mean(axis=0), compute_uv=False)
    if is_encoded.all() and spread[2] < 1e-4 * spread[0]:
        raise InputError(
            f"{sequence.path} has an oblique slice within its own axes, which is not supported. Play it in the x-y "
            "plane, and turn the slice at the scanner."
        )
    axes = sorted(range(3), key=lambda axis: not is_encoded[axis])
    reach = np.abs(cells).max(axis=0)[axes]
    partitions = round(max(2 * reach[2], np.ptp(cells[:, axes[2]]) + 1)) if is_encoded.all() else 1
    matrix = np.array([*(2 * np.ceil(reach[:2] - 0.25)), partitions])
    # Partial Fourier may keep only the side of k-space that ends one line short of the matrix's half.
    lows, highs = cells.min(axis=0)[axes[:2]], cells.max(axis=0)[axes[:2]]
    matrix[:2] += 2 * ((-lows < 0.9 * highs) & (np.abs(highs - np.rint(highs)) < 0.05) & (matrix[:2] % 4 == 2))
    fractions = matrix / stated.recon.matrix
    fits = ((fractions >= _FITS[0]) & (fractions <= _FITS[1])).all()
    return axes, np.array(stated.recon.matrix) if fits else matrix


def _extremes(adc: Adc) -> np.ndarray:
    """The least and the greatest k (2, 3) that an ADC's block adds."""
    k = adc.k() - adc.k_start
    return np.array([k.min(axis=0), k.max(axis=0)])


def _echo_time_s(readouts: Iterable[list[Adc]]) -> float:
    """When k passes nearest to the centre. It is looked for in the first few hundred ADCs."""
    adcs = list(itertools.islice(itertools.chain.from_iterable(readouts), 600))
    nearest = min(adcs, key=lambda adc: round(float(np.linalg.norm(adc.outline, axis=1).min()), 3))
    return nearest.since_s + int(np.linalg.norm(nearest.k(), axis=1).argmin()) * nearest.sampling.dwell_s
