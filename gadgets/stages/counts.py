"""One iteration count for a whole time series, so that its noise stays uniform."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace

from gadgets.settings import Settings
from gadgets.stages.failure import Failure
from gadgets.stages.task import Solved, Task
from nfsense_core.solve.sense import SolverOptions

Start = Callable[[Task, SolverOptions], Future[Solved | Failure]]


class SeriesCounts:
    """The first image of a series that succeeds, in the order of the stream, finds the count for the others."""

    def __init__(self, settings: Settings) -> None:
        self._options = settings.solver_options
        self._counts: dict[tuple[int, ...], Future[int]] = {}  # 0 where the search gave no image

    def submit(self, task: Task, start: Start) -> Future[Solved | Failure]:
        """Call `start` with the task's options. Call this in stream order; it waits while the series' search runs."""
        if isinstance(self._options.iterations, int):
            return start(task, self._options)
        key = task.frame.series_key
        if key in self._counts and (count := self._counts[key].result()):
            return start(task, replace(self._options, iterations=count, count_reason="series"))
        search = start(task, self._options)
        found = self._counts[key] = Future()
        search.add_done_callback(lambda done: found.set_result(_count(done)))
        return search


def _count(search: Future[Solved | Failure]) -> int:
    if search.cancelled() or search.exception():
        return 0
    result = search.result()
    return result.reconstruction.iterations if isinstance(result, Solved) else 0
