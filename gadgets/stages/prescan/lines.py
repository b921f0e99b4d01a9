"""The k-space of one encoding space and one set of channels, filled line by line."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from gadgets.mrd import limits
from gadgets.mrd.header import Encoding, Limit, Space
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.settings import Settings
from gadgets.stages.geometry import grid_of
from nfsense_core.errors import InputError
from nfsense_core.grid import Grid
from nfsense_core.resources import GIGABYTE

MOST_ECHOES = 256
_SERIES_COUNTERS = ("repetition", "phase", "set")
_REFERENCE_FLAGS = int(Flag.CALIBRATION | Flag.CALIBRATION_AND_IMAGING)
_UNDECLARED_OVERSAMPLING = 1.9  # samples in a line, over the encoded matrix


class Budget:
    """The memory that all lines of a prescan share."""

    def __init__(self, total_bytes: int) -> None:
        self._total_bytes = total_bytes
        self._taken_bytes = 0

    def check(self, needed_bytes: int) -> None:
        if needed_bytes > self._total_bytes:
            raise InputError(
                f"The prescan needs {needed_bytes / GIGABYTE:.3g} GB or more, above the memory budget of "
                f"{self._total_bytes / GIGABYTE:.3g} GB. Raise memory_gb, or use a smaller prescan."
            )

    def take(self, more_bytes: int) -> None:
        self.check(self._taken_bytes + more_bytes)
        self._taken_bytes += more_bytes


@dataclass(frozen=True)
class Axis:
    """A phase-encoded axis of k-space, whose centre goes to row `size // 2`."""

    size: int
    centre: int  # the line number of k = 0
    rows: range  # those that the header's limits promise

    @classmethod
    def of(cls, size: int, limit: Limit | None) -> "Axis":
        if limit is None or limit.count < 2 or size == 1:
            return cls(size, size // 2, range(size))
        # A centre of 0 is one that was never filled in: no map can be made from exactly half of k-space.
        centre = limit.center or limit.minimum + limit.count // 2
        first = limit.minimum - centre + size // 2
        return cls(size, centre, range(max(first, 0), min(first + limit.count, size)))

    def row(self, number: int) -> int:
        return number - self.centre + self.size // 2


@dataclass(eq=False)
class Echo:
    """One echo of one slice or slab."""

    samples: np.ndarray  # (partition, line, coil, sample), complex64: the sum of what arrived, as stored
    counts: np.ndarray  # (partition, line): how many lines each sum holds
    reference: np.ndarray  # (partition, line), bool: from lines that serve only to calibrate
    directions: Counter[bool] = field(default_factory=Counter)  # how many lines were reversed, and how many not
    repeats: set[tuple[int, int, int]] = field(default_factory=set)  # partition, line and average of each line

    @property
    def reversed_share(self) -> float:
        return self.directions[True] / max(self.directions.total(), 1)


@dataclass(eq=False)
class Slab:
    grid: Grid  # of the encoded space
    echoes: dict[int, Echo] = field(default_factory=dict)  # by `idx.contrast`


class Lines:
    def __init__(self, encoding: Encoding, first: Acquisition, settings: Settings, budget: Budget) -> None:
        self.encoding = encoding
        self.head = ismrmrd.AcquisitionHeader.from_buffer_copy(first.head)
        self.coils = len(first.data)
        self.volumetric = encoding.recon.matrix[2] > 1
        across, down, through = encoding.encoded.matrix
        self.shape = (through if self.volumetric else 1, down, across)
        self.axes = (
            Axis.of(self.shape[0], encoding.limits.get("kspace_encode_step_2")),
            Axis.of(self.shape[1], encoding.limits.get("kspace_encode_step_1")),
        )
        self.slabs: dict[int, Slab] = {}  # by `idx.slice`
        self.tally: Counter[str] = Counter()  # of what is worth a line in the log
        self.columns = range(across)  # the samples that every line has
        self.first = self._place(first)  # the partition and line that came first
        self.closed = False  # the last line was flagged as the last of its slice
        self._kinds: set[int] = set()  # the calibration flags that lines had
        self._settings = settings
        self._budget = budget
        self._series = [getattr(self.head.idx, name) for name in _SERIES_COUNTERS]
        self._echo_bytes = 8 * self.coils * math.prod(self.shape)
        self._arrived = 0
        self._expected = math.prod(len(axis.rows) for axis in self.axes) * math.prod(
            self.declared(name) for name in ("slice", "contrast", "average", *_SERIES_COUNTERS)
        )

    def declared(self, counter: str) -> int:
        """How many values the header's limits give a counter."""
        limit = self.encoding.limits.get(counter)
        return max(limit.count, 1) if limit else 1

    @property
    def complete(self) -> bool:
        bounded = self.declared("contrast") > 1 and (self.volumetric or "slice" in self.encoding.limits)
        return bounded and self._arrived >= self._expected

    @property
    def has_reference(self) -> bool:
        """Whether flags set some lines apart as a reference. Inside a scan, all lines have the same flag."""
        return len(self._kinds) > 1

    def add(self, line: Acquisition) -> None:
        idx = line.head.idx
        place = partition, row = self._place(line)
        self.closed = line.has(Flag.LAST_IN_SLICE)
        if not (0 <= partition < self.shape[0] and 0 <= row < self.shape[1]):
            self.tally["surplus lines"] += 1
            return
        if [idx.repetition, idx.phase, idx.set] != self._series:
            self.tally["later series"] += 1
            self._arrived += 1
            return
        slab = self.slabs.get(idx.slice) or self._new_slab(line)
        echo = slab.echoes.get(idx.contrast) or self._new_echo(slab, idx.contrast)
        self._kinds.add(line.head.flags & _REFERENCE_FLAGS)
        if self._admit(line, echo, place):
            self._store(line, echo, place)

    def _place(self, line: Acquisition) -> tuple[int, int]:
        idx = line.head.idx
        partition = self.axes[0].row(idx.kspace_encode_step_2) if self.volumetric else 0
        return partition, self.axes[1].row(idx.kspace_encode_step_1)

    def _new_slab(self, line: Acquisition) -> Slab:
        limits.check("The prescan's number of channels", self.coils, limits.CHANNELS)
        limits.check("The prescan's encoded matrix size", max(self.shape), limits.MATRIX)
        limits.check("The number of voxels in the prescan's encoded space", math.prod(self.shape), limits.VOXELS)
        limits.check("The prescan's number of slices", max(self.declared("slice"), len(self.slabs)), limits.MATRIX)
        limits.check("The prescan's number of echoes", self.declared("contrast"), MOST_ECHOES)
        if min(self.coils, *np.subtract(self.shape[1:], 3)) < 1:
            raise InputError(
                f"The prescan has {self.coils} channels and an encoded matrix of {self.shape[2]} x {self.shape[1]}, "
                "which makes no image. Correct it where the file is written."
            )
        if not self.slabs:
            self._budget.check(self._echo_bytes * self.declared("slice") * self.declared("contrast"))
        encoded = self.encoding.encoded
        # Some 2D files declare two partitions, so a slice's thickness is the recon space's.
        depth_mm = (encoded if self.volumetric else self.encoding.recon).fov_mm[2]
        space = Space(self.shape[::-1], (*encoded.fov_mm[:2], depth_mm))
        slab = self.slabs[line.head.idx.slice] = Slab(grid_of(space, line.head, self._settings))
        return slab

    def _new_echo(self, slab: Slab, contrast: int) -> Echo:
        limits.check("The prescan's number of echoes", contrast + 1, MOST_ECHOES)
        self._budget.take(self._echo_bytes)
        places = self.shape[:2]
        samples = np.zeros((*places, self.coils, self.shape[2]), np.complex64)
        echo = slab.echoes[contrast] = Echo(samples, np.zeros(places, np.int32), np.zeros(places, bool))
        return echo

    def _admit(self, line: Acquisition, echo: Echo, place: tuple[int, int]) -> bool:
        """Whether a line is to be added to its place. A reference scan's line displaces the image's own."""
        idx, reference = line.head.idx, line.has(Flag.CALIBRATION)
        key = (*place, idx.average)
        if echo.counts[place] and reference != echo.reference[place]:
            if reference:
                echo.samples[place], echo.counts[place], echo.reference[place] = 0, 0, True
            return reference
        echo.reference[place] = reference
        if key not in echo.repeats:
            echo.repeats.add(key)
            self._arrived += place[0] in self.axes[0].rows and place[1] in self.axes[1].rows
        elif self._lies_elsewhere(line):
            raise InputError(
                f"The lines of the prescan's slice {idx.slice} repeat at another position. Give each slice an "
                "idx.slice of its own where the file is written."
            )
        elif self._settings.duplicates == "refuse":
            raise InputError(
                f"Line {idx.kspace_encode_step_1} of the prescan (partition {idx.kspace_encode_step_2}, slice "
                f"{idx.slice}, contrast {idx.contrast}, average {idx.average}) comes twice with the same counters. "
                "Correct the counters, or set duplicates=average."
            )
        else:
            self.tally["duplicates"] += 1
        return True

    def _lies_elsewhere(self, line: Acquisition) -> bool:
        grid = self.slabs[line.head.idx.slice].grid
        return math.dist(np.array(line.head.position) * 1e-3, grid.centre_m) > min(grid.spacing_m) / 2

    def _store(self, line: Acquisition, echo: Echo, place: tuple[int, int]) -> None:
        size, count = self.shape[2], line.data.shape[1]
        start, stop, _ = line.kept.indices(count)
        if stop <= start or stop - start > _UNDECLARED_OVERSAMPLING * size:
            raise InputError(
                f"A line of the prescan keeps {max(stop - start, 0)} samples, but the encoded matrix has {size}. "
                "Correct encodedSpace, whose matrix and field of view must include any oversampling."
            )
        centre = line.head.center_sample
        if centre == 0:
            centre = (start + stop) // 2
            self.tally["no centre"] += 1
        data = line.data
        backwards = line.has(Flag.REVERSE)
        echo.directions[backwards] += 1
        if backwards:
            data, centre, start, stop = data[:, ::-1], count - centre, count - stop, count - start
        shift = size // 2 - centre
        first, last = max(start + shift, 0), min(stop + shift, size)
        if not first <= size // 2 < last:
            raise InputError(
                f"A line of the prescan has center_sample {line.head.center_sample}, which is not among the samples "
                f"that it keeps of its {count}. Correct it where the file is written."
            )
        if first > self.columns.start or last < self.columns.stop:
            self.columns = range(max(first, self.columns.start), min(last, self.columns.stop))
        target, source = echo.samples[place][:, first:last], data[:, first - shift : last - shift]
        if echo.counts[place]:
            with np.errstate(invalid="ignore", over="ignore"):  # refused later, with all that is not finite
                target += source
        else:
            target[:] = source
        echo.counts[place] += 1
