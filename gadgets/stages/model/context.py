"""What a host lends to the chain."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Protocol

from gadgets.calibration import Calibration
from gadgets.calibration.external import ExternalMaps
from gadgets.calibration.volumes import Volume
from gadgets.mrd.header import Header
from gadgets.mrd.messages import Acquisition
from gadgets.settings import Settings
from gadgets.stages.model.solvers import LocalSolvers, Solvers
from gadgets.stages.model.task import Solved, Task


class CalibrationStore(Protocol):
    """Carries a calibration from its own stream to the scans that follow."""

    def find(self, header: Header, first: Acquisition, settings: Settings) -> Calibration:
        """The calibration for the scan that opens with `first`, or an InputError that says why there is none."""

    def keeping(
        self, header: Header, first: Acquisition, settings: Settings
    ) -> AbstractContextManager[Callable[[Calibration], None]]:
        """Entered at a calibration's first line. The function that it gives stores the result."""


class Observer:
    """Watches the work. Its methods may be called from any thread."""

    def computing(self, threads: int) -> AbstractContextManager[object]:
        """Held around each piece of heavy work on this machine. A host with several streams makes them take turns."""
        return nullcontext()

    def calibrating(self, done: int, total: int) -> None:
        pass

    def calibrated(self, calibration: Calibration) -> None:
        pass

    def searching(self, done: int, total: int) -> None:
        """The trials of the search for the delay."""

    def iterated(self, task: Task, iteration: int) -> None:
        pass

    def solved(self, solved: Solved) -> None:
        pass


@dataclass(frozen=True)
class Context:
    maps: Calibration | ExternalMaps | None = None  # named by the user; they go before any others
    are_maps_finished: bool = False  # they were read from a file, and not made with this run's settings
    b0_map: Volume | None = None  # named by the user; it replaces that of the maps
    store: CalibrationStore | None = None
    observer: Observer = field(default_factory=Observer)
    solvers: Solvers = field(default_factory=LocalSolvers)
