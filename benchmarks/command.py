"""Times the `nfsense` command as a user runs it: in a process of its own, start-up included."""

import resource
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil

_MAIN = "import sys; from gadgets.cli.main import main; sys.exit(main())"
_POLL_SECONDS = 0.02


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_bytes: int  # resident
    core_seconds: float


def run(*arguments: object) -> Cost:
    start, peak, before = time.perf_counter(), 0, _core_seconds()
    process = psutil.Popen([sys.executable, "-c", _MAIN, *map(str, arguments), "--quiet"])
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, process.memory_info().rss)
        time.sleep(_POLL_SECONDS)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(time.perf_counter() - start, peak, _core_seconds() - before)


def _core_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
