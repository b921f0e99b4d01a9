"""Where images are solved. In this process, unless the host lends a cluster."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Protocol

from gadgets.mrd.header import Header
from gadgets.settings import Settings
from gadgets.stages.model.index import expected_images
from nfsense_core import Maps
from nfsense_core.encoding import cuda
from nfsense_core.resources import Resources
from nfsense_core.sense import Reconstruction, solve
from nfsense_core.solve.model import Shots, SolverOptions

_MOST_AT_ONCE = 8  # beyond it, further threads go into each image, which keeps the first one early
_ROUNDS = 4  # with fewer images for each thread, some would idle for a noticeable part of the scan

Watch = Callable[[int | None], str | None]  # takes the iteration where it is known; a text ends the solve


class Solver(Protocol):
    """Solves the images of one scan, each in the thread that asks."""

    @property
    def at_once(self) -> int:
        """How many images keep it busy now."""

    @property
    def most_at_once(self) -> int:
        """What `at_once` may grow to."""

    @property
    def local_threads(self) -> int:
        """How many of this machine's threads an image takes."""

    def solve(self, shots: Shots, maps: Maps, options: SolverOptions, watch: Watch) -> Reconstruction: ...


class Solvers(Protocol):
    def require(self, settings: Settings) -> None:
        """Raise InputError if no scan could be solved with these settings. It is quick, and needs no data."""

    def for_scan(self, header: Header, settings: Settings) -> AbstractContextManager[Solver]: ...


class LocalSolvers:
    def require(self, settings: Settings) -> None:
        if settings.engine == "cuda":
            cuda.require()

    def for_scan(self, header: Header, settings: Settings) -> AbstractContextManager[Solver]:
        gpus = cuda.device_count() if may_use_gpu(settings) else 0
        return nullcontext(_LocalSolver(*share(settings.resources, expected_images(header), has_volumes(header), gpus)))


@dataclass(frozen=True)
class _LocalSolver:
    at_once: int
    resources: Resources  # of each image

    @property
    def most_at_once(self) -> int:
        return self.at_once

    @property
    def local_threads(self) -> int:
        return self.resources.threads

    def solve(self, shots: Shots, maps: Maps, options: SolverOptions, watch: Watch) -> Reconstruction:
        return solve(shots, maps, options, self.resources, lambda iterate: watch(iterate.iteration))


def may_use_gpu(settings: Settings) -> bool:
    return settings.engine in ("auto", "cuda")


def has_volumes(header: Header) -> bool:
    return any(encoding.recon.matrix[2] > 1 for encoding in header.encodings if encoding.trajectory != "cartesian")


def share(resources: Resources, images: int, volumes: bool, gpus: int) -> tuple[int, Resources]:
    """How many of a scan's images one machine solves at once, and what each may take.

    Planning and CG's vector work use one core, so images side by side scale better than threads inside one.
    Each card has an image too, and at least one more is there for the cores.
    """
    fitting = [
        count
        for count in range(1, _MOST_AT_ONCE + 1)
        if resources.threads % count == 0 and (images % count == 0 or images >= _ROUNDS * count)
    ]
    at_once = max(1 if volumes else max(fitting), min(gpus + bool(gpus), images))
    return at_once, Resources(max(1, resources.threads // at_once), resources.memory_bytes // at_once)
