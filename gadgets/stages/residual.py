"""What an image's residual says of the settings: a warning that names the likely one, or a failure."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gadgets.settings import Settings
from gadgets.stages.failure import Failure
from gadgets.stages.frame import Frame
from gadgets.stages.gather import Gathered
from gadgets.stages.task import Solved, Task
from gadgets.stages.trials import TrialImage, silence
from nfsense_core.diagnosis.centre import Centre
from nfsense_core.diagnosis.delay import phase_rate
from nfsense_core.diagnosis.fits import TRIAL, TRIAL_CELLS, misfit
from nfsense_core.diagnosis.noise_share import unexplained
from nfsense_core.errors import InputError

log = logging.getLogger(__name__)

# Of the data's norm, beyond what noise explains.
BAD_FIT = 0.1
_SUSPECT_FIT = 0.01
# A hypothesis must lower the squared residual by this fraction of it, and by this of what lies above the noise.
_OF_RESIDUAL, _OF_EXCESS = 0.1, 0.3
_NUDGE_RAD = 0.3  # RMS; the step by which a delay or a frequency is tried
_CHECK = "Run `nfsense check` on this scan"


class ResidualCheck:
    """Judges the first image that has signal thoroughly, since a mistake in the set-up spoils all images alike."""

    def __init__(self, trial_image: Callable[[Gathered], TrialImage], settings: Settings) -> None:
        self._trial_image, self._settings = trial_image, settings
        self._readouts: dict[Frame, Gathered] | None = {}  # of the images under way, until one has been judged
        self._has_warned = False

    def remembering(self, images: Iterable[Gathered | Failure]) -> Iterator[Gathered | Failure]:
        for image in images:
            if (readouts := self._readouts) is not None and isinstance(image, Gathered):
                readouts[image.frame] = image
            yield image

    def judged(self, results: Iterable[Solved | Failure]) -> Iterator[Solved | Failure]:
        for result in results:
            image = (self._readouts or {}).pop(result.frame, None)
            failure = self._judge(result, image) if isinstance(result, Solved) else None
            yield result
            if failure:
                yield failure

    def _judge(self, solved: Solved, image: Gathered | None) -> Failure | None:
        task, result = solved.task, solved.reconstruction
        if (image is None and result.residual < BAD_FIT) or not task.has_signal():
            return None
        noise = task.noise_share()
        damped = self._settings.tikhonov / 4  # the most of the energy that the weight itself leaves unfitted
        beyond = unexplained(result.residuals, noise + damped)
        fit = f"The residual is {result.residual:.3f}, where noise would leave {noise**0.5:.3f} at most."
        advice = None
        if image:
            self._readouts = None
            excess = unexplained(result.residuals, task.noise_left() + damped)
            with silence():
                advice = self._likely_mistake(self._trial_image(image), task, excess)
        if advice or (beyond >= BAD_FIT and not self._has_warned):
            self._has_warned = True
            log.warning(
                "%s: the model explains the data %s. %s %s This is said only once.",
                *(solved.frame, "badly" if beyond >= BAD_FIT else "less well than it could", fit),
                f"They fit better with {advice}. {_CHECK} to be sure."
                if advice
                else f"{_CHECK} to look for a wrong sign, axis, unit or delay.",
            )
        if beyond**2 < (1 - noise) / 2:
            return None
        remedy = f"Try {advice}." if advice else f"{_CHECK}."
        reason = f"The model explains less than half of its signal, so it was written but is wrong. {fit} {remedy}"
        return Failure(solved.frame, reason, is_written=True)

    def _likely_mistake(self, image: TrialImage, task: Task, excess: float) -> str | None:
        """The setting that lowers the residual of a reduced problem most, if it does so clearly."""
        hypotheses = list(self._hypotheses(image, task, excess))
        if not hypotheses:
            return None
        nearby = task.with_rows(task.rows_covered((task.delay_s, task.delay_s + 1e-6)))
        step_s = _NUDGE_RAD / phase_rate(nearby.encoded.sampled, task.delay_s, task.maps)
        rows = task.rows_covered((task.delay_s - step_s, task.delay_s + step_s))
        if excess >= _SUSPECT_FIT and min(kept.mean() for kept in rows) > 0.5:
            task = task.with_rows(rows)
            hypotheses += _nudged(task, step_s, self._settings)
        else:
            rows = task.rows_covered((task.delay_s, task.delay_s))
        shots = task.shots()
        centre = Centre.of([shots], task.maps, cells=TRIAL_CELLS if excess >= _SUSPECT_FIT else None)

        def cost(trial: Task) -> float:
            return misfit(centre.shots(trial.shots()), centre.coarse(trial.maps), TRIAL, self._settings.resources)

        present, costs = cost(task), {}
        for words, trial in hypotheses:
            with suppress(InputError):
                other = trial if isinstance(trial, Task) else image.task(trial).with_rows(rows)
                costs[cost(other)] = words
        noise_left = replace(task, maps=centre.maps).noise_left(centre.shots(shots).data)
        margin = max(_OF_RESIDUAL * present, _OF_EXCESS * (present - noise_left), _SUSPECT_FIT**2)
        return costs[min(costs)] if costs and min(costs) < present - margin else None

    def _hypotheses(self, image: TrialImage, task: Task, excess: float) -> Iterator[tuple[str, Settings | Task]]:
        settings, grid = replace(self._settings, delay_us=task.delay_s * 1e6), task.maps.grid
        settings = replace(settings, traj_unit=task.encoded.traj_unit or settings.traj_unit)
        if settings.self_calibrate:
            return  # the maps have been fitted to the present settings
        offsets = np.abs(np.array(grid.axes) @ grid.centre_m) / grid.spacing_m * np.greater(grid.shape, 1)
        is_assumed = task.encoded.is_demodulated and not (settings.fov_shift or image.has_recordings)
        changes: list[dict[str, str]] = []
        if offsets.max() > 0.5 and (is_assumed or excess >= _SUSPECT_FIT):
            changes.append({"fov_shift": "off" if task.encoded.is_demodulated else "all"})
        if excess >= _SUSPECT_FIT:
            changes += [{"b0_sign": f"{-settings.b0_sign:+}"}] * bool(task.maps.b0_hz.any())
            changes += [{"k0": "off" if settings.k0 == "on" else "on"}] * (not task.encoded.traj_unit)
            changes += [{"fov_shift": axis} for axis in ("read", "phase") if min(offsets[1:]) > 0.5]
        if excess >= BAD_FIT:
            changes += [{"phase_sign": sign} for sign in ("+1", "-1")]
            changes += [{"axis_map": axes} for axes in ("-x,+y,+z", "+x,-y,+z", "-x,-y,+z", "+y,+x,+z")]
            changes += [{"traj_unit": unit} for unit in task.encoded.other_units]
            changes += [{"term_unit": "cycles" if settings.term_unit == "rad" else "rad"}] * (
                not task.encoded.traj_unit
            )
        for change in changes:
            yield " ".join(f"{name}={text}" for name, text in change.items()), settings.updated(change)


def _nudged(task: Task, step_s: float, settings: Settings) -> Iterator[tuple[str, Settings | Task]]:
    step_hz = 2 * _NUDGE_RAD / (2 * np.pi * max(float(task.encoded.shots[0].times_s.std()), 1e-4))
    for sign in (1, -1):
        if settings.delay_us is not None:
            yield "another delay, which delay_us=auto finds", replace(task, delay_s=task.delay_s + sign * step_s)
        maps = replace(task.maps, b0_hz=task.maps.b0_hz + sign * step_hz)
        yield f"b0_offset_hz={settings.b0_offset_hz + sign * step_hz:.0f} or so", replace(task, maps=maps)
