"""The order in which an image's lines were acquired. Some writers store them by line number instead."""

import itertools
from collections.abc import Sequence

import numpy as np

from gadgets.mrd.messages import Acquisition, Flag

_PARALLEL = 0.95  # the least cosine between lines


def directions(lines: Sequence[Acquisition]) -> np.ndarray:
    """Which (lines,) run against the first, by their reverse flags or else by `traj`."""
    flags = np.array([line.has(Flag.REVERSE) for line in lines])
    if flags.any() or any(line.traj.shape[0] < 2 or line.traj.shape[1] < 2 for line in lines):
        return flags != flags[0]
    ends = np.nan_to_num(np.array([(line.traj[0, :2], line.traj[-1, :2]) for line in lines], float), posinf=0, neginf=0)
    chords = ends[:, 1] - ends[:, 0]
    along, lengths = chords @ chords[0], np.linalg.norm(chords, axis=1)
    return along < 0 if (abs(along) > _PARALLEL * lengths * lengths[0]).all() else flags


def as_acquired(lines: Sequence[Acquisition], train_length: int | None) -> tuple[Sequence[Acquisition], str]:
    """The lines in order of time, and what shows that order if it is not that of their arrival."""
    if len(lines) < 3:
        return lines, ""
    backwards = directions(lines)
    stamps = _clock([line.head.acquisition_time_stamp for line in lines])
    counters = _clock([line.head.scan_counter for line in lines])
    segments = np.array([line.head.idx.segment for line in lines])
    orders = {
        "scan_counter": _by_counters(counters, stamps),
        "the time stamps": _by_stamps(stamps),
        "the directions of the lines": _by_runs(backwards),
        "idx.segment": None if backwards.any() else _by_segments(segments, train_length),
    }
    for sign, order in orders.items():
        if order is not None and _keeps_zigzag(backwards, order):
            return [lines[place] for place in order], sign
    return lines, ""


def is_shuffled(train: Sequence[Acquisition]) -> bool:
    """Whether lines that were taken for one echo train look like those of several, dealt in turn."""
    backwards = directions(train)
    if backwards.any():
        return bool(np.count_nonzero(~np.diff(backwards)) > max(2, len(train) / 3))
    segments = [line.head.idx.segment for line in train]
    return 2 < len(set(segments)) <= int(np.count_nonzero(np.diff(segments))) / 1.5


def _clock(values: list[int]) -> np.ndarray:
    """A count that wraps, as Siemens' stamps do at midnight, runs on. One that restarts with each shot says nothing."""
    ticks = np.array(values, np.int64)
    if not (falls := np.flatnonzero(np.diff(ticks) < 0) + 1).size:
        return ticks
    is_low = ticks < ticks.max() / 2
    if ticks.max() > 2**15 and is_low.any() and np.ptp(ticks[~is_low]) < ticks.max() / 100:
        wrapped = ticks + is_low * (ticks.max() + 1)
        return wrapped if len(falls) == 1 and falls[0] == np.count_nonzero(~is_low) else ticks
    return ticks if ticks[[0, *falls]].any() else 0 * ticks


def _by_counters(counters: np.ndarray, stamps: np.ndarray) -> np.ndarray | None:
    if (np.diff(counters) >= 0).all():
        return None
    order = np.argsort(counters)
    return order if np.diff(counters[order]).all() and (np.diff(stamps[order]) >= 0).all() else None


def _by_stamps(stamps: np.ndarray) -> np.ndarray | None:
    """Lines that share a coarse stamp go the way that leads from the tick before, or to the tick after."""
    if (np.diff(stamps) >= 0).all():
        return None
    order = np.argsort(stamps, kind="stable")
    ticks = np.split(order, np.flatnonzero(np.diff(stamps[order])) + 1)
    falls = [stamps[b[0]] - stamps[a[0]] == 1 and b[-1] < a[0] for a, b in itertools.pairwise(ticks)]
    rises = [stamps[b[0]] - stamps[a[0]] == 1 and b[0] > a[-1] for a, b in itertools.pairwise(ticks)]
    votes = np.convolve(np.subtract(rises, falls, dtype=int), [1, 1])
    return np.concatenate([tick[::-1] if vote < 0 else tick for tick, vote in zip(ticks, votes, strict=True)])


def _by_runs(backwards: np.ndarray) -> np.ndarray | None:
    """In line order, n interleaved shots give n lines one way, then n the other."""
    runs = np.diff(np.flatnonzero(np.diff(backwards)))
    if not runs.size or (shots := int(runs.min())) < 2 or (runs % shots).any():
        return None
    return np.argsort(np.arange(len(backwards)) % shots, kind="stable")


def _by_segments(segments: np.ndarray, train_length: int | None) -> np.ndarray | None:
    """`segment` may count shots, echoes or parity. It counts shots if each of its values has a whole train."""
    if not (train_length and np.diff(segments).all()):
        return None
    counts = np.unique(segments, return_counts=True)[1]
    are_shots = len(counts) != train_length and counts.max() == train_length and np.ptp(counts) <= 1
    return np.argsort(segments, kind="stable") if are_shots else None


def _keeps_zigzag(backwards: np.ndarray, order: np.ndarray) -> bool:
    """Counters that make an EPI's lines alternate clearly less often than they do as stored count something else."""
    stored, sorted_ = (np.count_nonzero(np.diff(each)) for each in (backwards, backwards[order]))
    return bool(sorted_ >= 0.85 * stored - 1)
