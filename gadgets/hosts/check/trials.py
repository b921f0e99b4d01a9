"""Reconstructions of one excerpt under changed settings, and how two of them compare."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from gadgets.hosts.check.excerpt import Excerpt
from gadgets.hosts.check.suspects import Changes, beyond
from gadgets.settings import Settings
from gadgets.settings.corrections import DELAY_SEARCH_US
from gadgets.stages.misfit import BAD_FIT
from gadgets.stages.task import Task
from nfsense_core.diagnosis.centre import Centre
from nfsense_core.diagnosis.fits import centre_misfit
from nfsense_core.diagnosis.likeness import difference, is_mirror_image
from nfsense_core.diagnosis.noise_share import unexplained
from nfsense_core.errors import InputError
from nfsense_core.solve.sense import Reconstruction, SolverOptions, solve

ITERATIONS = 12
_WIDE_SEARCH_US = 100
# What the squared residual must change by to count: a share of all of it, and a share of what noise does not explain.
_OF_RESIDUAL, _OF_UNEXPLAINED = 0.01, 0.1
_LEAST_MARGIN = 1e-5  # of the data's energy: rounding, and an approximating engine
_SAME_IMAGE = 0.015  # relative L2 difference of the magnitudes


class Verdict(Enum):
    BETTER = "better"
    WORSE = "worse"
    SAME = "same image"
    UNDECIDED = "cannot decide"


@dataclass(frozen=True, eq=False)
class Trial:
    changes: Changes  # from the present settings
    result: Reconstruction
    noise_share: float

    @property
    def residual(self) -> float:
        return self.result.residual

    @property
    def fits_badly(self) -> bool:
        return unexplained(self.result.residuals, self.noise_share) >= BAD_FIT

    def beats(self, other: "Trial") -> bool:
        squared = self.residual**2
        margin = max(_OF_RESIDUAL * squared, _OF_UNEXPLAINED * (squared - self.noise_share), _LEAST_MARGIN)
        return other.residual**2 > squared + margin

    def against(self, other: "Trial") -> Verdict:
        if other.beats(self):
            return Verdict.WORSE
        if difference(self.result.image, other.result.image) <= _SAME_IMAGE:
            return Verdict.SAME
        return Verdict.BETTER if self.beats(other) else Verdict.UNDECIDED

    def mirrors(self, other: "Trial") -> bool:
        return is_mirror_image(self.result.image, other.result.image)


class Bench:
    """Every trial takes the same samples: those that have terms at any delay that may be tried."""

    def __init__(self, excerpt: Excerpt, settings: Settings, accepted: Changes, tick: Callable[[], object]) -> None:
        """`accepted` are changes with which the excerpt is not refused."""
        self.settings, self.tick = settings, tick
        self.options = SolverOptions(
            iterations=ITERATIONS, engine=settings.engine, tolerance=settings.tolerance, kspace_filter=True
        )
        self._excerpt = excerpt
        task = excerpt.task(settings.updated(accepted))
        self.delay_reach_s, self.delay_bounds_s = _delays_to_search(task)
        self._rows = task.rows_covered(self.delay_bounds_s)
        self._trials: dict[bytes, Trial] = {}
        self._glances: dict[bytes, float] = {}

    def task(self, changes: Changes) -> Task:
        return self._excerpt.task(self.settings.updated(changes)).with_rows(self._rows)

    def trial(self, changes: Changes) -> Trial | None:
        """None where `recon` would refuse these changes."""
        try:
            task = self.task(changes)
            if (key := fingerprint(task)) not in self._trials:
                self.tick()
                result = solve(task.shots(), task.maps, self.options, self.settings.resources)
                self._trials[key] = Trial({}, result, task.noise_share())
        except InputError:
            return None
        return replace(self._trials[key], changes=beyond(self.settings, changes))

    def distinct(self, base: Changes, options: list[Changes]) -> dict[bytes, Changes]:
        """The options that are not refused and that each change `base` in another way, by their fingerprints."""
        found: dict[bytes, Changes] = {}
        for option in [{}, *options]:
            try:
                found.setdefault(fingerprint(self.task({**base, **option})), option)
            except InputError:
                continue
        return {key: option for key, option in found.items() if option}

    def glance(self, key: bytes, changes: Changes) -> float:
        """The squared residual on the centre of k-space, by which many options are ranked cheaply."""
        if key not in self._glances:
            self.tick()
            task = self.task(changes)
            shots = task.shots()
            self._glances[key] = centre_misfit(Centre.of([shots], task.maps), shots, self.settings.resources)
        return self._glances[key]


def fingerprint(task: Task) -> bytes:
    """Equal for settings that give the solver the same problem."""
    shots, maps = task.shots(), task.maps
    digest = hashlib.blake2b()
    grid = np.array([maps.grid.centre_m, *maps.grid.axes])
    for values in (shots.terms.round(6), grid.round(9), maps.b0_hz, shots.data, maps.sensitivities):
        digest.update(np.ascontiguousarray(values + 0).data)  # the sum turns −0 into 0
    return digest.digest()


def _delays_to_search(task: Task) -> tuple[float, tuple[float, float]]:
    """How far to search around the present delay and around zero, and the bounds of that, as the terms allow."""
    least, most = min(task.delay_s, 0.0), max(task.delay_s, 0.0)
    for reach_us, least_covered in ((_WIDE_SEARCH_US, 0.9), (DELAY_SEARCH_US, 0.5)):
        reach_s = reach_us * 1e-6
        if min(rows.mean() for rows in task.rows_covered((least - reach_s, most + reach_s))) >= least_covered:
            return reach_s, (least - reach_s, most + reach_s)
    return 0.0, (least, most)
