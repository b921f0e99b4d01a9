"""When CG has gone far enough, and which of its steps is the image."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from nfsense_core.encoding.operator import DeviceArray
from nfsense_core.solve.cg import Step

Criterion = Literal["auto", "lcurve", "ssim"]

MOST_ITERATIONS = 250  # of any criterion; the paper's L-curves are this long

# Tuned as docs/development/algorithms.md tells. Change one, and benchmarks/stopping.py needs a fresh seed.
_NOISE_FRACTION, _UNFILTERED_NOISE_FRACTION = 0.3, 0.36
_SETTLED, _FORMING = 0.005, 0.3  # update rates, relative to the solution's norm
_DIVERGED = 2.0  # times the calmest step's update rate and noise
_VALLEY, _OUT_OF_VALLEY = (
    0.2,
    1.25,
)  # a update rate this far below the steepest is no chance dip, so a smaller rise will do
_PROGRESS = 0.7  # of the calmest step's residual; steps that lower it this far have found signal
_SWAMPED = 2.0  # noise, relative to the solution's norm
_FEWEST, _WARM_UP = 3, 5  # the first steps treat only the crowded centre of k-space, so their update rate says little

_CURVE_REACH = 6  # the L-curve's curvature at step n is taken over a sixth of n to each side


class Rule:
    """Watches CG's steps. This one lets them all pass."""

    def __init__(self, limit: int, reason: str) -> None:
        self.limit, self._reason = limit, reason

    def observe(self, step: Step, residual: float, norm: float) -> str | None:
        """Why CG should end here, if it should. `residual` is ‖data − E·x‖, and `norm` is ‖x‖."""
        return None

    def choice(self, last: Step, reason: str) -> tuple[Step | int, str]:
        """The step that is the image, or its number if it was not kept, and why. CG ended at `last` for `reason`."""
        return last, self._reason if reason == "iterations" else reason


class _Candidate(NamedTuple):
    step: Step
    residual: float
    noise: float


class NoiseBalance(Rule):
    """Stops once the solution changes no faster than the noise in it would make it change.

    What the model leaves unexplained counts as noise, whatever its cause, so no noise scan is needed.
    `removed_fraction` gives the fraction of a vector's energy that the k-space filter removes, if the filter is on.
    """

    def __init__(
        self,
        unknowns: int,
        samples: float,
        removed_fraction: Callable[[DeviceArray], float] | None = None,
        is_weighted: bool = False,
    ) -> None:
        super().__init__(MOST_ITERATIONS, "limit")
        self._warm_up = _FEWEST if is_weighted else _WARM_UP
        self._removed_fraction = removed_fraction
        self._noise_fraction = _NOISE_FRACTION if removed_fraction else _UNFILTERED_NOISE_FRACTION
        self._previous: Step | None = None
        # White noise has this much energy inside the model's range for each unit that it leaves in the residual.
        self._fitted_fraction = unknowns / max(samples - unknowns, unknowns)
        self._least_noise, self._steepest = np.inf, 0.0
        self._calmest: _Candidate | None = None

    def observe(self, step: Step, residual: float, norm: float) -> str | None:
        # About the most that the solution can hold.
        noise = residual * (self._fitted_fraction * step.inverse_damping) ** 0.5
        previous, self._previous = self._previous, step
        self._steepest = max(self._steepest, step.update_rate)
        still_fitting, self._least_noise = noise < self._least_noise, min(noise, self._least_noise)
        # While the image is forming, much of the residual is signal that has yet to be fitted.
        formed = step.iteration >= _FEWEST and (step.update_rate < _FORMING * norm or noise > _SWAMPED * norm)
        if self._calmest and residual < _PROGRESS * self._calmest.residual:
            self._calmest = None
        calmer = self._calmest is None or step.update_rate < self._calmest.step.update_rate
        if formed and (calmer or still_fitting or step.iteration <= self._warm_up):
            self._calmest = _Candidate(step, residual, noise)
        if self._diverges(step, noise):
            return "model error"
        if not formed:
            return None
        noise_rate = self._noise_fraction * noise * (1 + (noise / norm) ** 2)  # sooner where noise rivals the image
        # What a step adds beyond the trajectory's reach is a sample of the error that it amplifies, also of the kind
        # that the residual does not show. As much again is taken to lie within reach.
        removed = (
            self._removed_fraction(step.solution - previous.solution) if self._removed_fraction and previous else 0.0
        )
        error_rate = np.hypot(noise_rate, step.update_rate * (2 * removed) ** 0.5)
        if step.update_rate < np.hypot(error_rate, _SETTLED * norm):
            return "noise" if error_rate > _SETTLED * norm else "settled"
        return None

    def choice(self, last: Step, reason: str) -> tuple[Step | int, str]:
        if reason == "model error" and self._calmest:
            return self._calmest.step, reason
        return super().choice(last, reason)

    def _diverges(self, step: Step, noise: float) -> bool:
        """An error that resembles signal hardly shows in the residual. It shows when the solution speeds up again."""
        if self._calmest is None:
            return False
        calmest, _, its_noise = self._calmest
        rise = _OUT_OF_VALLEY if calmest.update_rate < _VALLEY * self._steepest else _DIVERGED
        return step.update_rate > rise * calmest.update_rate and noise > rise * its_noise


class LCurve(Rule):
    """Runs to the limit, and takes the corner of log ‖x‖ over log ‖data − E·x‖."""

    def __init__(self) -> None:
        super().__init__(MOST_ITERATIONS, "lcurve")
        self._points: list[tuple[float, float]] = []

    def observe(self, step: Step, residual: float, norm: float) -> str | None:
        self._points.append((residual, norm))
        return None

    def choice(self, last: Step, reason: str) -> tuple[Step | int, str]:
        count = corner(*np.transpose(self._points)) if self._points else None
        return (last, "limit" if reason == "iterations" else reason) if count is None else (count, "lcurve")


class PeakSimilarity(Rule):
    """Takes the step of the highest score, once half as many steps again, and 10 more, have not beaten it."""

    def __init__(self, score: Callable[[DeviceArray], float]) -> None:
        super().__init__(MOST_ITERATIONS, "limit")
        self._score = score
        self._best: tuple[Step, float] | None = None

    def observe(self, step: Step, residual: float, norm: float) -> str | None:
        score = self._score(step.solution)
        if self._best is None or score > self._best[1]:
            self._best = (step, score)
        return "ssim" if step.iteration >= 1.5 * self._best[0].iteration + 10 else None

    def choice(self, last: Step, reason: str) -> tuple[Step | int, str]:
        if self._best and self._best[0] is not last:
            return self._best[0], "ssim"
        return super().choice(last, reason)


def corner(residuals: np.ndarray, norms: np.ndarray) -> int | None:
    """The iteration, from 1, where the L-curve turns most sharply upwards; None if it never does."""
    points = np.log(residuals[residuals > 0]) + 1j * np.log(
        norms[residuals > 0]
    )  # a residual can round to zero at the end
    along = np.cumsum(abs(np.diff(points, prepend=points[:1])))
    # Late steps crowd together and zigzag, so the turn is measured between points several steps away.
    index = np.arange(len(points))
    reach = 1 + index // _CURVE_REACH
    index, reach = (values[(index >= reach) & (index + reach < len(points))] for values in (index, reach))
    if not len(index):
        return None
    arc = np.minimum(along[index] - along[index - reach], along[index + reach] - along[index])
    before, after = (side * (np.interp(along[index] + side * arc, along, points) - points[index]) for side in (-1, 1))
    curvature = np.angle(before * after.conj()) / np.where(arc > 0, arc, np.inf)
    return int(index[curvature.argmax()]) + 1 if curvature.max() > 1e-6 else None
