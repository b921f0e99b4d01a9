"""Which of an image's acquisitions share an excitation, and when each began."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import attrgetter

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.messages import Acquisition
from gadgets.mrd.sequence_facts import START_US, states_times
from gadgets.settings import Settings
from gadgets.stages.model.index import SHOT_COUNTERS, ImageError, ImageIndex, declared_count, is_short
from gadgets.stages.reading.evidence import Evidence, epi_words
from gadgets.stages.reading.nominal import Trapezoid
from gadgets.stages.reading.order import as_acquired, is_shuffled
from gadgets.stages.reading.readouts import Piece, Readout
from nfsense_core import InputError

_ONE_LINE = 1.5  # echo spacings, or samples per voxel: less than this cannot hold two lines
# A header's value outside these has another unit. Settings are trusted further.
_DWELL_US = (0.05, 500.0)
_LINE_SPACING_MS = (0.02, 50.0)
_ROUNDING_S = 5e-8
_SHORTEST_SPIN_ECHO_S = 3e-3  # a closer spacing leaves no room for refocusing pulses

_shot_counters = attrgetter(*SHOT_COUNTERS)

Train = dict[int, Acquisition]  # by their place in it


@dataclass
class Timing:
    """What was decided, in words for `inspect` and the log."""

    readouts: list[Readout] = field(default_factory=list)
    excitations: str = ""
    evidence: list[str] = field(default_factory=list)
    times: str = ""
    has_lines: bool = False  # the readouts are echo trains
    doubt: str = ""  # for a warning


def is_line(index: ImageIndex, header: Header, settings: Settings) -> bool:
    """Whether an acquisition is too short to be a whole readout."""
    head, encoding = index.head, index.encoding
    spacing_ms = header.echo_spacing_ms if settings.echo_spacing_ms is None else settings.echo_spacing_ms
    if not spacing_ms:
        return is_short(encoding, head)
    # A line that outlasts a wrong spacing stays a line, and is refused. As a shot it would lose its B0 phase.
    samples, across = head.number_of_samples, min(encoding.recon.matrix[0], encoding.encoded.matrix[0])
    duration_ms = samples * (settings.dwell_us or head.sample_time_us) * 1e-3
    return duration_ms < _ONE_LINE * spacing_ms or samples < _ONE_LINE * across


class Trains:
    """Decides for one image. `acquisitions` are in their order of arrival."""

    def __init__(
        self, index: ImageIndex, acquisitions: Sequence[Acquisition], header: Header, settings: Settings
    ) -> None:
        self._order_from = ""
        if not states_times(index.encoding):
            acquisitions, self._order_from = as_acquired(
                acquisitions, settings.echo_train_length or index.encoding.echo_train_length or _etl(index)
            )
        self._index, self._acquisitions, self._header, self._settings = index, acquisitions, header, settings
        self._evidence = Evidence(acquisitions, header, index.encoding, settings)
        self._timing = Timing()
        is_set = settings.echo_spacing_ms is not None
        spacing_ms = settings.echo_spacing_ms if is_set else header.echo_spacing_ms
        self._spacing_s = None if spacing_ms is None else spacing_ms * 1e-3
        self._spacing_from = "echo_spacing_ms" if is_set else "the header's echo_spacing"

    def timing(self, *, has_recordings: bool) -> Timing:
        timing, settings = self._timing, self._settings
        if states_times(self._index.encoding) and settings.echo_spacing_ms is None:
            return self._as_stated()
        if len(self._acquisitions) == 1 or settings.piece_counter == "off" or settings.echo_train_length == 1:
            trains = [{0: acquisition} for acquisition in self._acquisitions]
            timing.evidence += ["the settings"] * (len(trains) > 1)
        elif not states_times(self._index.encoding) and (signs := self._signs_of_lines(has_recordings)):
            timing.evidence, timing.has_lines = signs, True
            trains = self._trains_of_lines()
            self._doubt_order(trains)
        else:
            trains = self._trains_of_pieces()
        timing.readouts = [Readout(self._timed(train)) for train in trains]
        longest = max(map(len, trains))
        timing.excitations = _in_words(longest, "line" if timing.has_lines else "segment")
        timing.times = f"{timing.readouts[0].pieces[0].dwell_s * 1e6:g} µs a sample"
        if longest > 1:
            spaced = f"{(self._spacing_s or 0) * 1e3:.4g} ms apart, by {self._spacing_from}"
            timing.times += f"; acquisitions {spaced if self._spacing_s else 'follow without a gap'}"
        return timing

    def _as_stated(self) -> Timing:
        shots = [list(shot) for _, shot in itertools.groupby(sorted(self._acquisitions, key=_place), _shot)]
        starts_s = [[piece.head.user_float[START_US] * 1e-6 for piece in shot] for shot in shots]
        if not all(np.isfinite(starts).all() and (np.diff(starts) > 0).all() for starts in starts_s):
            raise ImageError("The times in its acquisitions' user_float do not rise. Send the scan again with --seq.")
        earliest_s = min(starts[0] for starts in starts_s)
        readouts = [
            Readout(self._at(shot, np.subtract(starts, starts[0])), starts[0] - earliest_s)
            for shot, starts in zip(shots, starts_s, strict=True)
        ]
        longest = max(map(len, shots))
        times = f"{readouts[0].pieces[0].dwell_s * 1e6:g} µs a sample; each acquisition states when it began"
        return Timing(readouts, _in_words(longest, "acquisition"), ["the sequence file"], times, longest > 1)

    def _at(self, shot: list[Acquisition], starts_s: np.ndarray) -> list[Piece]:
        """Times are stated in float32, so pieces that nearly abut are taken to."""
        pieces, end_s = [], 0.0
        for acquisition, start_s in zip(shot, starts_s, strict=True):
            pieces.append(self._piece(acquisition, end_s if abs(start_s - end_s) < _ROUNDING_S else start_s))
            end_s = pieces[-1].start_s + acquisition.head.number_of_samples * pieces[-1].dwell_s
        return pieces

    def _signs_of_lines(self, has_recordings: bool) -> list[str]:
        """Why the acquisitions are the lines of echo trains; nothing if they are not."""
        evidence, encoding, settings = self._evidence, self._index.encoding, self._settings
        if settings.trajectory not in (None, "epi"):
            return []
        if not (is_line(self._index, self._header, settings) or evidence.zigzag):
            return []
        paths, words = evidence.paths, epi_words(self._header, encoding)
        is_set = bool(settings.echo_spacing_ms or settings.echo_train_length)
        data = {
            "traj zigzags": evidence.zigzag,
            "the reverse flags alternate": evidence.alternate,
            # One sign, since a spin-echo train or a quick GRE may show both.
            "the lines follow too closely for an excitation between them": evidence.stamps_are_dense
            or (evidence.is_dense(self._spacing_s) and not is_set),
            "the settings give their spacing or number": is_set,
        }
        signs = words + [sign for sign, holds in data.items() if holds]
        if encoding.trajectory == "epi":
            return signs
        if len({_shot(acquisition) for acquisition in self._acquisitions}) == 1:
            return []  # `segment` alone counts them
        if paths and (paths.are_spokes or not paths.are_lines):
            return []
        is_called_otherwise = encoding.trajectory in ("radial", "goldenangle", "spiral")
        is_disproved = bool(paths and evidence.zigzag and paths.are_parallel)
        against = (is_called_otherwise and not is_disproved) + evidence.stamps_show_tr
        if len(signs) - against >= 2 or (evidence.zigzag and not against):
            return signs
        # Some converters count a GRE's echoes as its train.
        has_train = (encoding.echo_train_length or 0) > declared_count(encoding, ("contrast",))
        if is_declared := has_train and 0 < (self._spacing_s or 0) < _SHORTEST_SPIN_ECHO_S:
            signs.append("the header gives an echoTrainLength and a short echo_spacing")
        is_telling = words or evidence.alternate or evidence.stamps_are_dense or is_set or is_declared
        if is_telling and not (against or has_recordings):
            raise InputError(
                f"The lines of this scan may be an echo train, since {signs[0]}, but nothing else shows it. Set "
                "trajectory=epi if they are, or trajectory=cartesian if each has its own excitation. For a Pulseq "
                "scan, give --seq.",
                setting="trajectory",
            )
        return []

    def _trains_of_lines(self) -> list[Train]:
        self._settle_line_spacing()
        lines, evidence = self._acquisitions, self._evidence
        if self._settings.echo_train_length:
            return _cut(lines, np.arange(1, len(lines)) % self._settings.echo_train_length == 0)
        averages_count = evidence.new_averages.mean() > 0.5 and (evidence.zigzag or evidence.alternate)  # the lines
        has_many = len({line.head.idx.kspace_encode_step_1 for line in lines}) > 1
        if evidence.new_averages.mean() > 0.5 and has_many and not averages_count:
            lines = sorted(lines, key=lambda line: line.head.idx.average)  # each line comes with all its averages
            evidence = Evidence(lines, self._header, self._index.encoding, self._settings)
        spacing_s, encoding = self._spacing_s or evidence.duration_s, self._index.encoding
        declared = encoding.echo_train_length or encoding.description.integer("etl") or 0
        stated = (np.arange(1, len(lines)) % max(declared, 1) == 0) & (declared > 1)
        leaps = evidence.returns | (evidence.new_averages & (not averages_count))
        is_paced = evidence.stamps_advance and evidence.stamps_keep_pace(spacing_s)
        if is_paced and evidence.stamped_spacing_s is not None:
            # Stamps that run on through a leap show one excitation, as in an echo-volumar scan. But coarse ones hide
            # many a short gap, so one gap, or in a slice the header's train, speaks for all leaps.
            halts = evidence.halts(spacing_s)
            agrees = np.array_equal(leaps, stated) and not (self._index.is_volume or evidence.stamps_are_exact)
            is_confirmed = 2 * np.count_nonzero(halts & stated) > np.count_nonzero(stated)
            return _cut(lines, evidence.pauses | (leaps & (agrees or (halts & leaps).any())) | (stated & is_confirmed))
        ends = evidence.pauses | leaps
        if stated.any() and not is_paced:
            if not ends.any():
                raise InputError(
                    f"The header gives an echo train of {declared} lines, but the image's {len(lines)} lines run on "
                    f"as one. Set echo_train_length={declared} or echo_train_length={len(lines)}.",
                    setting="echo_train_length",
                )
            if not (ends & ~stated).any():
                ends = stated
        return _cut(lines, ends)

    def _doubt_order(self, trains: list[Train]) -> None:
        if self._order_from:
            self._timing.evidence.append(f"they are stored in another order than that shown by {self._order_from}")
        if is_shuffled(list(max(trains, key=len).values())):
            self._timing.doubt = (
                "The lines of this EPI seem to be stored in another order than they were acquired in, and neither time "
                "stamps nor scan_counter give that order, so off-resonance may be corrected wrongly. Set "
                "echo_train_length if idx.segment counts the shots, or give the sequence with --seq."
            )

    def _settle_line_spacing(self) -> None:
        evidence, samples = self._evidence, self._index.head.number_of_samples
        if self._spacing_s is None and (trapezoid := Trapezoid.of(self._index.encoding)):
            self._spacing_s, self._spacing_from = trapezoid.duration_s, "the readout gradient's length"
        if self._spacing_s is None and evidence.stamps_are_exact:
            self._spacing_s, self._spacing_from = evidence.stamped_spacing_s, "the time stamps"
        if self._spacing_s is None:
            hint = ""
            if evidence.stamps_are_dense and (stamped_s := evidence.stamped_spacing_s):
                hint = f", which by the time stamps is near {stamped_s * 1e3:.2g}"
                hint += ", and dwell_us, since the stated dwell is too long" * (evidence.duration_s > 1.05 * stamped_s)
            raise InputError(
                f"This is an EPI with one line of {samples} samples in each acquisition "
                f"({', '.join(self._timing.evidence)}), but the header has no echo_spacing. For a Pulseq scan, give "
                f"--seq. Otherwise set echo_spacing_ms{hint}.",
                setting="echo_spacing_ms",
            )
        spacing_ms = self._spacing_s * 1e3
        if self._settings.echo_spacing_ms is None and not _LINE_SPACING_MS[0] <= spacing_ms <= _LINE_SPACING_MS[1]:
            raise InputError(
                f"This EPI has lines of {samples} samples and an echo_spacing of {spacing_ms:g}, which cannot be in "
                "ms. Set echo_spacing_ms.",
                setting="echo_spacing_ms",
            )

    def _trains_of_pieces(self) -> list[Train]:
        acquisitions, timing = self._acquisitions, self._timing
        if length := self._settings.echo_train_length:
            timing.evidence.append("the setting echo_train_length")
            return _cut(acquisitions, np.arange(1, len(acquisitions)) % length == 0)
        ordered = sorted(acquisitions, key=_place)
        shots = [list(shot) for _, shot in itertools.groupby(ordered, _shot)]
        if len(shots) < len(ordered):
            timing.evidence.append("they differ only in their segment")
            self._doubt_gaps(max(shots, key=len))
            return self._by_segment(shots)
        paths = None if self._settings.trajectory == "cartesian" else self._evidence.paths
        if paths is None or np.mean(paths.gaps >= 0) < 0.5:
            return [{0: acquisition} for acquisition in ordered]
        timing.evidence.append("traj runs on from one to the next")
        if self._spacing_s is None and np.nanmedian(paths.gaps) > 0.5:
            raise InputError(
                "The traj runs on from one acquisition to the next, but with a gap whose length the header does not "
                "give. Set echo_spacing_ms to the time from the start of one to the next, or give --seq.",
                setting="echo_spacing_ms",
            )
        return _cut(acquisitions, np.isnan(paths.gaps))

    def _doubt_gaps(self, pieces: list[Acquisition]) -> None:
        paths = Evidence(pieces, self._header, self._index.encoding, self._settings).paths
        if paths and self._spacing_s is None and not np.mean(paths.gaps <= 0.5) >= 0.5 and not paths.meet:
            self._timing.doubt = (
                "The traj jumps from one segment to the next, yet they were timed as one readout without gaps. Set "
                "echo_spacing_ms if there are gaps, or piece_counter=off if each segment has its own excitation."
            )

    def _by_segment(self, shots: list[list[Acquisition]]) -> list[Train]:
        # A shot that starts at a later segment has lost a piece, unless all are as long: then the counter runs on.
        runs_on = len({len(shot) for shot in shots}) == 1
        lowest = min(shot[0].head.idx.segment for shot in shots)
        firsts = [shot[0].head.idx.segment if runs_on else lowest for shot in shots]
        trains = [
            {piece.head.idx.segment - first: piece for piece in shot} for shot, first in zip(shots, firsts, strict=True)
        ]
        if not self._spacing_s and any(max(train) >= len(train) for train in trains):
            raise ImageError(
                "A readout lacks one of its segments, so the times of the later ones are unknown. Set echo_spacing_ms."
            )
        return trains

    def _timed(self, train: Train) -> list[Piece]:
        pieces, end_s = [], 0.0
        for place, acquisition in train.items():
            piece = self._piece(acquisition, place * self._spacing_s if self._spacing_s else end_s)
            if piece.start_s < end_s - piece.dwell_s:
                raise InputError(
                    f"The segments of a readout, at {piece.dwell_s * 1e6:g} µs a sample, are longer than their spacing "
                    f"of {(self._spacing_s or 0) * 1e3:g} ms. Set dwell_us, or echo_spacing_ms, for which 0 leaves no "
                    "gaps."
                )
            pieces.append(piece)
            end_s = piece.start_s + acquisition.head.number_of_samples * piece.dwell_s
        return pieces

    def _piece(self, acquisition: Acquisition, start_s: float) -> Piece:
        stated_us = acquisition.head.sample_time_us or self._index.encoding.description.number("dwellTime") or 0.0
        if not (self._settings.dwell_us or _DWELL_US[0] <= stated_us <= _DWELL_US[1]):
            raise InputError(
                f"The readouts have a sample_time_us of {stated_us:g}. Set dwell_us, in µs.", setting="dwell_us"
            )
        if acquisition.kept.start >= acquisition.kept.stop:
            raise ImageError("discard_pre and discard_post leave none of its samples. Convert the raw data again.")
        return Piece(acquisition, float(start_s), (self._settings.dwell_us or stated_us) * 1e-6)


def _etl(index: ImageIndex) -> int | None:
    """Only an EPI needs it, so one that cannot be read is refused later."""
    try:
        return index.encoding.description.integer("etl")
    except InputError:
        return None


def _shot(acquisition: Acquisition) -> tuple[int, ...]:
    return _shot_counters(acquisition.head.idx)


def _place(acquisition: Acquisition) -> tuple[int, ...]:
    return *_shot(acquisition), acquisition.head.idx.segment


def _cut(acquisitions: Sequence[Acquisition], ends: np.ndarray) -> list[Train]:
    """`ends` (acquisitions − 1,) says after which of them a train ends."""
    bounds = [0, *(np.flatnonzero(ends) + 1), len(acquisitions)]
    return [dict(enumerate(acquisitions[start:stop])) for start, stop in itertools.pairwise(bounds)]


def _in_words(count: int, noun: str) -> str:
    return "each acquisition has its own" if count == 1 else f"{count} {noun}s share one"
