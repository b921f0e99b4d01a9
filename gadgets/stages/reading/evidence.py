"""The signs that successive acquisitions share an excitation. Short of a Pulseq file, none is proof by itself."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gadgets.mrd.header import Encoding, Header
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.settings import Settings

_PROBES = 9  # places along an acquisition at which its path is looked at
_STRAIGHT = 0.95  # the least ratio of chord to length, and the least cosine between parallel lines
_NEAR_CENTRE = 0.02  # of an acquisition's reach
_LONGEST_GAP = 16  # samples, over which a path can still be told to run on
CONVENTIONAL_EPI = "ConventionalEPI"
_TICKS_S = {"siemens": 2.5e-3, "koma": 1e-6}  # of the time stamps, by a word in the vendor's name
_DENSE = 1.5  # lines that follow within this many times their own length leave no room for an excitation
_SHORTEST_TR_S = 1.5e-3
_FAR_OUT = 0.4  # of the trajectory's reach
_JUMP = 3  # times the usual step


class Paths:
    """Properties of pairs are (acquisitions − 1,), each for one acquisition and the next."""

    def __init__(self, acquisitions: Sequence[Acquisition], columns: slice) -> None:
        """`columns` are those of `traj` that hold k. Each acquisition must keep two samples or more."""
        self._k = [acquisition.traj[acquisition.kept, columns] for acquisition in acquisitions]
        fractions = np.linspace(0, 1, _PROBES)
        pairs = {size: (fractions * (size - 2)).astype(int)[:, None] + [0, 1] for size in set(map(len, self._k))}
        probed = np.nan_to_num(np.array([k[pairs[len(k)]] for k in self._k], float), posinf=0, neginf=0)
        self._steps = probed[:, :, 1] - probed[:, :, 0]  # (acquisitions, probes, axes)
        self._points = np.concatenate([probed[:, :-1, 0], probed[:, -1:, 1]], axis=1)
        self._chords = self._points[:, -1] - self._points[:, 0]
        self._joints = self._points[1:, 0] - self._points[:-1, -1]
        self._usual_steps = np.sqrt(np.mean(_norm(self._steps) ** 2, axis=1))[:-1]
        heads = [acquisition.head for acquisition in acquisitions]
        self._discarded = np.add([head.discard_post for head in heads[:-1]], [head.discard_pre for head in heads[1:]])

    @cached_property
    def are_lines(self) -> bool:
        lengths = _norm(np.diff(self._points, axis=1)).sum(axis=1)
        return bool(np.mean(_norm(self._chords) > _STRAIGHT * lengths) > 0.5)

    @cached_property
    def are_spokes(self) -> bool:
        """Whether nearly all are lines through the centre."""
        beside = _norm(_across(self._points[:, _PROBES // 2], self._chords))
        return self.are_lines and bool(np.mean(beside < _NEAR_CENTRE * _norm(self._chords) / 2) > 0.9)

    @cached_property
    def are_parallel(self) -> bool:
        """Whether nearly all are lines along one axis, in either direction."""
        lengths = _norm(self._chords)
        return bool(np.mean(np.abs(self._chords @ self._chords[0]) > _STRAIGHT * lengths * lengths[0]) > 0.9)

    @cached_property
    def sideways(self) -> np.ndarray:
        """The step (pairs, axes) from each line to the next, across their direction."""
        return _across(np.diff(self._points[:, _PROBES // 2], axis=0), self._chords[:-1])

    @cached_property
    def zigzags(self) -> np.ndarray:
        """Whether the next line runs back beside this one."""
        lengths = _norm(self._chords)
        opposite = (self._chords[1:] * self._chords[:-1]).sum(axis=1) < -_STRAIGHT * lengths[1:] * lengths[:-1]
        return opposite & (_norm(self.sideways) > 1e-4 * lengths[1:]) & self.are_lines

    @cached_property
    def gaps(self) -> np.ndarray:
        """How many samples are missing where the next acquisition runs on from this one; NaN where it does not."""
        usual, joint = self._usual_steps, self._joints
        velocity = (self._steps[:-1, -1] + self._steps[1:, 0]) / 2  # along the chord, however the path bends
        least = 1 + self._discarded
        along = (joint * velocity).sum(axis=1) / np.maximum(_norm(velocity) ** 2, 1e-300)
        # Where the path hardly moves, as at an EPI's turns, it cannot show a gap.
        steps = np.where(_norm(velocity) > usual / 2, np.clip(along, least, least + _LONGEST_GAP), least)
        runs_on = _norm(joint - steps[:, None] * velocity) < usual * (0.35 + 0.15 * steps)
        # Separate shots that end and start at the centre meet there too.
        is_central = _norm(self._points[1:, 0]) < 2 * usual
        return np.where(runs_on & (runs_on & ~is_central).any(), steps - least, np.nan)

    @property
    def meet(self) -> bool:
        """Whether most begin within about a sample of where the one before ended."""
        return bool(np.mean(_norm(self._joints) <= 1.5 * self._usual_steps * (1 + self._discarded)) >= 0.5)

    def stands_alone(self, index: int) -> bool:
        """Whether an acquisition passes the centre and lies evenly around it, as a whole readout does."""
        k = self._k[index]
        radii = _norm(k)
        return bool(radii.min() < 5 * _NEAR_CENTRE * radii.max() and _norm(k.mean(axis=0)) < 0.28 * radii.max())


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)


def _lower_quartile(values: np.ndarray) -> float:
    """As `np.quantile`, whose overhead every image of a series would pay."""
    return float(np.interp((len(values) - 1) / 4, np.arange(len(values)), np.sort(values)))


def _across(vectors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    units = directions / np.maximum(_norm(directions), 1e-300)[:, None]
    return vectors - (vectors * units).sum(axis=1, keepdims=True) * units


def epi_words(header: Header, encoding: Encoding) -> list[str]:
    """What in the header speaks of an EPI."""
    words = {
        "the trajectory is epi": encoding.trajectory == "epi",
        f"a {CONVENTIONAL_EPI} description": encoding.identifier == CONVENTIONAL_EPI,
        "the sequence_type is EPI": header.sequence_type == "epi",
    }
    return [word for word, holds in words.items() if holds]


class Evidence:
    """Of acquisitions in their order of arrival. Properties of pairs are (acquisitions − 1,)."""

    def __init__(self, acquisitions: Sequence[Acquisition], header: Header, encoding: Encoding, settings: Settings):
        self._acquisitions, self._header, self._encoding, self._settings = acquisitions, header, encoding, settings
        self._heads = [acquisition.head for acquisition in acquisitions]
        first = self._heads[0]
        self.duration_s = first.number_of_samples * (settings.dwell_us or first.sample_time_us) * 1e-6
        self._tick_s = next((tick for name, tick in _TICKS_S.items() if name in header.vendor.lower()), None)

    @cached_property
    def paths(self) -> Paths | None:
        shapes = [acquisition.traj[acquisition.kept].shape for acquisition in self._acquisitions]
        columns = shapes[0][1]
        if len(shapes) < 2 or columns < 2 or any(rows < 2 or others != columns for rows, others in shapes):
            return None
        return Paths(self._acquisitions, self._k_columns)

    @property
    def misses_centre(self) -> bool:
        """Whether `traj` stays far from k = 0, as no whole image does."""
        parts = [each.traj[each.kept, self._k_columns] for each in self._acquisitions]
        radii = np.concatenate([np.linalg.norm(np.nan_to_num(part).astype(float), axis=1) for part in parts])
        return bool(radii.size and radii.min() > _FAR_OUT * radii.max())

    @property
    def _k_columns(self) -> slice:
        columns = self._acquisitions[0].traj.shape[1]
        layout = self._settings.traj_layout or ("k0_first" if "kBasisMask" in self._encoding.description.texts else "")
        if layout in ("k0_first", "rotated") and columns > 3:
            return slice(1, 4)
        in_space = layout not in ("", "plain", "in_plane", "plain_k0")
        has_depth = in_space or (self._encoding.recon.matrix[2] > 1 and layout != "in_plane")
        return slice(0, 2 + has_depth)

    @cached_property
    def zigzag(self) -> bool:
        return bool(self.paths and not self.paths.are_spokes and self.paths.zigzags.mean() >= 0.5)

    @cached_property
    def alternate(self) -> bool:
        reverse = [acquisition.has(Flag.REVERSE) for acquisition in self._acquisitions]
        return len(reverse) > 1 and bool(np.diff(reverse).mean() >= 0.5)

    @cached_property
    def _ticks(self) -> np.ndarray:
        return np.diff([head.acquisition_time_stamp for head in self._heads])

    @cached_property
    def pauses(self) -> np.ndarray:
        """Where the time stamps jump, in whatever unit they are."""
        return self._ticks > 2 * _lower_quartile(self._ticks) + 2

    @cached_property
    def stamped_spacing_s(self) -> float | None:
        """The mean time from one acquisition to the next between pauses, where the stamps have a known unit."""
        ticks = self._ticks[~self.pauses]
        return float(ticks.mean() * self._tick_s) if self._tick_s and ticks.sum() > 0 and ticks.min() >= 0 else None

    @property
    def stamps_are_exact(self) -> bool:
        return bool(self.stamped_spacing_s and self._tick_s and self._tick_s <= 1e-6)

    @property
    def stamps_are_dense(self) -> bool:
        """Whether they are too close for an excitation to lie between."""
        return self.stamped_spacing_s is not None and self.stamped_spacing_s < _SHORTEST_TR_S

    @property
    def stamps_show_tr(self) -> bool:
        repetition_s, spacing_s = (self._header.repetition_time_ms or 0) * 1e-3, self.stamped_spacing_s
        return bool(spacing_s and max(repetition_s, _SHORTEST_TR_S) * 0.9 < spacing_s < 1.1 * repetition_s)

    def stamps_keep_pace(self, spacing_s: float) -> bool:
        """Whether the time stamps are real, and leave no more than about `spacing_s` for each acquisition."""
        ticks = self._ticks[~self.pauses]
        slack = 1 + np.count_nonzero(self.pauses)  # each stretch may just have crossed a tick
        is_quick = (ticks.sum() - slack) * (self._tick_s or _TICKS_S["siemens"]) <= _DENSE * spacing_s * len(ticks)
        return bool(self._heads[-1].acquisition_time_stamp and is_quick)

    @property
    def stamps_advance(self) -> bool:
        return bool(self._ticks.any())

    def halts(self, spacing_s: float) -> np.ndarray:
        """Where the stamps, however coarse, leave more than `spacing_s`. A quick excitation makes no pause."""
        return (self._ticks - 1) * (self._tick_s or 0.0) > _DENSE * spacing_s

    def is_dense(self, spacing_s: float | None) -> bool:
        return bool(spacing_s and spacing_s < max(_DENSE * self.duration_s, _SHORTEST_TR_S))

    @cached_property
    def returns(self) -> np.ndarray:
        """Where the phase encoding leaps back, as it does for a new shot."""
        if self.paths and self.paths.are_lines:
            steps = self.paths.sideways
        else:
            steps = np.diff([head.idx.kspace_encode_step_1 for head in self._heads])[:, None].astype(float)
        sizes = np.linalg.norm(steps, axis=1)
        moves = np.flatnonzero(sizes > 1e-3 * sizes.max())
        leaps = np.zeros(len(steps), bool)
        if len(moves) > 1:
            is_back = (steps[moves[1:]] * steps[moves[:-1]]).sum(axis=1) < 0
            leaps[moves[1:]] = is_back & (sizes[moves[1:]] > _JUMP * _lower_quartile(sizes[moves]))
        return leaps

    @cached_property
    def new_averages(self) -> np.ndarray:
        return np.diff([head.idx.average for head in self._heads]) != 0
