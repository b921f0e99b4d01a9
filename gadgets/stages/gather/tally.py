"""What a scan lacks, by its header's limits and by its own fullest image."""

import logging
from collections import Counter, defaultdict

from gadgets.stages.frame import IMAGE_COUNTERS, Frame, declared_count

log = logging.getLogger(__name__)


class Tally:
    def __init__(self) -> None:
        # By encoding, and then by the number of acquisitions in an image.
        self._images: dict[int, Counter[int]] = defaultdict(Counter)
        self._examples: dict[tuple[int, int], Frame] = {}
        self._due: Counter[int] = Counter()

    def add(self, frame: Frame, acquisitions: int, promised: int) -> None:
        space = frame.head.encoding_space_ref
        self._images[space][acquisitions] += 1
        self._examples.setdefault((space, acquisitions), frame)
        self._due[space] = max(self._due[space], acquisitions, promised)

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
            if images.total() < (declared := declared_count(example.encoding, IMAGE_COUNTERS)):
                log.warning(
                    "The scan has data for %d of the %d images that its header declares.", images.total(), declared
                )
