"""How many threads and how much memory a computation may take."""

import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from numbers import Real
from pathlib import Path

import psutil

from nfsense_core.errors import InputError

GIGABYTE = 10**9
_CONTAINER_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Resources:
    threads: int
    memory_bytes: int

    @classmethod
    def of(cls, threads: int | None = None, memory_gb: float | None = None) -> "Resources":
        """Fill in what is not given: every usable core, and half of the memory."""
        if threads is not None and not (isinstance(threads, Real) and threads >= 1):
            raise InputError(f"threads is {threads!r}; give 1 or more, or leave it out to use every core.")
        if memory_gb is not None and not (isinstance(memory_gb, Real) and 0 < memory_gb < float("inf")):
            raise InputError(f"memory_gb is {memory_gb!r}; give a positive number, or leave it out.")
        memory_bytes = _installed_memory_bytes() // 2 if memory_gb is None else int(memory_gb * GIGABYTE)
        return cls(threads or _usable_cores(), memory_bytes)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache  # every image asks
def _installed_memory_bytes() -> int:
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_MEMORY_LIMITS:
        with suppress(OSError, ValueError):  # no container, or "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)
