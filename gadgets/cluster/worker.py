"""What runs on a Dask worker."""

from dataclasses import dataclass, replace
from functools import cache

from distributed import Worker, get_worker

from gadgets.stages.solve.thread_limiter import ThreadLimiter
from gadgets.warning_log import hearing
from nfsense_core import InputError, Maps
from nfsense_core.encoding import cuda
from nfsense_core.resources import Resources
from nfsense_core.sense import Iterate, Reconstruction, solve
from nfsense_core.solve.model import Shots, SolverOptions


@dataclass(frozen=True)
class Capacity:
    """What a worker has to give."""

    resources: Resources
    gpus: int
    no_cuda: str | None  # why engine=cuda cannot run there


def capacity(dask_worker: Worker) -> Capacity:
    threads, limit = dask_worker.state.nthreads, dask_worker.memory_manager.memory_limit
    resources = Resources(threads, limit // 2) if limit else Resources.of(threads)
    try:
        cuda.require()
    except InputError as error:
        return Capacity(resources, 0, str(error))
    return Capacity(resources, cuda.device_count(), None)


def solve_image(
    shots: Shots, maps: Maps, options: SolverOptions, resources: Resources
) -> tuple[Reconstruction, tuple[str, ...]]:
    """With the warnings of the solve."""
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def watch(_: Iterate) -> str | None:
        return "abandoned" if task.state == "cancelled" else None  # Dask cannot interrupt a task

    options = replace(options, keep_bytes=resources.memory_bytes // 2)  # of this machine, and not of the node
    with _limiter(worker.state.nthreads).taken(resources.threads), hearing() as heard:
        return solve(shots, maps, options, resources, watch), heard.texts


@cache
def _limiter(threads: int) -> ThreadLimiter:
    """Dask counts a task as one thread, but an image may take several."""
    return ThreadLimiter(Resources.of(threads))
