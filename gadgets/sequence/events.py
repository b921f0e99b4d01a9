"""A sequence's ADC events: where in k-space, and when after its excitation, each takes its samples."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from gadgets.sequence.bands import band_frequencies_hz
from gadgets.sequence.pulseq_file import damaged, read_pulseq
from nfsense_core import InputError

PROBES = 9  # places along an ADC that outline its path
_RF, _GRADIENTS, _ADC, _EXTENSIONS = 1, slice(2, 5), 5, 6  # columns of a block
_LONGEST_SIGNAL_S = 2.0  # an ADC this long after an excitation has none of its own


@dataclass(frozen=True, eq=False)
class Sampling:
    """An ADC with the gradients of its block, which many blocks may share."""

    samples: int
    dwell_s: float
    first_s: float  # from the start of the block to the middle of the first sample
    moments: tuple[PPoly | None, ...]  # along x, y and z: the area from the start of the block, in 1/m

    def k(self, places: np.ndarray) -> np.ndarray:
        """What the block adds to k (places, 3) by the samples with these numbers."""
        return _areas(self.moments, self.first_s + places * self.dwell_s)

    @functools.cached_property
    def outline(self) -> np.ndarray:
        return self.k(np.linspace(0, self.samples - 1, PROBES))


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    start_s: float  # on the sequence's clock
    duration_s: float
    moments: tuple[PPoly | None, ...]  # as a `Sampling` has them


@dataclass(frozen=True, slots=True, eq=False)
class Adc:
    sampling: Sampling
    k_start: np.ndarray  # (3,), 1/m, at the start of its block
    shot: int | None  # counts excitations and refocusing pulses; None without an excitation
    excited_s: float  # when, on the sequence's clock
    since_s: float  # from the excitation to its first sample
    dephased_s: float  # the same for off-resonance, whose time a refocusing pulse reverses
    slice_m: tuple[float, ...]  # (3,): the excited slice, from the centre of the field of view
    trigger_s: float | None  # from the latest output trigger to its first sample
    labels: Mapping[str, int]
    refocused_s: tuple[float, ...]  # the refocusing pulses since the excitation, on the sequence's clock
    bands_m: tuple[tuple[float, ...], ...] = ()  # (bands, 3), from `slice_m`, where the pulse excites several slices

    def k(self, first: int = 0, count: int | None = None) -> np.ndarray:
        """(samples, 3), in 1/m along the sequence's x, y and z."""
        return self.k_start + self.sampling.k(first + np.arange(self.sampling.samples if count is None else count))

    @property
    def outline(self) -> np.ndarray:
        """k (PROBES, 3) from its first sample to its last."""
        return self.k_start + self.sampling.outline


@dataclass(frozen=True, eq=False)
class Sequence:
    path: Path
    adcs: list[Adc]
    definitions: Mapping[str, Any]
    blocks: list[Block]

    def numbers(self, name: str) -> np.ndarray:
        """A definition's values; none where it is missing or not numeric."""
        try:
            values = np.atleast_1d(np.asarray(self.definitions.get(name, []), float))
        except ValueError:
            return np.empty(0)
        return values if np.isfinite(values).all() else np.empty(0)


def read_sequence(path: Path) -> Sequence:
    pulseq = read_pulseq(path)
    player = _Player(pulseq)
    try:
        with np.errstate(all="raise", under="ignore"):
            adcs = list(player.adcs())
    except (LookupError, ValueError, TypeError, AttributeError, AssertionError, ArithmeticError, RuntimeError) as error:
        raise damaged(path, f"a block refers to a missing or impossible event: {error}") from None
    if not any(adc.shot is not None for adc in adcs):
        raise InputError(f"The sequence {path} has no ADC after an excitation. Give the scan's own .seq file.")
    return Sequence(path, adcs, pulseq.definitions, player.blocks)


class _Player:
    """Goes through the blocks. PyPulseq's own k-space calculation holds every gradient sample of the scan at once."""

    def __init__(self, pulseq: Any) -> None:
        self._pulseq = pulseq
        self.blocks: list[Block] = []  # so far
        self._known: dict[tuple[int, int], Any] = {}  # by column and id
        self._samplings: dict[tuple[int, ...], Sampling] = {}

    def adcs(self) -> Iterator[Adc]:
        k, clock_s, dephased_s = np.zeros(3), 0.0, 0.0  # at the start of each block
        shot, excited_s, slice_m, triggered_s = -1, -np.inf, (0.0, 0.0, 0.0), None
        labels: dict[str, int] = {}
        refocused_s: tuple[float, ...] = ()
        bands_m: tuple[tuple[float, ...], ...] = ()
        # Files before version 1.5 do not say what a pulse is for, and PyPulseq takes any above 90° for refocusing.
        all_excite = not {"e", "u"} & set(self._pulseq.rf_library.type.values())
        for number, ids in self._pulseq.block_events.items():
            ids = ids.tolist()
            gradients = [self._event(number, column, ids) for column in range(5)[_GRADIENTS]]
            moments = tuple(gradient and gradient[0] for gradient in gradients)
            if extensions := self._event(number, _EXTENSIONS, ids):
                changes, trigger_s = extensions
                for name, value, is_increment in changes:
                    labels = labels | {name: value + is_increment * labels.get(name, 0)}
                triggered_s = triggered_s if trigger_s is None else clock_s + trigger_s
            if pulse := self._event(number, _RF, ids):
                use, centre_s, frequency_hz, bands_hz, playing_s = pulse
                area = _areas(moments, np.array([centre_s]))[0]
                if use in ("excitation", "undefined") or (all_excite and use == "refocusing"):
                    k, dephased_s, shot, excited_s = -area, -centre_s, shot + 1, clock_s + centre_s
                    slope = np.array([float(moment(centre_s, 1)) if moment else 0.0 for moment in moments])
                    slice_m, refocused_s = tuple((frequency_hz * slope / (slope @ slope or np.inf)).tolist()), ()
                    bands_m = _bands_m(bands_hz, moments, playing_s)
                elif use == "refocusing":
                    k, dephased_s, shot = -k - 2 * area, -dephased_s - 2 * centre_s, shot + 1
                    refocused_s += (clock_s + centre_s,) if clock_s - excited_s < _LONGEST_SIGNAL_S else ()
            if ids[_ADC]:
                sampling = self._sampling(number, ids, moments)
                first_s = clock_s + sampling.first_s
                own = shot if first_s - excited_s < _LONGEST_SIGNAL_S else None
                times_s = (excited_s, first_s - excited_s, dephased_s + sampling.first_s)
                lead_s = triggered_s and first_s - triggered_s
                yield Adc(sampling, k, own, *times_s, slice_m, lead_s, labels, refocused_s, bands_m)
            duration_s = float(self._pulseq.block_durations[number])
            if duration_s < 0:
                raise ValueError("a negative duration")
            self.blocks.append(Block(clock_s, duration_s, moments))
            k = k + [gradient[1] if gradient else 0.0 for gradient in gradients]
            clock_s, dephased_s = clock_s + duration_s, dephased_s + duration_s

    def _event(self, number: int, column: int, ids: list[int]) -> Any:
        """What matters of one of a block's events, worked out once for each id."""
        if not ids[column]:
            return None
        if (key := (column, ids[column])) not in self._known:
            block = self._pulseq.get_block(number)
            if column == _RF:
                rf = block.rf
                bands_hz = band_frequencies_hz(rf.signal, rf.t)
                playing_s = rf.delay + rf.t[abs(rf.signal) > 0.02 * abs(rf.signal).max()] if bands_hz else None
                self._known[key] = (rf.use, rf.delay + rf.center, rf.freq_offset, bands_hz, playing_s)
            elif column == _EXTENSIONS:
                changes = [(e.label, int(e.value), e.type == "labelinc") for e in (block.label or {}).values()]
                outputs = [e.delay for e in getattr(block, "trigger", {}).values() if e.type == "output"]
                self._known[key] = (changes, min(outputs, default=None))
            else:
                moment = _moment(getattr(block, ("gx", "gy", "gz")[column - _GRADIENTS.start]))
                self._known[key] = (moment, float(moment(moment.x[-1])))
        return self._known[key]

    def _sampling(self, number: int, ids: list[int], moments: tuple[PPoly | None, ...]) -> Sampling:
        if (key := (*ids[_GRADIENTS], ids[_ADC])) not in self._samplings:
            adc = self._pulseq.get_block(number).adc
            if not (adc.num_samples > 0 and 0 < adc.dwell < 1 and 0 <= adc.delay < np.inf):
                raise ValueError("an ADC with no samples or dwell")
            self._samplings[key] = Sampling(adc.num_samples, float(adc.dwell), adc.delay + adc.dwell / 2, moments)
        return self._samplings[key]


def _bands_m(
    bands_hz: tuple[float, ...], moments: tuple[PPoly | None, ...], playing_s: np.ndarray
) -> tuple[tuple[float, ...], ...]:
    """Only under a steady gradient is a pulse's spectrum its profile. That of a spectral-spatial one has lobes too."""
    if not bands_hz:
        return ()
    slopes = np.column_stack([moment(playing_s, 1) if moment else 0 * playing_s for moment in moments])
    slope = slopes.mean(axis=0)
    if np.ptp(slopes, axis=0).max() >= 0.01 * np.linalg.norm(slope):
        return ()
    return tuple(map(tuple, np.outer(bands_hz, slope / (slope @ slope)).tolist()))


def _moment(gradient: Any) -> PPoly:
    """The area of a gradient, which is straight between its corners, from the start of its block."""
    if gradient.type == "trap":
        times = np.cumsum([0, gradient.rise_time, gradient.flat_time, gradient.fall_time])
        values = gradient.amplitude * np.array([0.0, 1, 1, 0])
    elif gradient.time_id > 0:
        times, values = gradient.tt, gradient.waveform
    else:
        # Older files leave out the ends of a shape that several blocks share.
        first, last = (
            gradient.waveform[end] if value is None else value
            for end, value in ((0, gradient.first), (-1, gradient.last))
        )
        times, values = np.r_[0, gradient.tt, gradient.shape_dur], np.r_[first, gradient.waveform, last]
    steps = np.diff(times)
    if not (np.isfinite(values).all() and (steps >= 0).all() and steps.any()):
        raise ValueError("a gradient with no extent, or one that is not finite")
    lasting = steps > 0
    pieces = np.array([np.diff(values)[lasting] / steps[lasting], values[:-1][lasting]])
    # With no gradient before and after, so that the area stays level there.
    corners = gradient.delay + np.r_[times[0] - 1, times[:-1][lasting], times[-1], times[-1] + 1]
    return PPoly(np.pad(pieces, ((0, 0), (1, 1))), corners).antiderivative()


def _areas(moments: tuple[PPoly | None, ...], times_s: np.ndarray) -> np.ndarray:
    return np.column_stack([moment(times_s) if moment else np.zeros(len(times_s)) for moment in moments])
