"""What the report keeps of a run. It grows by a few numbers for each image, and by nothing else."""

import functools
import logging
import re
import time
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Generic, TypeVar

import numpy as np

from gadgets.calibration import Calibration
from gadgets.mrd.header import Header
from gadgets.output.report.encoding import EncodingView
from gadgets.output.report.views import Coils, View, cuts_through
from gadgets.settings import Settings
from gadgets.stages.model import Failure, Observer, Solved, Task
from gadgets.warning_log import LOGGERS
from nfsense_core import Grid

_MOST = 40
_LONGEST = 600
_FILE = "[file]"
_MOST_VIEWS = 32
_MOST_CURVES = 64
_MUCH_LARGER = 1.25  # an image with so much more object takes over the detailed plots


class Messages(logging.Handler):
    def __init__(self, paths: Sequence[Path]) -> None:
        super().__init__(logging.WARNING)
        self.warnings: Counter[str] = Counter()
        self.left_out = 0
        # A file called "maps" or "." names nobody, and its name is part of many messages.
        names = [name for name in map(str, paths) if not re.fullmatch(r"[a-z]+|[\W\d]+", name)]
        self._names = [re.compile(rf"(?<!\w){re.escape(name)}(?!\w)") for name in sorted(names, key=len, reverse=True)]

    @contextmanager
    def collecting(self) -> Iterator["Messages"]:
        for name in LOGGERS:
            logging.getLogger(name).addHandler(self)
        try:
            yield self
        finally:
            for name in LOGGERS:
                logging.getLogger(name).removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if record.args and isinstance(record.args, tuple):
            text = str(record.msg) % tuple(_FILE if isinstance(each, PurePath) else each for each in record.args)
        else:
            text = record.getMessage()
        text = self.without_paths(text)
        if text in self.warnings or len(self.warnings) < _MOST:
            self.warnings[text] += 1
        else:
            self.left_out += 1

    def without_paths(self, text: str) -> str:
        for name in self._names:
            text = name.sub(_FILE, text)
        return text[:_LONGEST]


Item = TypeVar("Item")


class Sample(Generic[Item]):
    """At most `most` items, evenly spread over however many are offered."""

    def __init__(self, most: int) -> None:
        self.items: list[Item] = []
        self.offered = 0
        self._most, self._stride = most, 1

    def offer(self, make: Callable[[], Item]) -> None:
        if self.offered % self._stride == 0 and len(self.items) == self._most:
            self.items, self._stride = self.items[::2], 2 * self._stride
        if self.offered % self._stride == 0:
            self.items.append(make())
        self.offered += 1


@dataclass(frozen=True)
class Curve:
    residuals: tuple[float, ...]  # after 0, 1, ... iterations
    stop: int
    floor: float  # the residual that noise alone leaves


@dataclass(slots=True)
class Course:
    """Sums over the images of one repetition."""

    images: int = 0
    signal: float = 0.0  # each image's mean magnitude, over that of its first repetition
    residual: float = 0.0
    floor: float = 0.0


class Record(Observer):
    """Notes what it sees, and passes it on to `progress`. The caller sets `header`, `failures` and `unused`."""

    def __init__(self, progress: Observer, settings: Settings, messages: Messages) -> None:
        self.settings, self.messages = settings, messages
        self.header: Header | None = None
        self.unused: set[str] = set()  # the names of the settings that had no effect
        self.failures: Sequence[Failure] = ()
        self.grid: Grid | None = None  # of the first image, else of the calibration
        self.views = Sample[View](_MOST_VIEWS)
        self.multiband_factor = 1
        self.coils: Coils | None = None
        self.encoding: EncodingView | None = None
        self.curves = Sample[Curve](_MOST_CURVES)
        self.courses: dict[int, Course] = defaultdict(Course)  # by repetition
        self.stops: Counter[tuple[str, str]] = Counter()  # by engine and reason
        self.iterations, self.residuals, self.solve_seconds = array("i"), array("f"), array("f")
        self.floors, self.has_noise_scans = array("f"), True
        self.calibration_facts: dict[str, str] = {}
        self.phases: dict[str, float] = {}  # seconds on the clock, in order
        self._progress, self._mark = progress, time.perf_counter()
        self._first_signals: dict[tuple[int, ...], float] = {}
        self._detailed_voxels = 0

    def calibrating(self, done: int, total: int) -> None:
        self._progress.calibrating(done, total)

    def calibrated(self, calibration: Calibration) -> None:
        self._progress.calibrated(calibration)
        self._end_phase("Reading the prescan and calibrating")
        self.describe(calibration)

    def searching(self, done: int, total: int) -> None:
        self._progress.searching(done, total)

    def iterated(self, task: Task, iteration: int) -> None:
        self._progress.iterated(task, iteration)

    def solved(self, solved: Solved) -> None:
        self._progress.solved(solved)
        if not self.iterations:
            self.grid, self.views = solved.task.encoded.grid, Sample(_MOST_VIEWS)  # the maps as the solver had them
        self.multiband_factor = max(self.multiband_factor, solved.index.one_of)
        result, key = solved.reconstruction, solved.index.series_key
        signal = float(np.abs(result.image).mean(dtype=float))
        self.floors.append(solved.task.noise_left() ** 0.5)
        self.has_noise_scans &= solved.task.noise_variance is not None
        if key not in self._first_signals:
            self._first_signals[key] = signal
            self._look_at(solved)
        for view in self.views.items:
            if view.series == key:
                view.scatter.add(np.abs(view.cut.take(result.image)))
        if first := self._first_signals[key]:
            course = self.courses[solved.index.head.idx.repetition]
            course.images += 1
            course.signal += signal / first
            course.residual += result.residual
            course.floor += self.floors[-1]
        self.stops[result.engine, result.stop_reason] += 1
        self.iterations.append(result.iterations)
        self.residuals.append(result.residual)
        self.solve_seconds.append(solved.seconds)
        self._end_phase("Reading the scan and solving")

    def describe(self, calibration: Calibration) -> None:
        """Show a calibration, whether it was made in this run or read from a file."""
        self.grid = calibration.stacks[0].grid
        for number, stack in enumerate(calibration.stacks):
            for cut in cuts_through(stack.grid, stack.mask, across=calibration.volumetric):
                self.views.offer(functools.partial(View.of, cut.orientation, (number,), cut, stack))
        names = calibration.coil_labels if len(calibration.coil_labels) == calibration.coils else ()
        names = names or tuple(f"channel {index}" for index in range(calibration.coils))
        labels = [
            name[:40] + ("" if active else " (dead)") for name, active in zip(names, calibration.active, strict=True)
        ]
        largest = max(calibration.stacks, key=lambda stack: stack.mask.sum(axis=(1, 2)).max())
        self.coils = Coils.of(largest.grid, largest, labels, whitened=False)
        self.calibration_facts = _facts(calibration)

    def finish(self) -> None:
        self._end_phase("Finishing the output")

    def _look_at(self, solved: Solved) -> None:
        """The first repetition of a slice or volume."""
        task, result, index = solved.task, solved.reconstruction, solved.index
        space, _, *counters = index.series_key
        for cut in cuts_through(task.encoded.grid, task.maps.mask, across=True):
            label = str(index) if not index.is_volume else f"{index}, {cut.orientation}"
            self.views.offer(
                functools.partial(View.of, label, (space, *counters), cut, task.maps, result, index.series_key)
            )
        self.curves.offer(lambda: Curve(result.residuals, result.iterations, self.floors[-1]))
        if (voxels := int(task.maps.mask.sum())) > _MUCH_LARGER * self._detailed_voxels:
            self._detailed_voxels, self.encoding = voxels, EncodingView.of(task, self.settings)
            if self.coils is None or self.coils.whitened:
                labels = [f"channel {index}" for index in range(len(task.maps.sensitivities))]
                self.coils = Coils.of(task.encoded.grid, task.maps, labels, whitened=True)

    def _end_phase(self, name: str) -> None:
        now = time.perf_counter()
        self.phases[name] = self.phases.get(name, 0.0) + now - self._mark
        self._mark = now


def _facts(calibration: Calibration) -> dict[str, str]:
    _, rows, columns = calibration.stacks[0].grid.shape
    planes = sum(stack.grid.shape[0] for stack in calibration.stacks)
    dead = int((~calibration.active).sum())
    return {
        "Prescan": f"{columns} × {rows} × {planes}, {'3D' if calibration.volumetric else '2D'}",
        "Coils": f"{calibration.coils}" + (f", {dead} dead" if dead else ""),
        "Noise in the prescan": "none" if calibration.noise_covariance is None else "measured",
        "Prescan's phase sign": f"{calibration.phase_sign:+}",
    }
