"""A connection to a Dask scheduler, whose failures become messages."""

import asyncio
import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Literal

from distributed import Client
from distributed.versions import VersionMismatchWarning

from gadgets.cluster.versions import release
from nfsense_core.errors import InputError, one_line

CONNECT_S = 5.0
ANSWER_S = 120.0  # for a busy scheduler, or a worker that is still loading its libraries

SAME_RELEASE = "Install the same on the scheduler and on every worker, and restart them."

# What Dask would print here comes as one message instead.
logging.getLogger("distributed").setLevel(logging.CRITICAL)
warnings.filterwarnings("ignore", category=VersionMismatchWarning)


WorkerState = Literal["running", "paused", "stuck"]  # paused for memory, with or without a task that may free some


def worker_states(dask_scheduler: Any) -> dict[str, WorkerState]:
    """Runs on the scheduler."""
    return {
        name: "running" if worker.status.name != "paused" else "paused" if worker.executing else "stuck"
        for name, worker in dask_scheduler.workers.items()
    }


async def _awaited(ask: Callable[[], Any]) -> Any:
    """On its own loop the client gives an awaitable, which can have a time limit."""
    return await ask()


class Scheduler:
    def __init__(self, address: str, client: Client) -> None:
        self.address, self.client = address, client

    def workers(self) -> dict[str, WorkerState]:
        with suppress(Exception):
            if self.client.status == "running":
                ask = partial(self.client.run_on_scheduler, worker_states)
                return self.client.sync(_awaited, ask, callback_timeout=ANSWER_S)
        raise InputError(f"The Dask scheduler at {self.address} is gone. Restart it and its workers, and try again.")

    def ask(self, workers: list[str], question: Callable[..., Any]) -> dict[str, Any]:
        """Each worker's answer, or the exception in its place."""
        try:
            return self.client.run(question, workers=workers, on_error="return")
        except Exception as error:
            return dict.fromkeys(workers, error)

    def require_same_release(self) -> None:
        """The scheduler unpacks each task, so it needs nfsense too."""
        try:
            theirs = self.client.run_on_scheduler(release)
        except Exception as error:
            theirs = error
        if fault := release_fault(theirs):
            raise InputError(f"The Dask scheduler at {self.address} {fault}")


def release_fault(theirs: str | Exception) -> str | None:
    if theirs == release():
        return None
    found = f"cannot load nfsense ({one_line(theirs)})" if isinstance(theirs, Exception) else f"runs {theirs}"
    return f"{found}, and this machine runs {release()}. {SAME_RELEASE}"


@contextmanager
def connected(address: str) -> Iterator[Scheduler]:
    """At the end, however it comes, the cluster drops all that it was sent over this connection."""
    # A plain Client would wait for ever for a port that stays silent, and leave its thread behind when it fails.
    with _event_loop() as loop:
        client = asyncio.run_coroutine_threadsafe(_opened(address), loop).result()
        try:
            scheduler = Scheduler(address, client)
            scheduler.require_same_release()
            yield scheduler
        finally:
            asyncio.run_coroutine_threadsafe(_close(client), loop).result()


@contextmanager
def _event_loop() -> Iterator[asyncio.AbstractEventLoop]:
    loop, done = asyncio.new_event_loop(), asyncio.Event()

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(done.wait())

    thread = threading.Thread(target=run, name="nfsense-dask", daemon=True)
    thread.start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(done.set)
        thread.join()


async def _opened(address: str) -> Client:
    """Other threads may use it as a blocking client."""
    client = None
    try:
        client = Client(address, timeout=CONNECT_S, asynchronous=True, set_as_default=False, name="nfsense")
        return await asyncio.wait_for(client, CONNECT_S + 1)
    except Exception as error:  # a bad address, a certificate or a service of another kind may raise anything
        cause = "it stays silent" if isinstance(error, TimeoutError) else one_line(error.__cause__ or error)
    if client is not None:
        await _close(client)
    raise InputError(
        f"No Dask scheduler answers at {address} ({cause}). Start one with `dask scheduler`, and give the address "
        "that it prints. A tls:// address needs Dask's TLS configuration."
    )


async def _close(client: Client) -> None:
    with suppress(OSError):  # the scheduler is gone
        await client.close()
