"""Times the `nfsense` command as a user runs it: in a process of its own, start-up included."""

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


def run(*arguments: object) -> Cost:
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-c", _MAIN, *map(str, arguments), "--quiet"])
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, process.memory_info().rss)
        time.sleep(_POLL_SECONDS)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(time.perf_counter() - start, peak)
