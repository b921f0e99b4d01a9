"""Solve several images at once, and give them back in order."""

import contextvars
import logging
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing

import numpy as np

from gadgets.mrd.header import Header
from gadgets.settings import Settings
from gadgets.stages.failure import Failure, each_image
from gadgets.stages.overlap import ahead
from gadgets.stages.site import Observer
from gadgets.stages.solvers import LocalSolvers, Solver, Solvers
from gadgets.stages.task import Solved, Task
from nfsense_core.solve.sense import Reconstruction

log = logging.getLogger(__name__)


def solve_images(
    tasks: Iterable[Task | Failure],
    header: Header,
    settings: Settings,
    observer: Observer,
    solvers: Solvers | None = None,
) -> Iterator[Solved | Failure]:
    abandoned = threading.Event()

    def solved(task: Task) -> Solved:
        def watch(iteration: int | None) -> str | None:
            if iteration is not None:
                observer.iterated(task, iteration)
            return "abandoned" if abandoned.is_set() else None

        start = time.perf_counter()
        if task.maps.sensitivities.any():
            reconstruction = solver.solve(task.shots(), task.maps, settings.solver_options, watch)
        else:
            log.warning("%s: the maps show no object here, so the image is empty.", task.frame)
            reconstruction = Reconstruction(np.zeros(task.maps.grid.shape, np.complex64), 0, "empty", (1.0,), "none")
        return Solved(task, reconstruction, time.perf_counter() - start)

    def submit(task: Task | Failure) -> Future[Solved | Failure]:
        return pool.submit(contextvars.copy_context().run, next, each_image(solved, [task]))

    with (solvers or LocalSolvers()).for_scan(header, settings) as solver:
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

    def admitted() -> Iterator[Future[Solved | Failure]]:
        while room.acquire() and not closed.is_set() and (future := next(futures, None)):
            yield future
            del future

    try:
        with closing(ahead(admitted(), window=solver.most_at_once + 1)) as started:
            for future in started:
                yield future.result()
                growth = max(0, solver.at_once + 1 - window)
                window += growth
                room.release(1 + growth)
    finally:
        closed.set()
        room.release()
