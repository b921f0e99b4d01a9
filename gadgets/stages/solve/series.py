"""What the images of a time series share: a count and a weight, so that its noise stays uniform; noise maps; a plan."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from gadgets.settings import Settings
from gadgets.stages.model import Failure, ImageError, Solved, Task
from gadgets.stages.model.index import declared_count
from gadgets.stages.solve.reference import ReferenceImage
from nfsense_core import InputError
from nfsense_core.solve.model import Penalty, SolverOptions

Start = Callable[[Task, SolverOptions], Future[Solved | Failure]]


class _Choices(NamedTuple):
    iterations: int = 0  # 0 where the search gave no image
    penalty: Penalty | None = None


class SeriesCounts:
    """The first image of a series that succeeds, in the order of the stream, makes the choices for the others."""

    def __init__(self, settings: Settings) -> None:
        self._options = replace(settings.solver_options, keep_bytes=settings.resources.memory_bytes // 2)
        self._reference = _reference(settings)
        self._with_noise = settings.output_noise
        self._choices: dict[tuple[int, ...], Future[_Choices]] = {}

    def submit(self, task: Task, start: Start) -> Future[Solved | Failure]:
        """Call `start` with the task's options. Call this in stream order; it waits while the series' search runs."""
        key = task.index.series_key
        series = key if task.index.is_repeated else None
        is_nominal = task.encoded.traj_unit is not None  # a camera's terms seldom repeat
        sharing = declared_count(task.index.encoding, ("repetition",)) if is_nominal else 1
        options = replace(self._options, series=series, series_sharing=sharing, noise_variance=task.noise_variance)
        is_fixed = isinstance(options.iterations, int)
        if is_fixed and options.regularizer == "none" and not self._with_noise:
            return start(task, options)
        if key in self._choices and (first := self._choices[key].result()).iterations:
            return start(
                task, replace(options, series_count=0 if is_fixed else first.iterations, series_penalty=first.penalty)
            )
        if self._with_noise and task.noise_variance is None:
            raise InputError(
                "output_noise=true needs the level of the noise, but neither the scan nor its prescan has usable noise "
                "scans that state their dwell time. Convert the raw data with their noise scans, or set "
                "output_noise=false.",
                setting="output_noise",
            )
        search = self._search(task, replace(options, noise_maps=self._with_noise), start)
        found = self._choices[key] = Future()
        search.add_done_callback(lambda done: found.set_result(_choices_of(done)))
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


def _choices_of(search: Future[Solved | Failure]) -> _Choices:
    if search.cancelled() or search.exception() or not isinstance(result := search.result(), Solved):
        return _Choices()
    return _Choices(result.reconstruction.iterations, result.reconstruction.penalty)
