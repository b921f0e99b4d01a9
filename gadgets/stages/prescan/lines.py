"""The k-space of one encoding space and one set of channels, filled line by line."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from gadgets.mrd import limits
from gadgets.mrd.header import Encoding, Limit, Space
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.settings import Settings
from gadgets.stages.model.geometry import fov_m, grid_of
from nfsense_core import Grid, InputError
from nfsense_core.resources import GIGABYTE

MOST_ECHOES = 256
_SERIES_COUNTERS = ("repetition", "phase", "set")
CONVERT_AGAIN = "The file is damaged: convert the raw data to ISMRMRD again."
_MOST_OVERSAMPLING = 8  # samples in a line, over the encoded matrix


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
    """A phase-encoded axis of k-space."""

    size: int
    origin: int  # the line number of row 0
    centre: int  # the row of k = 0
    rows: range  # those that the header's limits promise

    @classmethod
    def of(cls, size: int, limit: Limit | None, noted_centre: int) -> "Axis":
        """Siemens' converter notes the centre in `idx.user`, also where it leaves the limits at 0."""
        if limit is None or limit.count < 2 or size == 1:
            limit = Limit(0, size - 1, 0)
        # A centre of 0 is one that was never filled in: no map can be made from exactly half of k-space.
        stated = limit.center if limit.minimum < limit.center < limit.maximum else 0
        centre = stated or limit.minimum + limit.count // 2
        origin = centre - size // 2
        if limit.count <= size:  # keep every line, in case the centre proves wrong
            origin = min(max(origin, limit.maximum + 1 - size), limit.minimum)
        if not stated and 0.15 < (noted_centre - limit.minimum) / limit.count < 0.85:
            centre = noted_centre
        first = limit.minimum - origin
        return cls(size, origin, centre - origin, range(max(first, 0), min(first + limit.count, size)))


@dataclass(eq=False)
class Readout:
    """How the lines of one `idx.contrast` are stored: k rises along them, as far as is known."""

    width: int
    centre: int  # the column of k = 0
    columns: range  # those that every line has
    directions: Counter[bool] = field(default_factory=Counter)  # how many lines were reversed, and how many not
    moved: bool = False  # its centre came from the data, apart from the first echo's

    @property
    def reversed_fraction(self) -> float:
        return self.directions[True] / max(self.directions.total(), 1)

    @property
    def is_reversed(self) -> bool:
        return self.reversed_fraction > 0.5

    def fit(self, centre: int, columns: range) -> tuple[slice, slice]:
        """Where the `columns` of another line go, and which of them. Those that it lacks are given up."""
        shift = self.centre - centre
        first, last = max(columns.start + shift, 0), min(columns.stop + shift, self.width)
        if first > self.columns.start or last < self.columns.stop:
            self.columns = range(max(first, self.columns.start), min(last, self.columns.stop))
        return slice(first, last), slice(first - shift, last - shift)


@dataclass(eq=False)
class Echo:
    """One echo of one slice or slab."""

    samples: np.ndarray  # (partition, line, coil, sample), complex64: the sum of what arrived
    counts: np.ndarray  # (partition, line): how many lines each sum holds
    repeats: set[tuple[int, int, int]] = field(default_factory=set)  # partition, line and average of each line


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
        self.axes = [
            Axis.of(self.shape[0], encoding.limits.get("kspace_encode_step_2"), self.head.idx.user[6]),
            Axis.of(self.shape[1], encoding.limits.get("kspace_encode_step_1"), self.head.idx.user[5]),
        ]
        self.slabs: dict[int, Slab] = {}  # by `idx.slice`
        self.readouts: dict[int, Readout] = {}  # by `idx.contrast`
        self.tally: Counter[str] = Counter()  # of what is worth a line in the log
        self.closed = False  # the last line was flagged as the last of its slice
        self.whole = settings.prescan_complete  # the limits may promise more than there ever was
        self._settings = settings
        self._budget = budget
        self._series = [getattr(self.head.idx, name) for name in _SERIES_COUNTERS]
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
    def first(self) -> tuple[int, int]:
        """The partition and line that came first."""
        return self._place(self.head)

    def pattern(self, contrast: int | None = None) -> np.ndarray:
        """The places (partition, line) that any slab has, in one echo or in any."""
        pattern = np.zeros(self.shape[:2], bool)
        for _, echo in self.echoes(contrast):
            pattern |= echo.counts > 0
        return pattern

    def echoes(self, contrast: int | None = None) -> list[tuple[int, Echo]]:
        """Those of one `idx.contrast`, or all, each with its contrast."""
        return [item for slab in self.slabs.values() for item in slab.echoes.items() if contrast in (None, item[0])]

    def add(self, line: Acquisition) -> None:
        idx = line.head.idx
        place = partition, row = self._place(line.head)
        self.closed = line.has(Flag.LAST_IN_SLICE)
        if not (0 <= partition < self.shape[0] and 0 <= row < self.shape[1]):
            self.tally["surplus lines"] += 1
            return
        if [idx.repetition, idx.phase, idx.set] != self._series:
            self.tally["later series"] += 1
            self._arrived += 1
            return
        data, centre = self._forwards(line)
        slab = self.slabs.get(idx.slice) or self._new_slab(line, data.shape[1])
        if idx.contrast not in self.readouts:
            self.readouts[idx.contrast] = Readout(data.shape[1], centre, range(data.shape[1]))
        readout = self.readouts[idx.contrast]
        echo = slab.echoes.get(idx.contrast) or self._new_echo(slab, idx.contrast)
        self._admit(line, echo, place)
        readout.directions[line.has(Flag.REVERSE)] += 1
        target, source = readout.fit(centre, range(data.shape[1]))
        if echo.counts[place]:
            with np.errstate(invalid="ignore", over="ignore"):  # refused later, with all that is not finite
                echo.samples[place][:, target] += data[:, source]
        else:
            echo.samples[place][:, target] = data[:, source]
        echo.counts[place] += 1

    def flip(self, contrast: int) -> None:
        """Take an echo as read in the other direction."""
        readout = self.readouts[contrast]
        width, columns = readout.width, readout.columns
        readout.columns = range(width - columns.stop, width - columns.start)
        readout.centre = min(width - readout.centre, readout.columns.stop - 1)
        readout.directions = Counter({not backwards: count for backwards, count in readout.directions.items()})
        for _, echo in self.echoes(contrast):
            echo.samples = echo.samples[..., ::-1]

    def recentre(self, axis: int, row: int) -> None:
        """Move `row` to the middle of the matrix. Lines that leave it are dropped."""
        old = self.axes[axis]
        shift = old.size // 2 - row
        if shift == 0:
            return
        rows = range(max(old.rows.start + shift, 0), min(old.rows.stop + shift, old.size))
        self.axes[axis] = replace(old, origin=old.origin - shift, centre=old.size // 2, rows=rows)
        leaving = (slice(None),) * axis + (slice(-shift, None) if shift > 0 else slice(-shift),)
        for _, echo in self.echoes():
            self.tally["surplus lines"] += int(echo.counts[leaving].sum())
            echo.samples[leaving], echo.counts[leaving] = 0, 0
            echo.samples, echo.counts = np.roll(echo.samples, shift, axis), np.roll(echo.counts, shift, axis)

    def _place(self, head: ismrmrd.AcquisitionHeader) -> tuple[int, int]:
        partition = head.idx.kspace_encode_step_2 - self.axes[0].origin if self.volumetric else 0
        return partition, head.idx.kspace_encode_step_1 - self.axes[1].origin

    def _forwards(self, line: Acquisition) -> tuple[np.ndarray, int]:
        """The samples (coil, sample) that a line keeps, flipped if it is flagged so, and the one at its centre."""
        data, centre = line.data[:, line.kept], line.head.center_sample - line.head.discard_pre
        width = data.shape[1]
        if width < 2:
            raise InputError(
                f"A line of the prescan keeps {width} of its {line.data.shape[1]} samples. {CONVERT_AGAIN}"
            )
        if width > _MOST_OVERSAMPLING * self.shape[2]:
            raise InputError(
                f"A line of the prescan keeps {width} samples, but the encoded matrix has {self.shape[2]}. Give a "
                "Cartesian scan as the prescan, and for a Pulseq one its sequence with --prescan-seq."
            )
        if not 0 < centre < width:
            centre = width // 2
            self.tally["no centre"] += 1
        return (data[:, ::-1], width - centre) if line.has(Flag.REVERSE) else (data, centre)

    def _echo_bytes(self, width: int) -> int:
        return 8 * self.coils * self.shape[0] * self.shape[1] * max(width, self.shape[2])

    def _new_slab(self, line: Acquisition, width: int) -> Slab:
        limits.check("The prescan's number of channels", self.coils, limits.CHANNELS)
        limits.check("The prescan's encoded matrix size", max(self.shape), limits.MATRIX)
        limits.check("The number of voxels in the prescan's encoded space", math.prod(self.shape), limits.VOXELS)
        limits.check("The prescan's number of slices", max(self.declared("slice"), len(self.slabs)), limits.MATRIX)
        limits.check("The prescan's number of echoes", self.declared("contrast"), MOST_ECHOES)
        if min(self.coils, *np.subtract(self.shape[1:], 3)) < 1:
            raise InputError(
                f"The prescan has {self.coils} channels and an encoded matrix of {self.shape[2]} x {self.shape[1]}, "
                "which makes no image. Give a Pulseq prescan's sequence with --prescan-seq; convert any other again."
            )
        if not self.slabs:
            self._budget.check(self._echo_bytes(width) * self.declared("slice") * self.declared("contrast"))
        encoded = self.encoding.encoded
        # Some 2D files declare two partitions, so a slice's thickness is the recon space's.
        depth_mm = (encoded if self.volumetric else self.encoding.recon).fov_mm[2]
        space = Space(self.shape[::-1], (*encoded.fov_mm[:2], depth_mm))
        self._check_field_of_view(space)
        slab = self.slabs[line.head.idx.slice] = Slab(grid_of(space, line.head, self._settings))
        return slab

    def _check_field_of_view(self, encoded: Space) -> None:
        """The setting that replaces a scan's does nothing for a prescan."""
        for space in (encoded, self.encoding.recon):
            try:
                fov_m(space, self._settings)
            except InputError as error:
                if error.setting != "fov_mm":
                    raise
                raise InputError(
                    f"The prescan's field of view is {' x '.join(f'{size:g}' for size in space.fov_mm)} mm, which no "
                    "scanner has. Give a Pulseq prescan's sequence with --prescan-seq; convert any other again."
                ) from None

    def _new_echo(self, slab: Slab, contrast: int) -> Echo:
        limits.check("The prescan's number of echoes", contrast + 1, MOST_ECHOES)
        places, width = self.shape[:2], self.readouts[contrast].width
        self._budget.take(self._echo_bytes(width))
        samples = np.zeros((*places, self.coils, width), np.complex64)
        echo = slab.echoes[contrast] = Echo(samples, np.zeros(places, np.int32))
        return echo

    def _admit(self, line: Acquisition, echo: Echo, place: tuple[int, int]) -> None:
        idx = line.head.idx
        key = (*place, idx.average)
        if key not in echo.repeats:
            echo.repeats.add(key)
            self._arrived += place[0] in self.axes[0].rows and place[1] in self.axes[1].rows
        elif self._lies_elsewhere(line):
            raise InputError(
                f"The lines of the prescan's slice {idx.slice} repeat at another position, so not each slice has an "
                "idx.slice of its own. Give a Pulseq prescan's sequence with --prescan-seq; convert any other again."
            )
        elif self._settings.duplicates == "refuse":
            raise InputError(
                f"Line {idx.kspace_encode_step_1} of the prescan (partition {idx.kspace_encode_step_2}, slice "
                f"{idx.slice}, contrast {idx.contrast}, average {idx.average}) comes twice with the same counters. "
                "Set duplicates=average, or give a Pulseq prescan's sequence with --prescan-seq."
            )
        else:
            self.tally["duplicates"] += 1

    def _lies_elsewhere(self, line: Acquisition) -> bool:
        grid = self.slabs[line.head.idx.slice].grid
        return math.dist(np.array(line.head.position) * 1e-3, grid.centre_m) > min(grid.spacing_m) / 2
