"""Each image as a task on a Dask worker.

The worker is chosen here and not by Dask, whose scheduler would copy maps on demand, drop the copies as soon as they
are idle, and give tasks to workers that nobody has checked.
"""

import itertools
import logging
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from math import ceil

from distributed import Future, KilledWorker

from gadgets.cluster.scheduler import Scheduler, connected
from gadgets.cluster.worker import Capacity, solve_image
from gadgets.cluster.workers import POLL_S, Member, WorkerPool, no_fit_worker, survey
from gadgets.mrd.header import Header
from gadgets.settings import Settings
from gadgets.stages.model.index import ImageError, expected_images
from gadgets.stages.model.solvers import Solver, Watch, has_volumes, may_use_gpu, share
from nfsense_core import Maps
from nfsense_core.errors import InputError, one_line
from nfsense_core.resources import Resources
from nfsense_core.sense import Reconstruction
from nfsense_core.solve.model import Shots, SolverOptions

log = logging.getLogger(__name__)

_MOST_AT_ONCE = 256
_ATTEMPTS = 4  # an image that outlives so many workers is probably what kills them


class Cluster:
    """Connects anew for each scan, so a server outlives a restart of the cluster."""

    def __init__(self, address: str) -> None:
        self._address = address

    def require(self, settings: Settings) -> None:
        with connected(self._address) as scheduler:
            capacities, faults = survey(scheduler, list(scheduler.workers()), settings.engine)
        if faults and not capacities:
            raise no_fit_worker(faults)

    @contextmanager
    def for_scan(self, header: Header, settings: Settings) -> Iterator[Solver]:
        def share_of(capacity: Capacity, workers: int) -> tuple[int, Resources]:
            gpus = min(capacity.gpus, capacity.resources.threads) if may_use_gpu(settings) else 0
            return share(capacity.resources, ceil(expected_images(header) / workers), has_volumes(header), gpus)

        with connected(self._address) as scheduler:
            yield _ClusterSolver(scheduler, WorkerPool(scheduler, settings.engine, share_of))


class _Lost(Exception):
    """The worker, or what it was sent, is gone."""


class _ClusterSolver:
    local_threads = 0
    most_at_once = _MOST_AT_ONCE

    def __init__(self, scheduler: Scheduler, worker_pool: WorkerPool) -> None:
        self._client, self._worker_pool = scheduler.client, worker_pool
        self._numbers = itertools.count()

    @property
    def at_once(self) -> int:
        """More than the workers hold, so that a quick one has work while a slow one keeps the oldest image."""
        return min(_MOST_AT_ONCE, max(1, 3 * sum(member.at_once for member in self._worker_pool.known)))

    def solve(self, shots: Shots, maps: Maps, options: SolverOptions, watch: Watch) -> Reconstruction:
        losses, number = 0, next(self._numbers)
        while losses < _ATTEMPTS:
            _give_up_if_told(watch)
            with self._worker_pool.member_for(maps, number) as member:
                if member is None:
                    continue
                try:
                    return self._result(self._submit(member, number, shots, maps, options), member, watch)
                except TimeoutError:  # it has just paused, and takes no data
                    continue
                except _Lost as loss:
                    losses += 1
                    time.sleep(POLL_S)  # for the scheduler to notice
                    self._worker_pool.refresh()
                    log.warning("The Dask worker at %s was lost (%s). Its image is sent again.", member.address, loss)
        raise ImageError(f"{losses} Dask workers were lost while they had it. Check their logs and their memory limit.")

    def _submit(self, member: Member, number: int, shots: Shots, maps: Maps, options: SolverOptions) -> Future:
        try:
            with member.sending_maps:
                if maps not in member.maps or member.maps[maps].status != "finished":
                    (member.maps[maps],) = self._send(member, maps)
            sent_shots, sent_options = self._send(member, shots, options)
            inputs = sent_shots, member.maps[maps], sent_options, member.resources
            return self._client.submit(solve_image, *inputs, workers=[member.address], priority=-number, pure=False)
        except TimeoutError:
            raise
        except Exception as error:  # Dask has no one name for a peer that went away
            raise _Lost(one_line(error)) from None

    def _send(self, member: Member, *values: object) -> list[Future]:
        return self._client.scatter(list(values), workers=[member.address], hash=False)

    def _result(self, future: Future, member: Member, watch: Watch) -> Reconstruction:
        while not future.done():
            _give_up_if_told(watch)
            if member not in self._worker_pool.members():
                raise _Lost(
                    "it paused for lack of memory"
                    if self._worker_pool.is_stuck(member.address)
                    else "it left the cluster"
                )
            with suppress(TimeoutError):
                future.exception(timeout=POLL_S)
        try:
            reconstruction, warnings = future.result()
        except InputError:
            raise
        except MemoryError:
            raise ImageError(f"The Dask worker at {member.address} ran out of memory. Give it more.") from None
        except (CancelledError, KilledWorker, OSError) as error:
            raise _Lost(one_line(error)) from None
        for warning in warnings:
            log.warning("%s", warning)
        return reconstruction


def _give_up_if_told(watch: Watch) -> None:
    if reason := watch(None):
        raise ImageError(reason)
