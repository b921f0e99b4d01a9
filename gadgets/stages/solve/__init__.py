"""Solve several images at once, and give them back in order."""

import contextvars
import logging
import queue
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import numpy as np

from gadgets.mrd.header import Header
from gadgets.settings import Settings
from gadgets.stages.model import Failure, Observer, Solved, Task, each_image
from gadgets.stages.model.solvers import Solver, Solvers
from gadgets.stages.solve.series import SeriesCounts
from gadgets.warning_log import hearing
from nfsense_core.sense import Reconstruction
from nfsense_core.solve.model import SolverOptions

log = logging.getLogger(__name__)


def solve_images(
    tasks: Iterable[Task | Failure],
    header: Header,
    settings: Settings,
    observer: Observer,
    solvers: Solvers,
) -> Iterator[Solved | Failure]:
    abandoned, counts = threading.Event(), SeriesCounts(settings)

    def solved(task: Task, options: SolverOptions) -> Solved:
        with hearing() as heard:
            return solution(task, options).warned(heard.texts)

    def solution(task: Task, options: SolverOptions) -> Solved:
        def watch(iteration: int | None) -> str | None:
            if iteration is not None:
                observer.iterated(task, iteration)
            return "abandoned" if abandoned.is_set() else None

        if not task.maps.sensitivities.any():
            return _empty(task, options)
        with observer.computing(solver.local_threads) if solver.local_threads else nullcontext():
            began = time.perf_counter()
            return Solved(task, solver.solve(task.shots(), task.maps, options, watch), time.perf_counter() - began)

    def start(task: Task, options: SolverOptions) -> Future[Solved | Failure]:
        return pool.submit(contextvars.copy_context().run, next, each_image(partial(solved, options=options), [task]))

    def submit(task: Task | Failure) -> Future[Solved | Failure]:
        return pool.submit(lambda: task) if isinstance(task, Failure) else counts.submit(task, start)

    with solvers.for_scan(header, settings) as solver:
        pool = ThreadPoolExecutor(solver.most_at_once, "nfsense-solve")
        try:
            yield from _in_order(map(submit, tasks), solver)
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)


def _in_order(futures: Iterator[Future[Solved | Failure]], solver: Solver) -> Iterator[Solved | Failure]:
    """Keeps one image more under way than the solver takes, which grows as workers join a cluster."""
    window = solver.at_once + 1
    room, closed = threading.Semaphore(window), threading.Event()
    started: queue.SimpleQueue[Future[Solved | Failure] | BaseException | None] = queue.SimpleQueue()

    def feed() -> None:
        try:
            while room.acquire() and not closed.is_set():
                started.put(next(futures))
        except StopIteration:
            started.put(None)
        except BaseException as error:  # raised below, in its place in the order
            started.put(error)

    # The earlier stages run ahead in this thread. A daemon, since it may be waiting for a sender when the scan ends.
    threading.Thread(target=contextvars.copy_context().run, args=(feed,), name="nfsense-ahead", daemon=True).start()
    try:
        while (entry := started.get()) is not None:
            if isinstance(entry, BaseException):
                raise entry
            yield entry.result()
            del entry
            growth = max(0, solver.at_once + 1 - window)
            window += growth
            room.release(1 + growth)
    finally:
        closed.set()
        room.release()


def _empty(task: Task, options: SolverOptions) -> Solved:
    log.warning("%s: the maps show no object here, so the image is empty.", task.index)
    image = np.zeros(task.maps.grid.shape, np.complex64)
    noise = image.real if options.noise_maps else None
    return Solved(task, Reconstruction(image, 0, "empty", (1.0,), "none", noise, noise), 0.0)
