"""`delay_us=auto`: hold the first images back until one of them has shown the delay, and give it to all."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

from gadgets.settings import Settings
from gadgets.stages.model import Failure, ImageIndex, Observer, Task
from nfsense_core.diagnosis.delay import DelaySurvey, Progress, survey_delays
from nfsense_core.resources import Resources

log = logging.getLogger(__name__)

_AMPLE_CONTRAST = 4.0  # with less, as in a slice that only grazes the subject, the next ones get their turn
_MOST_SURVEYS = 3
_MOST_HELD = 64
_LEAST_COVERED = 0.5


def with_delay(tasks: Iterable[Task | Failure], settings: Settings, observer: Observer) -> Iterator[Task | Failure]:
    rest = iter(tasks)
    if settings.delay_us is not None:
        yield from rest
        return
    while isinstance(task := next(rest, None), Failure):  # these need no delay, and must not use up the wait
        yield task
    if task is None:
        return
    held: deque[Task | Failure] = deque()
    log.info("Searching for the delay.")
    surveys = _surveys(_holding(chain([task], rest), held, settings.resources.memory_bytes), settings, observer)
    delay_s = _decide(surveys, settings)
    del surveys
    while task := held.popleft() if held else next(rest, None):
        yield task if isinstance(task, Failure) else replace(task, delay_s=delay_s)


def _holding(tasks: Iterator[Task | Failure], held: deque[Task | Failure], room_bytes: int) -> Iterator[Task]:
    for task in tasks:
        held.append(task)
        if isinstance(task, Task):
            yield task
            room_bytes -= task.nbytes
        if room_bytes < 0 or len(held) >= _MOST_HELD:
            return


def _surveys(tasks: Iterator[Task], settings: Settings, observer: Observer) -> dict[ImageIndex, DelaySurvey]:
    surveys: dict[ImageIndex, DelaySurvey] = {}
    for task in tasks:
        if any(index.series_key == task.index.series_key for index in surveys):
            break  # a repetition shows nothing new
        if survey := survey_task(task, settings.delay_range_s, settings.resources, observer.searching):
            surveys[task.index] = survey
            if survey.contrast >= _AMPLE_CONTRAST or len(surveys) == _MOST_SURVEYS:
                break
    return surveys


def survey_task(
    task: Task, bounds_s: tuple[float, float], resources: Resources, progress: Progress
) -> DelaySurvey | None:
    """None where there is nothing to judge by."""
    rows = task.rows_covered(bounds_s)
    if not task.has_signal() or min(kept.mean() for kept in rows) < _LEAST_COVERED:
        return None
    return survey_delays(task.with_rows(rows).encoded.sampled, task.maps, bounds_s, resources, progress)


def _decide(surveys: dict[ImageIndex, DelaySurvey], settings: Settings) -> float:
    low, high = settings.delay_range_s
    searched = f"{low * 1e6:+g} to {high * 1e6:+g} µs"
    index = max(surveys, key=lambda index: surveys[index].contrast, default=None)
    if index is None or not surveys[index].decides:
        log.warning(
            "The data cannot decide the delay: %s. Taking 0 µs. Run `nfsense check`, or set delay_us to a number.",
            f"none from {searched} stands out" if surveys else "the first images have too little signal or terms",
        )
        return 0.0
    # Rounded as it is logged, so that the number gives the same images again.
    delay_us = round(surveys[index].refined_s(settings.resources) * 1e6, 2) + 0.0
    log.info("The delay is %+.2f µs, as estimated from %s.", delay_us, index)
    if surveys[index].is_at_edge(delay_us * 1e-6):
        log.warning(
            "That delay is at the edge of the range searched, %s, so the true one may lie beyond it. "
            "`nfsense check` searches further.",
            searched,
        )
    return delay_us * 1e-6
