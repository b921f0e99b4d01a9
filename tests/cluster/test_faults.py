"""Workers and schedulers that die, differ, come late or are not there."""

import logging
import os
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from gadgets.cluster import cluster_at, scheduler, solver, workers
from gadgets.stages.model.index import Failure
from nfsense_core import InputError
from tests.cluster.support import dask_cluster, results_on, wait_until
from tests.support import difference, settings_of

SAME = 1e-5


@pytest.fixture(scope="module")
def empty_cluster():
    with dask_cluster(forks=True) as cluster:
        yield cluster


@pytest.fixture
def cluster(empty_cluster):
    """Workers last for one test."""
    yield empty_cluster
    empty_cluster.remove_workers()


def on_workers(cluster, workers, code):
    cluster.client.run(lambda: exec(code, {}), workers=list(workers))


DIE_IN_THE_SECOND_IMAGE = """
import os, signal
from gadgets.cluster import worker
solve, calls = worker.solve, []
def dying(*arguments):
    calls.append(1)
    return os.kill(os.getpid(), signal.SIGKILL) if len(calls) == 2 else solve(*arguments)
worker.solve = dying
"""


def test_a_worker_killed_in_mid_solve_loses_no_image(cluster, series, caplog):
    doomed, process = next(iter(cluster.add_workers(2).items()))
    on_workers(cluster, [doomed], DIE_IN_THE_SECOND_IMAGE)
    assert difference(list(results_on(cluster.address, series)), series.local) < SAME
    assert process.wait() == -9
    assert f"worker at {doomed} was lost" in caplog.text


def test_a_scan_waits_for_its_first_worker_and_for_one_that_replaces_the_last(cluster, series, caplog):
    caplog.set_level(logging.INFO, "gadgets")
    results = results_on(cluster.address, series)
    with ThreadPoolExecutor(1) as thread:
        first = thread.submit(next, results)
        wait_until(lambda: "Waiting for a worker" in caplog.text)
        cluster.add_workers(1)
        images = [first.result()]
        cluster.remove_workers()
        rest = thread.submit(list, results)
        cluster.add_workers(1, threads=2)
        assert difference(images + rest.result(), series.local) < SAME


def test_an_image_that_keeps_killing_workers_fails_alone(cluster, series, monkeypatch):
    monkeypatch.setattr(solver, "_ATTEMPTS", 1)
    doomed, _ = cluster.add_workers(2)
    on_workers(cluster, [doomed], DIE_IN_THE_SECOND_IMAGE)
    results = list(results_on(cluster.address, series))
    failures = [result for result in results if isinstance(result, Failure)]
    assert len(results) == 12
    assert 1 <= len(failures) <= 4
    assert "memory limit" in failures[0].reason


WARN_IN_THE_SECOND_IMAGE = """
import logging
from gadgets.cluster import worker
solve, calls = worker.solve, []
def warning(*arguments):
    calls.append(1)
    if len(calls) == 2:
        logging.getLogger("nfsense_core.solve").warning("The GPU is full.")
    return solve(*arguments)
worker.solve = warning
"""


def test_a_workers_warning_comes_back_with_its_image(cluster, series, caplog):
    on_workers(cluster, cluster.add_workers(1), WARN_IN_THE_SECOND_IMAGE)
    carried = [image.meta.get("nfsense_warnings") for image in results_on(cluster.address, series)]
    assert (list(filter(None, carried)), caplog.messages) == ([["The GPU is full."]], ["The GPU is full."])


PAUSE_IN_THE_FIRST_IMAGE = """
from distributed import get_worker
from gadgets.cluster import worker
solve = worker.solve
def filling(*arguments):
    get_worker().memory_manager.memory_pause_fraction = 1e-9
    while get_worker().status.name != "paused":
        __import__("time").sleep(0.02)
    return solve(*arguments)
worker.solve = filling
"""


def test_a_worker_that_pauses_for_memory_holds_up_nothing(cluster, series, monkeypatch):
    monkeypatch.setattr(workers, "STUCK_S", 0.2)
    monkeypatch.setattr(workers, "WAIT_FOR_MEMORY_S", 0.2)
    paused, other = cluster.add_workers(2)
    on_workers(cluster, [paused], PAUSE_IN_THE_FIRST_IMAGE)
    assert difference(list(results_on(cluster.address, series)), series.local) < SAME
    cluster.remove_workers(other)
    with pytest.raises(InputError, match=f"{paused} has paused for lack of memory.*--memory-limit"):
        list(results_on(cluster.address, series))


def test_a_scheduler_with_no_worker_says_how_to_start_one(cluster, series, monkeypatch):
    monkeypatch.setattr(workers, "WAIT_FOR_WORKERS_S", 0.1)
    with pytest.raises(InputError, match=f"no worker.*`dask worker {cluster.address}`"):
        list(results_on(cluster.address, series))


def test_workers_of_another_release_are_left_out_and_named(cluster, series, caplog):
    other, lacking = cluster.add_workers(2)
    on_workers(cluster, [other], "from gadgets.cluster import versions; versions.version = lambda _: '0.0.1'")
    assert difference(list(results_on(cluster.address, series)), series.local) < SAME
    assert f"{other} is left out. It runs nfsense 0.0.1" in caplog.text
    assert cluster.client.run(lambda dask_worker: dask_worker.state.executed_count)[other] == 0

    on_workers(cluster, [lacking], "import sys; sys.modules['gadgets.cluster.versions'] = None")
    cluster.remove_workers(other)
    with pytest.raises(InputError, match=f"{lacking} cannot load nfsense.*this machine runs nfsense.*Install the same"):
        cluster_at(cluster.address).require(settings_of())


def test_a_scheduler_of_another_release_is_refused(cluster, monkeypatch):
    monkeypatch.setattr(scheduler, "release_fault", lambda theirs, fault=scheduler.release_fault: fault(theirs + "b1"))
    with pytest.raises(InputError, match=r"scheduler at .* runs nfsense .*b1, and this machine runs"):
        cluster_at(cluster.address).require(settings_of())


def test_a_scheduler_killed_in_mid_scan_ends_it_with_a_message(series, monkeypatch):
    with dask_cluster(forks=True) as cluster:
        cluster.add_workers(1)
        results = results_on(cluster.address, series)
        next(results)
        cluster.client.close()
        cluster.scheduler.kill()
        with pytest.raises(InputError, match=f"scheduler at {cluster.address} is gone"):
            list(results)


@pytest.fixture(params=["refusing", "silent"])
def dead_end(request, monkeypatch):
    """The address of a port of our own where no scheduler answers."""
    monkeypatch.setattr(scheduler, "CONNECT_S", 0.3)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if request.param == "silent":
            port.listen()
        yield f"127.0.0.1:{port.getsockname()[1]}"


@pytest.mark.parametrize("command", [("recon", "absent.h5", "-o", os.devnull), ("serve", "--port", "0")])
def test_an_unreachable_scheduler_is_the_first_and_only_message(dead_end, command, nfsense):
    threads = threading.active_count()
    result = nfsense(*command, "--scheduler", dead_end)
    assert result.status == 1
    assert result.err.startswith(f"Error: No Dask scheduler answers at {dead_end}")
    assert result.err.count("\n") == 1
    assert threading.active_count() <= threads


@pytest.mark.parametrize("address", ["", "127.0.0.1:port", "nonsense://127.0.0.1:0"])
def test_a_malformed_address_gets_a_message(address):
    with pytest.raises(InputError, match="No Dask scheduler answers"):
        cluster_at(address).require(settings_of())


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"nfsense\[cluster\]"):
        cluster_at("")
