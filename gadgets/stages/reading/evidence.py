"""The signs that successive acquisitions share an excitation. Short of a Pulseq file, none is proof by itself."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gadgets.mrd.header import Encoding, Header
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.settings import Settings
from gadgets.stages.reading.paths import Paths

CONVENTIONAL_EPI = "ConventionalEPI"
_TICKS_S = {"siemens": 2.5e-3, "koma": 1e-6}  # of the time stamps, by a word in the vendor's name
_DENSE = 1.5  # lines that follow within this many times their own length leave no room for an excitation
_SHORTEST_TR_S = 1.5e-3
_FAR_OUT = 0.4  # of the trajectory's reach
_JUMP = 3  # times the usual step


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
        return self._ticks > 2 * np.quantile(self._ticks, 0.25) + 2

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
            leaps[moves[1:]] = is_back & (sizes[moves[1:]] > _JUMP * np.quantile(sizes[moves], 0.25))
        return leaps

    @cached_property
    def new_averages(self) -> np.ndarray:
        return np.diff([head.idx.average for head in self._heads]) != 0
