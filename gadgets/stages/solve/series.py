"""What the images of a time series share: one iteration count, so that its noise stays uniform, and their plan."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path

from gadgets.settings import Settings
from gadgets.stages.model.index import Failure, ImageError
from gadgets.stages.model.task import Solved, Task
from gadgets.stages.solve.reference import ReferenceImage
from nfsense_core.errors import InputError
from nfsense_core.solve.options import SolverOptions

Start = Callable[[Task, SolverOptions], Future[Solved | Failure]]


class SeriesCounts:
    """The first image of a series that succeeds, in the order of the stream, finds the count for the others."""

    def __init__(self, settings: Settings) -> None:
        self._options = replace(settings.solver_options, keep_bytes=settings.resources.memory_bytes // 2)
        self._reference = _reference(settings)
        self._counts: dict[tuple[int, ...], Future[int]] = {}  # 0 where the search gave no image

    def submit(self, task: Task, start: Start) -> Future[Solved | Failure]:
        """Call `start` with the task's options. Call this in stream order; it waits while the series' search runs."""
        key = task.index.series_key
        options = replace(self._options, series=key if task.index.is_repeated else None)
        if isinstance(options.iterations, int):
            return start(task, options)
        if key in self._counts and (count := self._counts[key].result()):
            return start(task, replace(options, series_count=count))
        search = self._search(task, options, start)
        found = self._counts[key] = Future()
        search.add_done_callback(lambda done: found.set_result(_count(done)))
        return search

    def _search(self, task: Task, options: SolverOptions, start: Start) -> Future[Solved | Failure]:
        try:
            reference = self._reference.of(task) if self._reference else None
        except ImageError as error:
            failed: Future[Solved | Failure] = Future()
            failed.set_result(Failure(task.index, str(error)))
            return failed
        return start(task, replace(options, reference=reference))


def _reference(settings: Settings) -> ReferenceImage | None:
    if settings.iterations != "ssim":
        return None
    if not settings.ssim_reference:
        raise InputError("iterations=ssim needs an image to compare with. Give one with --set ssim_reference=FILE.")
    return ReferenceImage(Path(settings.ssim_reference).expanduser(), settings.resources.memory_bytes)


def _count(search: Future[Solved | Failure]) -> int:
    if search.cancelled() or search.exception():
        return 0
    result = search.result()
    return result.reconstruction.iterations if isinstance(result, Solved) else 0
