"""The workers that can take a scan's images, and which of them gets the next."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from distributed import Future

from gadgets.cluster.scheduler import Scheduler, release_fault
from gadgets.cluster.versions import release
from gadgets.cluster.worker import Capacity, capacity
from nfsense_core import Maps
from nfsense_core.errors import InputError, one_line
from nfsense_core.resources import Resources

log = logging.getLogger(__name__)

POLL_S = 0.5
WAIT_FOR_WORKERS_S = 60.0
STUCK_S = 5.0  # paused with nothing to do, after which a worker's images go to others
WAIT_FOR_MEMORY_S = 20.0

Share = Callable[
    [Capacity, int], tuple[int, Resources]
]  # of a worker among so many: images at once, and what each takes


@dataclass(eq=False)
class Member:
    address: str
    at_once: int
    resources: Resources  # of each image
    images: int = 0  # under way
    is_paused: bool = False
    # An entry goes when the chain lets go of the maps, and with it the worker's copy.
    maps: WeakKeyDictionary[Maps, Future] = field(default_factory=WeakKeyDictionary)
    sending_maps: threading.Lock = field(default_factory=threading.Lock)


def survey(scheduler: Scheduler, workers: list[str], engine: str) -> tuple[dict[str, Capacity], dict[str, str]]:
    """The offers of the workers that are fit, and what is wrong with the others."""
    faults = {
        name: fault for name, theirs in scheduler.ask(workers, release).items() if (fault := release_fault(theirs))
    }
    capacities = {}
    for name, answer in scheduler.ask([name for name in workers if name not in faults], capacity).items():
        if isinstance(answer, Exception):
            faults[name] = f"does not answer ({one_line(answer)}). Check its log."
        elif engine == "cuda" and answer.no_cuda:
            faults[name] = f"has no GPU to use. {answer.no_cuda}"
        else:
            capacities[name] = answer
    return capacities, faults


def no_fit_worker(faults: dict[str, str]) -> InputError:
    name, fault = next(iter(faults.items()))
    return InputError(f"No Dask worker can be used. The one at {name} {fault}")


class WorkerPool:
    """Follows workers as they come and go. Any thread may call it."""

    def __init__(self, scheduler: Scheduler, engine: str, share: Share) -> None:
        self._scheduler, self._engine, self._share = scheduler, engine, share
        self._members: dict[str, Member] = {}
        self._faults: dict[str, str] = {}
        self._stuck_since: dict[str, float] = {}
        self._waiting: set[int] = set()
        self._polled = self._manned = time.monotonic()
        self._polling, self._choosing = threading.Lock(), threading.Condition()
        self.refresh()
        if not self._members:
            log.info("Waiting for a worker to join %s.", scheduler.address)

    @property
    def known(self) -> list[Member]:
        return list(self._members.values())

    def members(self) -> list[Member]:
        if time.monotonic() - self._polled > POLL_S and not self._polling.locked():
            self.refresh()
        return self.known

    def refresh(self) -> None:
        with self._polling:
            states, now = self._scheduler.workers(), time.monotonic()
            stuck = [name for name, state in states.items() if state == "stuck"]
            self._stuck_since = {name: self._stuck_since.get(name, now) for name in stuck}
            present = [name for name in states if not self.is_stuck(name)]
            members = {name: member for name, member in self._members.items() if name in present}
            self._faults = {name: fault for name, fault in self._faults.items() if name in present}
            if new := [name for name in present if name not in members and name not in self._faults]:
                members |= self._enrolled(new, len(members))
            for name, member in members.items():
                member.is_paused = states[name] != "running"
            self._members, self._polled = members, time.monotonic()
            if members:
                self._manned = self._polled

    def is_stuck(self, address: str) -> bool:
        """Dask pauses a worker that is short of memory. It then starts no task, and raises nothing."""
        return time.monotonic() - self._stuck_since.get(address, math.inf) > STUCK_S

    @contextmanager
    def member_for(self, maps: Maps, number: int) -> Iterator[Member | None]:
        """The least busy, and among equals one that has these maps. Images are served by `number`, lowest first.

        None if no worker had room within a moment, but it is worth asking again.
        """
        if not self.members():
            self._require_hope()
        with self._choosing:
            self._waiting.add(number)
            free = self._choosing.wait_for(lambda: self._with_room() if number == min(self._waiting) else [], POLL_S)
            self._waiting.remove(number)
            member = min(
                free, key=lambda one: (one.images // one.at_once, maps not in one.maps, one.images), default=None
            )
            if member:
                self._count(member, +1)
        try:
            yield member
        finally:
            if member:
                self._count(member, -1)

    def _with_room(self) -> list[Member]:
        """A worker's next images travel while it solves."""
        return [member for member in self.known if member.images < 2 * member.at_once and not member.is_paused]

    def _count(self, member: Member, change: int) -> None:
        with self._choosing:
            member.images += change
            self._choosing.notify_all()

    def _enrolled(self, new: list[str], others: int) -> dict[str, Member]:
        capacities, faults = survey(self._scheduler, new, self._engine)
        present = self._scheduler.workers()
        for name in faults.keys() & present:  # one that has just died is not at fault
            self._faults[name] = faults[name]
            if capacities or others:
                log.warning("The Dask worker at %s is left out. It %s", name, faults[name])
        return {name: Member(name, *self._share(one, others + len(capacities))) for name, one in capacities.items()}

    def _require_hope(self) -> None:
        if stuck := next(iter(self._stuck_since), None):
            if self._polled - self._manned > WAIT_FOR_MEMORY_S:
                raise InputError(
                    f"No Dask worker takes images: the one at {stuck} has paused for lack of memory. "
                    "Start it with a higher --memory-limit."
                )
        elif self._faults:
            raise no_fit_worker(self._faults)
        if self._polled - self._manned > WAIT_FOR_WORKERS_S:
            address = self._scheduler.address
            raise InputError(
                f"The Dask scheduler at {address} has had no worker for {WAIT_FOR_WORKERS_S:g} s. "
                f"Start one with `dask worker {address}`."
            )
