"""Reconstructions of one excerpt under changed settings, and how two of them compare."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from gadgets.settings import Settings
from gadgets.settings.scan import DELAY_SEARCH_US
from gadgets.stages.delay import survey_task
from gadgets.stages.model import Task
from gadgets.stages.trials import TrialImage
from gadgets.tools.check.hypotheses import Changes, beyond
from nfsense_core import InputError, Maps
from nfsense_core.diagnosis.coarse import Centre, centre_residual, k_cells
from nfsense_core.diagnosis.delay import DelaySurvey
from nfsense_core.diagnosis.residual import difference, is_mirror_image, unexplained
from nfsense_core.encoding import DEFAULT_TOLERANCE
from nfsense_core.fields.timing import sample_series
from nfsense_core.sense import Reconstruction, solve
from nfsense_core.solve.model import Shots, SolverOptions

ITERATIONS = 12
WIDE_SEARCH_US = 100
_INNER = 0.8  # of the grid's reach in k-space
_LEAST_INNER = 0.35  # of the samples
_SHORTLIST, _IN_THE_RUNNING = 3, 1.5  # how many at most, and within what factor of the least squared residual
# What the squared residual must change by to count: a share of all of it, and a share of what noise does not explain.
_OF_RESIDUAL, _OF_UNEXPLAINED = 0.01, 0.1
_LEAST_MARGIN = DEFAULT_TOLERANCE**2  # of the data's energy: rounding, and an approximating engine
_SAME_IMAGE = 0.015  # relative L2 difference of the magnitudes


class Verdict(Enum):
    BETTER = "better"
    WORSE = "worse"
    SAME = "same image"
    NO_GAIN = "no gain"
    UNDECIDED = "cannot decide"


@dataclass(frozen=True, eq=False)
class Trial:
    changes: Changes  # from the present settings
    result: Reconstruction
    noise_fraction: float  # of the data's energy, at most
    noise_left: float  # the squared residual that noise alone would leave, at least

    @property
    def residual(self) -> float:
        return self.result.residual

    @property
    def unexplained(self) -> float:
        """The part of the residual that is the model's fault."""
        return unexplained(self.result.residuals, self.noise_fraction)

    def beats(self, other: "Trial") -> bool:
        squared = self.residual**2
        margin = max(_OF_RESIDUAL * squared, _OF_UNEXPLAINED * (squared - self.noise_left), _LEAST_MARGIN)
        return other.residual**2 > squared + margin

    def against(self, other: "Trial") -> Verdict:
        if other.beats(self):
            return Verdict.WORSE
        if difference(self.result.image, other.result.image) <= _SAME_IMAGE:
            return Verdict.SAME
        return Verdict.BETTER if self.beats(other) else Verdict.UNDECIDED

    def mirrors(self, other: "Trial") -> bool:
        return is_mirror_image(self.result.image, other.result.image)


class TrialRunner:
    """Trials around one set of changes, `base`. They all take the same samples."""

    def __init__(self, trial_slice: TrialImage, settings: Settings, base: Changes, tick: Callable[[], object]) -> None:
        self.settings, self.base = settings.updated(base), base
        self.resources = settings.resources
        tolerance = min(settings.tolerance, DEFAULT_TOLERANCE)
        self.options = SolverOptions(ITERATIONS, settings.engine, tolerance, r2star=settings.r2star)
        self._trial_slice, self._present, self._tick = trial_slice, settings, tick
        task = trial_slice.task(self.settings)
        self.delay_s = task.delay_s
        self.navigator_delay_s = trial_slice.navigator_delay_s
        self._whole = task
        covered = task.rows_covered(_delays_tried(task))
        self._rows = [one & other for one, other in zip(covered, _inner_rows(task, covered), strict=True)]
        self._trials: dict[bytes, Trial] = {}

    def task(self, changes: Changes) -> Task:
        return self._trial_slice.task(self._present.updated(changes)).with_rows(self._rows)

    def survey(self, centre_s: float, reach_s: float) -> DelaySurvey | None:
        """Of the delays around `centre_s`; None if too few samples have terms for them all."""
        bounds_s = (centre_s - reach_s, centre_s + reach_s)
        return survey_task(self._whole, bounds_s, self.resources, lambda *_: self._tick())

    def trial(self, changes: Changes) -> Trial | None:
        """None where `recon` would refuse these changes."""
        try:
            task = self.task(changes)
            shots = task.shots()
            if (key := _fingerprint(shots, task.maps)) not in self._trials:
                self._tick()
                result = solve(shots, task.maps, self.options, self.resources)
                self._trials[key] = Trial({}, result, task.noise_fraction(), _noise_left(task))
        except InputError:
            return None
        return replace(self._trials[key], changes=beyond(self._present, changes))

    def distinct(self, options: Sequence[Changes]) -> Iterator[tuple[Changes, Shots, Maps]]:
        """The options that are not refused, and that each change the base in another way."""
        seen = set()
        for option in [{}, *options]:
            try:
                task = self.task({**self.base, **option})
                shots = task.shots()
            except InputError:
                continue
            if (key := _fingerprint(shots, task.maps)) not in seen and option:
                yield option, shots, task.maps
            seen.add(key)

    def shortlist(self, options: Sequence[Changes]) -> list[Changes]:
        """Of many options, those that fit the centre of k-space best. They keep their order."""
        if len(options) <= _SHORTLIST:
            return [option for option, _, _ in self.distinct(options)]
        glances = [(self._glance(shots, maps), option) for option, shots, maps in self.distinct(options)]
        ranked = sorted(range(len(glances)), key=lambda index: glances[index][0])[:_SHORTLIST]
        kept = [index for index in ranked if glances[index][0] <= _IN_THE_RUNNING * glances[ranked[0]][0]]
        return [glances[index][1] for index in sorted(kept)]

    def _glance(self, shots: Shots, maps: Maps) -> float:
        """Rounded, so that the earlier of two equal options stays ahead."""
        self._tick()
        return float(f"{centre_residual(Centre.of([shots], maps), shots, self.resources):.3g}")


def _noise_left(task: Task) -> float:
    """With no noise scan, any residual may be the model's."""
    return 0.0 if task.noise_variance is None else task.noise_left()


def _fingerprint(shots: Shots, maps: Maps) -> bytes:
    """Equal for settings that give the solver the same problem."""
    digest = hashlib.sha256()
    grid = np.array([maps.grid.centre_m, *maps.grid.axes])
    for values in (shots.terms.round(6), grid.round(9), maps.b0_hz, shots.data, maps.sensitivities):
        digest.update(np.ascontiguousarray(values + 0).data)  # the sum turns −0 into 0
    return digest.digest()


def _inner_rows(task: Task, covered: list[np.ndarray]) -> list[np.ndarray]:
    """Near the edge of k-space no image on the grid fits the data, and a wrong setting can do better than the right."""
    grid, reaches = task.maps.grid, []
    for shot in task.encoded.shots:
        terms, _ = sample_series(shot.term_series, shot.times_s + task.delay_s)
        through, down, across = (2 * k_cells(terms, grid) / grid.shape).T
        reaches.append(np.maximum(through, np.hypot(down, across)))
    limit = max(_INNER, np.quantile(np.concatenate(reaches)[np.concatenate(covered)], _LEAST_INNER))
    return [reach <= limit for reach in reaches]


def _delays_tried(task: Task) -> tuple[float, float]:
    """The span within which trials of the delay lose no samples. One beyond it loses a few."""
    for reach_us, least_covered in ((WIDE_SEARCH_US, 0.9), (DELAY_SEARCH_US, 0.5)):
        span_s = (min(task.delay_s, 0.0) - reach_us * 1e-6, max(task.delay_s, 0.0) + reach_us * 1e-6)
        if min(rows.mean() for rows in task.rows_covered(span_s)) >= least_covered:
            return span_s
    return task.delay_s, task.delay_s
