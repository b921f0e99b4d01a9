"""The GPUs of this process: what each has proved, and how busy it is."""

import logging
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from math import inf
from weakref import WeakSet

from nfsense_core.encoding.cuda.library import (
    DeviceError,
    DeviceMemoryError,
    free_bytes,
    is_from_cuda,
    is_out_of_memory,
    refusal,
    release_unused_memory,
    runtime,
)
from nfsense_core.encoding.cuda.selfcheck import Verdict, check_fourier, check_variants
from nfsense_core.encoding.cuda.variants import Layout, layouts
from nfsense_core.encoding.fourier import Draft
from nfsense_core.encoding.problem import Problem
from nfsense_core.errors import one_line
from nfsense_core.resources import Resources

log = logging.getLogger(__name__)

_LAUNCH_SECONDS = 2e-4  # a guess at what a dozen CuPy calls cost, however small they are
_thread = threading.local()


@contextmanager
def _current(index: int) -> Iterator[None]:
    """CuPy's own `with` would end by selecting device 0 in a new thread, which fails if that is full or exclusive."""
    cuda, outer = runtime().cupy.cuda, getattr(_thread, "device", None)
    is_callers = outer is None and threading.current_thread() is threading.main_thread()
    before = cuda.runtime.getDevice() if is_callers else outer
    cuda.Device(index).use()
    _thread.device = index
    try:
        yield
    finally:
        _thread.device = outer
        if before not in (None, index):
            with suppress(Exception):
                cuda.Device(before).use()


@dataclass(eq=False)
class Device:
    index: int
    claims: WeakSet["Claim"] = field(default_factory=WeakSet)
    _verdicts: dict[tuple[int, bool], list[Verdict]] = field(default_factory=dict)  # by field terms and decay
    _fourier: Verdict | None = None
    _breakdown: str | None = None  # after such an error a CUDA context refuses all work
    _checking: threading.Lock = field(default_factory=threading.Lock)

    @property
    def failed_in(self) -> str:
        return "in use" if self._breakdown else "its self-check"

    @contextmanager
    def selected(self) -> Iterator[None]:
        """Make this the calling thread's device. Every lack of memory on it gets one name, and every fault another."""
        try:
            with _current(self.index):
                yield
        except DeviceError:
            raise
        except Exception as error:
            if is_out_of_memory(error):
                raise DeviceMemoryError(f"GPU {self.index} is out of memory ({one_line(error)}).") from error
            if is_from_cuda(error):
                self._breakdown = one_line(error)
                raise DeviceError(
                    f"GPU {self.index} failed ({self._breakdown}), and is left out until a restart."
                ) from error
            raise

    def verdicts(self, terms: int, decays: bool = False) -> list[Verdict]:
        """The self-check's results, fastest first. It runs once, unless the card was too full to pass."""
        if self._breakdown:
            return [Verdict("any", failure=self._breakdown)]
        with self._checking:
            if (terms, decays) not in self._verdicts:
                self._verdicts[terms, decays] = self._check(lambda: check_variants(terms, decays))
            return self._verdicts[terms, decays]

    def fourier_verdict(self) -> Verdict:
        """Like `verdicts`, for the Fourier engine."""
        if self._breakdown:
            return Verdict("fourier", failure=self._breakdown)
        with self._checking:
            self._fourier = self._fourier or self._check(lambda: [check_fourier()])[0]
            return self._fourier

    def seconds(self, problem: Problem, resources: Resources, draft: Draft | None) -> float:
        """What a normal operation should take, by the direct sum or else by `sketch`; infinite if it cannot run."""
        if draft:
            return self.fourier_verdict().seconds_per_entry * draft.entries + _LAUNCH_SECONDS * draft.batches
        options = self.options(problem, resources)
        return _LAUNCH_SECONDS + options[0][1] if options else inf

    def options(self, problem: Problem, resources: Resources) -> list[tuple[Layout, float]]:
        """The right layouts in the order to try them, with the seconds that a normal operation should take."""
        verdicts = self.verdicts(problem.terms.shape[-1], problem.decay is not None)
        right = [verdict for verdict in verdicts if not verdict.failure]
        with self.selected():
            budget = min(free_bytes() // 2, resources.memory_bytes)  # the rest is for vectors and other slices
        return [
            (layout, verdict.seconds(problem))
            for verdict in right
            for layout in layouts(verdict.variant, problem, budget)
        ]

    def _check(self, check: Callable[[], list[Verdict]]) -> list[Verdict]:
        try:
            with self.selected():
                verdicts = check()
                release_unused_memory()
        except DeviceMemoryError:
            raise
        except Exception as error:  # a card that another process holds exclusively, say
            verdicts = [Verdict("any", failure=one_line(error))]
        if all(verdict.failure for verdict in verdicts) and any(verdict.out_of_memory for verdict in verdicts):
            raise DeviceMemoryError(f"GPU {self.index} has too little free memory for its self-check.")
        for verdict in verdicts:
            log.info(
                "GPU %d, kernel variant %s: %s",
                self.index,
                verdict.variant,
                verdict.failure or f"error {verdict.error:.1e}",
            )
        return verdicts


@dataclass(eq=False)
class Claim:
    """One unit of load on a device, for as long as something refers to it."""

    device: Device
    seconds: float  # that its work should take


class Devices:
    def __init__(self) -> None:
        self.all = [Device(index) for index in range(runtime().device_count)]
        self._lock = threading.Lock()
        self._warned = False

    def usable(self, terms: int, decays: bool = False) -> list[Device]:
        """Those with a right form.

        Raises:
            InputError: if there are none.
            DeviceMemoryError: if there are none now, but a card was too full to tell.
        """
        usable, full, obstacle = [], False, runtime().obstacle
        for device in self.all:
            try:
                best = device.verdicts(terms, decays)[0]
            except DeviceMemoryError:
                full = True
                continue
            if best.failure:
                obstacle = f"GPU {device.index} failed {device.failed_in} ({best.failure})"
            else:
                usable.append(device)
        if usable:
            return usable
        if full:
            raise DeviceMemoryError("No GPU has enough free memory for its self-check.")
        raise refusal(obstacle)

    def first_to_finish(self, seconds: Mapping[Device, float], within_seconds: float) -> Claim | None:
        """Add work of so many `seconds` on each device to the one that would finish it first, if that is in time."""
        with self._lock:
            ends = {device: own + sum(claim.seconds for claim in device.claims) for device, own in seconds.items()}
            device = min(ends, key=lambda device: (round(ends[device], 6), len(device.claims)))
            if ends[device] > within_seconds:
                return None
            device.claims.add(claim := Claim(device, seconds[device]))
        return claim

    def warn_once(self, obstacle: str) -> None:
        with self._lock:
            warned, self._warned = self._warned, True
        if not warned:
            log.warning("%s", obstacle)


_creating = threading.Lock()
_devices = cache(Devices)


def devices() -> Devices:
    with _creating:  # `cache` alone would let two threads make one each
        return _devices()
