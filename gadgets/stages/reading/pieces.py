"""Pieces of a readout that another counter than `segment` numbers, as `set` does for Pulseq on Siemens."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from gadgets.mrd.header import Encoding, Header
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.settings import Settings
from gadgets.stages.model.index import SHOT_COUNTERS, declared_count, limits_are_believable
from gadgets.stages.reading.evidence import Evidence
from nfsense_core import InputError

log = logging.getLogger(__name__)

_SUSPECTS = ("set", "contrast", "phase", "repetition")  # each would otherwise make an image of every piece


class LateReadoutError(InputError):
    """A readout came after its image had been given out. A source that can be read again may start over."""


class PieceCounter:
    """Finds that counter from the first two acquisitions of an encoding, and moves it into `segment`."""

    def __init__(self, header: Header, encoding: Encoding, settings: Settings, *, is_known: bool) -> None:
        """`encoding` is kept in step with the acquisitions. `is_known`: the counters are beyond doubt."""
        self.encoding, self.evidence = encoding, ""
        self.name = "segment"
        self._header, self._settings = header, settings
        self._judged: set[str] = set()
        self._first: Acquisition | None = None
        self._is_held, self._is_settled = False, is_known or settings.piece_counter is not None
        if settings.piece_counter not in (None, "segment", "off"):
            self._take(str(settings.piece_counter), "the setting piece_counter")

    def add(self, acquisition: Acquisition) -> list[Acquisition]:
        """Those that can go on. The first waits for the second, unless it makes an image by itself."""
        if self._is_settled:
            return [self._renumbered(acquisition)]
        if self._first is None:
            self._first, self._is_held = acquisition, self._settings.wait_for_close or not self._is_whole(acquisition)
            return [] if self._is_held else [acquisition]
        self._judge(self._first, acquisition)
        return [*self.close(), self._renumbered(acquisition)]

    def close(self) -> list[Acquisition]:
        held = [self._renumbered(self._first)] if self._first and self._is_held else []
        self._first, self._is_settled = None, True
        return held

    def refuse_fragment(self, acquisitions: Sequence[Acquisition]) -> None:
        """The first two acquisitions do not always show the counter. Each one's first further image is judged too."""
        idx = acquisitions[0].head.idx
        names = [name for name in _SUSPECTS if getattr(idx, name) and name not in self._judged]
        self._judged.update(names)
        if names and Evidence(acquisitions, self._header, self.encoding, self._settings).misses_centre:
            raise InputError(
                f"The data with idx.{names[0]} {getattr(idx, names[0])} stay far from the centre of k-space, so they "
                f"are part of a readout, and no image. Set piece_counter={names[0]}, or give the sequence with --seq.",
                setting="piece_counter",
            )

    def _is_whole(self, first: Acquisition) -> bool:
        alone = declared_count(self.encoding, (*SHOT_COUNTERS, "segment", "set")) == 1
        return first.has(Flag.LAST_IN_SLICE) or (alone and limits_are_believable(self.encoding, first.head))

    def _judge(self, first: Acquisition, second: Acquisition) -> None:
        before, after = first.head.idx, second.head.idx
        changed = [name for name in _SUSPECTS if getattr(before, name) != getattr(after, name)]
        if before.slice != after.slice or len(changed) != 1:
            return
        (name,) = changed
        evidence = Evidence([first, second], self._header, self.encoding, self._settings)
        if paths := evidence.paths:
            is_joined = (paths.gaps[0] >= 0 or paths.zigzags[0]) and not all(map(paths.stands_alone, (0, 1)))
            sign = "traj runs on"
        else:
            is_undeclared = name in self.encoding.limits and getattr(after, name) > self.encoding.limits[name].maximum
            is_joined = name == "set" and is_undeclared and evidence.stamps_keep_pace(evidence.duration_s)
            sign = "it passes its limit, and the time stamps leave no gap"
        if is_joined and not self._is_held:
            raise LateReadoutError(
                f"A readout's segments are counted in idx.{name}, and the first was flagged or declared as a whole "
                f"image. Set piece_counter={name} and wait_for_close=true."
            )
        if is_joined:
            self._take(name, sign)

    def _take(self, name: str, sign: str) -> None:
        limits = {key: limit for key, limit in self.encoding.limits.items() if key not in (name, "segment")}
        if declared_count(self.encoding, (name,)) > 1:
            limits["segment"] = self.encoding.limits[name]
        self.name, self.evidence, self.encoding = name, sign, replace(self.encoding, limits=limits)

    def _renumbered(self, acquisition: Acquisition) -> Acquisition:
        if self.name == "segment":
            return acquisition
        head = ismrmrd.AcquisitionHeader.from_buffer_copy(acquisition.head)
        head.idx.segment = getattr(head.idx, self.name)
        setattr(head.idx, self.name, 0)
        return replace(acquisition, head=head)
