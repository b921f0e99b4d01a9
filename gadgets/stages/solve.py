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
from gadgets.stages.frame import expected_images
from gadgets.stages.overlap import ahead
from gadgets.stages.site import Observer
from gadgets.stages.task import Solved, Task
from nfsense_core.resources import Resources
from nfsense_core.solve.sense import Iterate, Reconstruction, solve

log = logging.getLogger(__name__)

_MOST_AT_ONCE = 8  # beyond it, further threads go into each image, which keeps the first one early
_ROUNDS = 4  # with fewer images for each worker, some would idle for a noticeable part of the scan


def solve_images(
    tasks: Iterable[Task | Failure], header: Header, settings: Settings, observer: Observer
) -> Iterator[Solved | Failure]:
    workers, resources = _share(header, settings.resources)
    abandoned = threading.Event()

    def solved(task: Task) -> Solved:
        def watch(iterate: Iterate) -> str | None:
            observer.iterated(task, iterate.iteration)
            return "abandoned" if abandoned.is_set() else None

        start = time.perf_counter()
        if task.maps.sensitivities.any():
            reconstruction = solve(task.shots(), task.maps, settings.solver_options, resources, watch)
        else:
            log.warning("%s: the maps show no object here, so the image is empty.", task.frame)
            reconstruction = Reconstruction(np.zeros(task.maps.grid.shape, np.complex64), 0, "empty", (1.0,), "none")
        return Solved(task, reconstruction, time.perf_counter() - start)

    def submit(task: Task | Failure) -> Future[Solved | Failure]:
        return pool.submit(contextvars.copy_context().run, next, each_image(solved, [task]))

    pool = ThreadPoolExecutor(workers, "nfsense-solve")
    try:
        with closing(ahead(map(submit, tasks), window=workers + 1)) as futures:
            for future in futures:
                yield future.result()
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def _share(header: Header, resources: Resources) -> tuple[int, Resources]:
    """How many images to solve at once, and what each may take.

    Planning and CG's vector work use one core, so images side by side scale better than threads inside one.
    """
    volumes = any(encoding.recon.matrix[2] > 1 for encoding in header.encodings if encoding.trajectory != "cartesian")
    images = expected_images(header)
    fitting = [
        count
        for count in range(1, _MOST_AT_ONCE + 1)
        if resources.threads % count == 0 and (images % count == 0 or images >= _ROUNDS * count)
    ]
    workers = 1 if volumes else max(fitting)
    return workers, Resources(resources.threads // workers, resources.memory_bytes // workers)
