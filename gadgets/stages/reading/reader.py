"""The one place that decides, for each encoding of a stream."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from gadgets.mrd.header import Encoding, Header, Space
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition
from gadgets.mrd.sequence_facts import TRAJ_UNIT, states_times
from gadgets.settings import Settings
from gadgets.stages.model import ImageIndex
from gadgets.stages.model.bands import group_count, with_bands
from gadgets.stages.reading import navigators
from gadgets.stages.reading.evidence import epi_words
from gadgets.stages.reading.nominal import NominalLines
from gadgets.stages.reading.pieces import PieceCounter
from gadgets.stages.reading.readouts import Piece, Readout
from gadgets.stages.reading.trains import Timing, Trains, is_line
from nfsense_core import InputError

log = logging.getLogger(__name__)

_SAME_DELAY = 0.02  # of a dwell time; a series keeps its trajectory through smaller changes

Size = TypeVar("Size", int, float)
Navigators = Mapping[Acquisition, Sequence[Acquisition]]  # by the line next to them


@dataclass(frozen=True, eq=False)
class Reading:
    """One image as it is read."""

    readouts: list[Readout]
    facts: dict[str, str]  # the decisions and their evidence, in words
    traj_unit: str | None  # where the stream leaves no doubt
    has_own_traj: bool  # else `traj` was made here, or is not needed
    unused: Mapping[str, Sequence[str]]  # settings, by why they had no effect
    has_lines: bool = False  # the pieces of a readout are an EPI's lines
    navigator_delay_s: float = 0.0  # that is in its `traj` already; a `delay_us` other than 0 would replace it


class Reader:
    def __init__(self, header: Header, settings: Settings, *, has_recordings: bool) -> None:
        """With `has_recordings`, waveforms give the field terms."""
        self._header, self._settings, self._has_recordings = header, settings, has_recordings
        self._counters: dict[int, PieceCounter] = {}
        self._nominal: dict[int, NominalLines] = {}
        self._mismatches: dict[int, navigators.Mismatch] = {}  # the latest of each slice
        self._told: set[str] = set()

    def admit(self, acquisition: Acquisition) -> list[Acquisition]:
        """The acquisitions that can be sorted into images now, with the counters that they should have had."""
        space = acquisition.head.encoding_space_ref
        if space not in self._counters:
            encoding = as_set(self._header.encoding(space), self._settings)
            self._counters[space] = PieceCounter(
                self._header, encoding, self._settings, is_known=states_times(encoding)
            )
        return self._counters[space].add(self._placed(acquisition))

    def close(self) -> list[Acquisition]:
        return [acquisition for counter in self._counters.values() for acquisition in counter.close()]

    def index(self, head: ismrmrd.AcquisitionHeader) -> ImageIndex:
        return ImageIndex(head, self._counters[head.encoding_space_ref].encoding)

    def announces_lines(self, index: ImageIndex) -> bool:
        """Whether the header alone shows an EPI with one acquisition a line."""
        is_epi = self._settings.trajectory in (None, "epi") and epi_words(self._header, index.encoding)
        return bool(is_epi) and is_line(index, self._header, self._settings)

    def takes_navigators(self, index: ImageIndex) -> bool:
        """Measured field terms need none."""
        return self._settings.navigators and index.head.trajectory_dimensions <= 3 and not self._has_recordings

    def timing(self, index: ImageIndex, acquisitions: Sequence[Acquisition]) -> Timing:
        """Which of an image's acquisitions, in their order of arrival, share an excitation. It needs no samples."""
        return Trains(index, acquisitions, self._header, self._settings).timing(has_recordings=self._has_recordings)

    def read(
        self,
        index: ImageIndex,
        acquisitions: Sequence[Acquisition],
        navigators: Navigators,
        references: list[Acquisition],
    ) -> Reading:
        space, timing = index.head.encoding_space_ref, self.timing(index, acquisitions)
        counter, readouts = self._counters[space], timing.readouts
        evidence = timing.evidence + [f"idx.{counter.name} counts the segments: {counter.evidence}"] * bool(
            counter.evidence
        )
        facts = {"Excitations": timing.excitations, "Evidence": "; ".join(evidence), "Timing": timing.times}
        has_own_traj = index.head.trajectory_dimensions >= 2
        if has_own_traj:
            counter.refuse_fragment(acquisitions)
        unit = index.encoding.description.texts.get(TRAJ_UNIT)
        if not timing.has_lines:
            dwell_s = readouts[0].pieces[0].dwell_s
            readouts = readouts + [Readout([Piece(line, 0.0, dwell_s)], is_reference=True) for line in references]
        if not (has_own_traj or self._has_recordings):
            if space not in self._nominal:
                self._nominal[space] = NominalLines(index, acquisitions, self._settings, is_epi=timing.has_lines)
            facts["k from"], unit = self._nominal[space].words, "rad/m"
        corrects = timing.has_lines and self.takes_navigators(index)
        finished, delay_s = [], 0.0
        for readout in readouts:
            own = [line for piece in readout.pieces for line in navigators.get(piece.acquisition, ())]
            readout = self._nominal[space].added(readout) if "k from" in facts else readout
            if corrects and (mismatch := self._mismatch(index, own, readout)):
                readout, delay_s = mismatch.removed(readout), mismatch.delay_s
                facts["Navigators"] = f"a delay of {mismatch.delay_s * 1e6:+.2f} µs and {mismatch.phase_rad:+.2f} rad"
            finished.append(readout)
        self._tell(timing, facts, is_notable=timing.has_lines or bool(counter.evidence))
        unused = {} if navigators else {"the scan has no navigators": ["navigators"]}
        if all(len(readout.pieces) == 1 for readout in readouts):
            joining = ["echo_train_length"] * (self._settings.echo_train_length != 1)
            joining += ["piece_counter"] * (self._settings.piece_counter != "off")
            unused["each acquisition is read as a shot of its own"] = ["echo_spacing_ms", *joining]
        if index.factor > 1:
            offsets = ", ".join(f"{offset_mm + 0.0:g}" for offset_mm in index.encoding.multiband.spacing_mm)
            facts["Multiband"] = f"{index.factor} slices at once, at {offsets} mm from position"
        else:
            unused["the scan is not multiband"] = ["multiband_spacing_mm", "caipi_shift"]
        facts = {name: words for name, words in facts.items() if words}
        return Reading(finished, facts, unit, has_own_traj, unused, timing.has_lines, delay_s)

    def _mismatch(self, index: ImageIndex, lines: list[Acquisition], readout: Readout) -> navigators.Mismatch | None:
        """A readout with no navigators of its own, or with no signal in them, takes its slice's latest."""
        number, first = index.head.idx.slice, readout.pieces[0]
        pieces = [Piece(line, 0.0, first.dwell_s) for line in lines if line.data.shape == first.acquisition.data.shape]
        if index.head.trajectory_dimensions < 2:
            pieces = [self._nominal[index.head.encoding_space_ref].piece(piece) for piece in pieces]
        if not (
            pieces and all(piece.acquisition.traj.shape[1] > 1 and piece.acquisition.traj.any() for piece in pieces)
        ):
            return self._mismatches.get(number)
        if self._settings.delay_us != 0:  # the user's delay is applied further on, and the phase goes with it
            found = navigators.measure(
                pieces, None if self._settings.delay_us is None else self._settings.delay_us * 1e-6
            )
            return found and replace(found, delay_s=0.0)
        found, latest = navigators.measure(pieces, None), self._mismatches.get(number)
        if found and latest and abs(found.delay_s - latest.delay_s) < _SAME_DELAY * first.dwell_s:
            found = navigators.measure(pieces, latest.delay_s)
        if found:
            self._mismatches[number] = found
        return self._mismatches.get(number)

    def _placed(self, acquisition: Acquisition) -> Acquisition:
        if (spacing_mm := self._settings.slice_spacing_mm) is None:
            return acquisition
        head = ismrmrd.AcquisitionHeader.from_buffer_copy(acquisition.head)
        encoding = self._counters[head.encoding_space_ref].encoding
        if head.idx.slice >= (count := group_count(encoding)):
            raise InputError(
                "slice_spacing_mm needs the number of slices, which the header's limits do not give. Give --seq."
            )
        height_mm = (head.idx.slice - (count - 1) / 2) * spacing_mm - np.mean(encoding.multiband.spacing_mm or 0)
        head.position[:] = head.position[:] + height_mm * np.array(head.slice_dir)
        return replace(acquisition, head=head)

    def _tell(self, timing: Timing, facts: dict[str, str], *, is_notable: bool) -> None:
        if timing.doubt and timing.doubt not in self._told:
            self._told.add(timing.doubt)
            log.warning("%s", timing.doubt)
        if is_notable and facts["Excitations"] not in self._told:
            self._told.add(facts["Excitations"])
            log.info("Excitations: %s (%s). Timing: %s.", facts["Excitations"], facts["Evidence"], facts["Timing"])


def as_set(encoding: Encoding, settings: Settings) -> Encoding:
    """A scan's encoding, with what the settings replace in it."""
    encoded, recon = encoding.encoded, encoding.recon
    if settings.fov_mm:
        fov_mm = _replaced(recon.fov_mm, settings.fov_mm, "fov_mm")
        ratios = [wide / old if 0 < old <= wide else 1 for wide, old in zip(encoded.fov_mm, recon.fov_mm, strict=True)]
        encoded = Space(encoded.matrix, _replaced(fov_mm, np.multiply(fov_mm, ratios).tolist(), "fov_mm"))
        recon = Space(recon.matrix, fov_mm)
    if settings.encoded_fov_mm:
        encoded = Space(encoded.matrix, _replaced(encoded.fov_mm, settings.encoded_fov_mm, "encoded_fov_mm"))
    if settings.matrix:
        recon = Space(_replaced(recon.matrix, settings.matrix, "matrix"), recon.fov_mm)
    trajectory = settings.trajectory or encoding.trajectory
    return with_bands(replace(encoding, encoded=encoded, recon=recon, trajectory=trajectory), settings)


def _replaced(sizes: tuple[Size, Size, Size], given: Sequence[Size], name: str) -> tuple[Size, Size, Size]:
    """One value stands for read and phase."""
    if len(given) > 3:
        raise InputError(f"{name} has {len(given)} values. Give it up to three: read, phase and slice.", setting=name)
    return given[0], given[min(1, len(given) - 1)], given[2] if len(given) == 3 else sizes[2]
