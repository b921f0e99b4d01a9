"""Real Dask clusters on loopback, started as the docs say, with no dashboard."""

import json
import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from distributed import Client

from gadgets.cluster import cluster_at
from gadgets.mrd.header import parse_header
from gadgets.stages.chain import run_chain
from gadgets.stages.model.context import Context
from tests.support import settings_of

ROOT = Path(__file__).resolve().parents[2]
PATIENCE_S = 150
_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


def _run_dask(arguments):
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    sys.argv[1:] = arguments
    runpy.run_module("dask", run_name="__main__")


class _Forked:
    """`dask` in a process that has its libraries loaded already, since loading takes longer than most tests."""

    def __init__(self, arguments):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__, "dask.cli", "distributed.cli.dask_worker", "gadgets.cluster.worker"])
        self._process = context.Process(target=_run_dask, args=(arguments,))
        self._process.start()
        self.pid, self.kill = self._process.pid, self._process.kill

    def wait(self):
        self._process.join()
        return self._process.exitcode


class DaskCluster:
    def __init__(self, stack, protocol, environment, forks):
        self._stack, self._protocol, self._forks, self._workers = stack, protocol, forks, {}
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)} | environment
        file = self._folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", file)
        wait_until(lambda: file.is_file() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        self.client = stack.enter_context(Client(self.address, set_as_default=False, timeout=PATIENCE_S))

    def add_workers(self, count, threads=1):
        """Their processes, by address."""
        before = set(self.client.nthreads())
        arguments = self.address, "--no-nanny", "--nthreads", threads, "--local-directory", self._folder
        processes = {process.pid: process for process in [self._start("worker", *arguments) for _ in range(count)]}
        wait_until(lambda: len(set(self.client.nthreads()) - before) == count)
        added = {name: processes[pid] for name, pid in self.client.run(os.getpid).items() if pid in processes}
        self._workers |= added
        return added

    def remove_workers(self, *names):
        """Kill those named, or all."""
        names = names or tuple(self._workers)
        for name in names:
            self._workers.pop(name).kill()
        wait_until(lambda: not set(names) & set(self.client.nthreads()))

    def held(self):
        """The keys of all that the workers hold."""
        return [key for keys in self.client.run(lambda dask_worker: list(dask_worker.data)).values() for key in keys]

    def _start(self, role, *arguments):
        words = [role, *_LOOPBACK, "--protocol", self._protocol, *map(str, arguments)]
        if self._forks:
            process = _Forked(words)
        else:
            command = [sys.executable, "-m", "dask", *words]
            process = subprocess.Popen(command, env=self._environment, stderr=subprocess.DEVNULL)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process


@contextmanager
def dask_cluster(protocol="tcp", *, forks=False, **environment):
    """With `forks` its processes start sooner, but do not get the `environment`."""
    with ExitStack() as stack:
        yield DaskCluster(stack, protocol, environment, forks)


def results_on(address, series, messages=None, **settings):
    """The chain's generator."""
    context = Context(maps=series.maps, solvers=cluster_at(address))
    return run_chain(
        parse_header(series.scan.header), messages or series.scan.messages, settings_of(**settings), context
    )
