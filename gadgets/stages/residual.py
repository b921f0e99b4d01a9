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
_LEAST_GAIN = 0.005
_NUDGE_RAD = 0.3  # RMS; the step by which a delay or a frequency is tried
_AXIS_MAPS = ("+x,+y,+z", "-x,+y,+z", "+x,-y,+z", "-x,-y,+z", "+y,+x,+z")
_CHECK = "Run `nfsense check` on this scan"


Hypothesis = tuple[str, Settings | Task]  # in words, and what to try


class ResidualCheck:
    """Judges the first image that has signal thoroughly, since a mistake in the set-up spoils all images alike."""

    def __init__(self, trial_image: Callable[[Gathered], TrialImage], settings: Settings, has_foreign_b0: bool) -> None:
        self._trial_image, self._settings, self._has_foreign_b0 = trial_image, settings, has_foreign_b0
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
            is_due = isinstance(result, Solved) and (image or result.reconstruction.residual >= BAD_FIT)
            if isinstance(result, Solved) and is_due and result.task.has_signal():
                yield from self._judged(result, self._trial_image(image) if image else None)
            else:
                yield result

    def _judged(self, solved: Solved, image: TrialImage | None) -> Iterator[Solved | Failure]:
        task, residuals, noise = solved.task, solved.reconstruction.residuals, solved.task.noise_share()
        damped = self._settings.tikhonov / 4  # the most of the energy that the weight itself leaves unfitted
        beyond, advice, is_sent = unexplained(residuals, noise + damped), None, False
        if image:
            self._readouts = None
            excess = unexplained(residuals, task.noise_left() + damped)
            if is_sent := excess < _SUSPECT_FIT and not self._has_foreign_b0:
                yield solved  # an image that fits does not wait for the test of its demodulation
            with silence():
                advice = self._likely_mistake(image, task, excess)
        fit = f"The residual is {solved.reconstruction.residual:.3f}, where noise would leave {noise**0.5:.3f} at most."
        if advice or (beyond >= BAD_FIT and not self._has_warned):
            self._has_warned = True
            log.warning(
                "%s: the model explains the data %s. %s %s This is said only once.",
                *(solved.frame, "badly" if beyond >= BAD_FIT else "less well than it could", fit),
                f"They fit better with {advice}. {_CHECK} to be sure."
                if advice
                else f"{_CHECK} to look for a wrong sign, axis, unit or delay.",
            )
        if not is_sent:
            yield solved
        if beyond**2 >= (1 - noise) / 2:
            remedy = f"Try {advice}." if advice else f"{_CHECK}."
            reason = f"The model explains less than half of its signal, so it was written but is wrong. {fit} {remedy}"
            yield Failure(solved.frame, reason, is_written=True)

    def _likely_mistake(self, image: TrialImage, task: Task, excess: float) -> str | None:
        """The setting that lowers the residual of a reduced problem most, if it does so clearly."""
        hypotheses, is_suspect = list(self._hypotheses(image, task, excess)), excess >= _SUSPECT_FIT
        if not (hypotheses or is_suspect):
            return None
        rows, step_s = task.rows_covered((task.delay_s, task.delay_s + 1e-6)), 0.0
        if is_suspect and min(kept.mean() for kept in rows) > 0.5:
            step_s = min(_NUDGE_RAD / phase_rate(task.with_rows(rows).encoded.sampled, task.delay_s, task.maps), 1e-5)
        rows = task.rows_covered((task.delay_s - step_s, task.delay_s + step_s))
        if min(kept.mean() for kept in rows) < 0.5:
            return None
        task = task.with_rows(rows)
        hypotheses += _nudged(task, step_s, self._settings) if is_suspect else ()
        shots = task.shots()
        centre = Centre.of([shots], task.maps, cells=TRIAL_CELLS if is_suspect or self._has_foreign_b0 else None)

        def cost(trial: Task) -> float:
            return misfit(centre.shots(trial.shots()), centre.coarse(trial.maps), TRIAL, self._settings.resources)

        try:
            present, costs = cost(task), {}
        except InputError:
            return None
        for words, trial in hypotheses:
            with suppress(InputError):
                costs[cost(trial if isinstance(trial, Task) else image.task(trial).with_rows(rows))] = words
        noise_left = replace(task, maps=centre.maps).noise_left(centre.shots(shots).data)
        margin = max(_OF_RESIDUAL * present, _OF_EXCESS * (present - noise_left), _LEAST_GAIN**2)
        return costs[min(costs)] if costs and min(costs) < present - margin else None

    def _hypotheses(self, image: TrialImage, task: Task, excess: float) -> Iterator[Hypothesis]:
        read, grid = task.encoded, task.maps.grid
        settings = replace(self._settings, delay_us=task.delay_s * 1e6)
        settings = replace(settings, traj_unit=read.traj_unit or settings.traj_unit)
        offsets = np.abs(np.array(grid.axes) @ grid.centre_m) / grid.spacing_m * np.greater(grid.shape, 1)  # voxels
        is_suspect, is_assumed = excess >= _SUSPECT_FIT, read.traj_unit and not settings.fov_shift
        changes: list[tuple[str, str]] = []
        if (is_suspect or self._has_foreign_b0) and task.maps.b0_hz.any():
            changes.append(("b0_sign", f"{-settings.b0_sign:+}"))
        if not settings.self_calibrate:  # whose maps have been fitted to the present reading
            if offsets.max() > 0.5 and (is_suspect or is_assumed):
                changes.append(("fov_shift", "off" if read.is_demodulated else "all"))
            if is_suspect:
                changes += [("fov_shift", axis) for axis in ("read", "phase") if min(offsets[1:]) > 0.5]
                changes += [] if read.traj_unit else [("k0", "off" if settings.k0 == "on" else "on")]
            if excess >= BAD_FIT:
                changes += [("phase_sign", "+1"), ("phase_sign", "-1")]
                changes += [("axis_map", axes) for axes in _AXIS_MAPS]
                changes += [("traj_unit", unit) for unit in read.other_units]
                changes += [] if read.traj_unit else [("term_unit", "cycles" if settings.term_unit == "rad" else "rad")]
        return ((f"{name}={text}", settings.updated({name: text})) for name, text in changes)


def _nudged(task: Task, step_s: float, settings: Settings) -> Iterator[Hypothesis]:
    step_hz = 2 * _NUDGE_RAD / (2 * np.pi * max(float(task.encoded.shots[0].times_s.std()), 1e-4))
    for sign in (1, -1):
        if step_s and settings.delay_us is not None:
            yield "another delay, which delay_us=auto finds", replace(task, delay_s=task.delay_s + sign * step_s)
        maps = replace(task.maps, b0_hz=task.maps.b0_hz + sign * step_hz)
        yield f"b0_offset_hz={settings.b0_offset_hz + sign * step_hz:.0f} or so", replace(task, maps=maps)
