"""What a scan lacks: positions of its own for the slices, and data, by its header's limits and its fullest image."""

import logging
from collections import Counter, defaultdict

import numpy as np

from gadgets.mrd.limits import BANDS
from gadgets.stages.model.bands import group_count
from gadgets.stages.model.index import IMAGE_COUNTERS, ImageIndex, declared_count

log = logging.getLogger(__name__)


class Tally:
    def __init__(self) -> None:
        # By encoding, and then by the number of acquisitions in an image.
        self._images: dict[int, Counter[int]] = defaultdict(Counter)
        self._examples: dict[tuple[int, int], ImageIndex] = {}
        self._numbers: dict[int, set[int]] = defaultdict(set)  # of the slices
        self._due: Counter[int] = Counter()
        self._slices: dict[tuple[float, ...], int] | None = {}  # by where they lie; None once two have coincided

    def add(self, index: ImageIndex, acquisitions: int, promised: int) -> None:
        space = index.head.encoding_space_ref
        self._note_position(index)
        self._numbers[space].add(index.head.idx.slice)
        self._images[space][acquisitions] += 1
        self._examples.setdefault((space, acquisitions), index)
        self._due[space] = max(self._due[space], acquisitions, promised)

    def _note_position(self, index: ImageIndex) -> None:
        head = index.head
        if self._slices is None or head.idx.repetition:
            return
        place = (head.encoding_space_ref, *np.round([*head.position, *head.slice_dir], 2).tolist())
        if (other := self._slices.setdefault(place, head.idx.slice)) != head.idx.slice:
            self._slices = None
            log.warning(
                "Slices %d and %d have the same position, so they get the same maps from a prescan. If it is the "
                "stack's centre, give the Pulseq file with --seq, or set slice_spacing_mm.",
                *(other, head.idx.slice),
            )

    def warn(self) -> None:
        for space, images in self._images.items():
            fewest, due = min(images), self._due[space]
            example = self._examples[space, fewest]
            if fewest < due:
                log.warning(
                    "%d image(s) are made from part of their data; %s has %d of %d acquisitions. "
                    "Was the scan stopped early?",
                    *(images.total() - images[due], example, fewest, due),
                )
            self._warn_of_missing(example, images.total(), len(self._numbers[space]))

    def _warn_of_missing(self, example: ImageIndex, images: int, slices: int) -> None:
        declared, factor = declared_count(example.encoding, ("slice",)), example.factor
        groups = slices if slices * factor == declared else group_count(example.encoding)  # the limit may count bands
        due = groups * declared_count(example.encoding, IMAGE_COUNTERS[1:])
        if images < due:
            may_have_bands = factor == 1 and declared % slices == 0 and 1 < declared // slices <= BANDS
            advice = (
                f" If it excites {declared // slices} slices at once, set multiband_factor and multiband_spacing_mm."
            )
            log.warning(
                "The scan has data for %d of the %d images that its header declares.%s",
                *(images * factor, due * factor, advice * may_have_bands),
            )
