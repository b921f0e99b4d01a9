"""What the `traj` of successive acquisitions shows of how they belong together. Its unit does not matter."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gadgets.mrd.messages import Acquisition

_PROBES = 9  # places along an acquisition at which its path is looked at
_STRAIGHT = 0.95  # the least ratio of chord to length, and the least cosine between parallel lines
_NEAR_CENTRE = 0.02  # of an acquisition's reach
_LONGEST_GAP = 16  # samples, over which a path can still be told to run on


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


def _across(vectors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    units = directions / np.maximum(_norm(directions), 1e-300)[:, None]
    return vectors - (vectors * units).sum(axis=1, keepdims=True) * units
