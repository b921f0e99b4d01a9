"""What an image's residual says of the settings: a warning that names the likely one, or a failure."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gadgets.settings import Settings
from gadgets.stages.gather import Gathered
from gadgets.stages.model import Failure, ImageIndex, Solved, Task
from gadgets.stages.terms.blips import SHIFTS
from gadgets.stages.trials import TrialImage, silence
from gadgets.warning_log import hearing
from nfsense_core import InputError
from nfsense_core.diagnosis.coarse import TRIAL, TRIAL_CELLS, Centre, descend, misfit
from nfsense_core.diagnosis.delay import phase_rate
from nfsense_core.diagnosis.residual import unexplained
from nfsense_core.fields.basis import LINEAR

log = logging.getLogger(__name__)

# Of the data's norm, beyond what noise explains.
BAD_FIT = 0.1
_SUSPECT_FIT = 0.01
_LEAST_GAIN = 0.005
_STEP_RAD = 0.3  # RMS; the step by which a delay or a frequency is tried
_DELAY_REACHES_S = (3e-5, 1e-5, 3e-6)
_MOST_STEPS = 5
_MOSTLY = 0.7  # of the samples must have terms in every trial
_AXIS_MAPS = ("+x,+y,+z", "-x,+y,+z", "+x,-y,+z", "-x,-y,+z", "+y,+x,+z")
_CHECK = "Run `nfsense check` on this scan"
_LEAST_RAD_PER_M = 6.0  # RMS. Blips between bands 100 mm apart make 11 or more; measured spirals leave 0.3
_MOST_OF_PLANE = 1.0  # of k's spread along the plane's narrowest direction, which a wrong axis leaves near 0
_DRIFT_DEGREE = 6


# A hypothesis must lower the squared residual by this fraction of it, and by this of what lies above the noise.
_OF_RESIDUAL, _OF_EXCESS = 0.1, 0.3


class ResidualCheck:
    """Judges the first image that has signal thoroughly, since a mistake in the set-up spoils all images alike."""

    def __init__(
        self, trial_image: Callable[[Gathered], TrialImage], settings: Settings, has_external_b0: bool
    ) -> None:
        self._trial_image, self._settings, self._has_external_b0 = trial_image, settings, has_external_b0
        self._readouts: dict[ImageIndex, Gathered] | None = {}  # of the images under way, until one has been judged
        self._has_warned = False
        self._advice: str | None = None  # from the image that was judged; it holds for all
        self._sign_of_bands: str | None = None  # likewise

    def remembering(self, images: Iterable[Gathered | Failure]) -> Iterator[Gathered | Failure]:
        for image in images:
            if (readouts := self._readouts) is not None and isinstance(image, Gathered):
                readouts[image.index] = image
            yield image

    def judged(self, results: Iterable[Solved | Failure]) -> Iterator[Solved | Failure]:
        for result in results:
            image = (self._readouts or {}).pop(result.index, None)
            is_doubtful = image or self._advice or self._sign_of_bands
            is_due = isinstance(result, Solved) and (is_doubtful or result.reconstruction.residual >= BAD_FIT)
            if isinstance(result, Solved) and is_due and result.task.has_signal():
                yield from self._judged(result, self._trial_image(image) if image else None)
            else:
                yield result

    def _judged(self, solved: Solved, image: TrialImage | None) -> Iterator[Solved | Failure]:
        task, residuals, noise = solved.task, solved.reconstruction.cg_residuals, solved.task.noise_fraction()
        damped = self._settings.tikhonov / 4  # the most of the energy that the weight itself leaves unfitted
        beyond = unexplained(residuals, noise + damped)
        if image:
            self._readouts = None
            excess = unexplained(residuals, task.noise_left() + damped)
            with silence():
                self._advice = self._likely_mistake(image, task, excess)
            if excess >= _SUSPECT_FIT and self._settings.multiband_factor is None:
                self._sign_of_bands = sign_of_bands(task)
        if self._sign_of_bands:
            reason = (
                f"{self._sign_of_bands}, and one slice does not explain its data, so it probably mixes several. Set "
                "multiband_factor and multiband_spacing_mm, or multiband_factor=1 if it is not multiband."
            )
            yield solved.warned([reason])
            yield Failure(solved.index, reason, is_written=True)
            return
        advice, is_bad = self._advice, beyond >= BAD_FIT
        fit = f"The residual is {solved.reconstruction.residual:.3f}, where noise would leave {noise**0.5:.3f} at most."
        if advice or is_bad:
            check = f"{_CHECK} to look for a wrong sign, axis, unit or delay.{_of_bands(task)}"
            check = f"The data fit better with {advice}. {_CHECK} to be sure." if advice else check
            warning = f"the model explains the data {'badly' if is_bad else 'less well than it could'}. {fit} {check}"
            if not self._has_warned:
                self._has_warned = True
                with hearing():  # the other images are judged by their own residuals
                    log.warning("%s: %s This is said only once.", solved.index, warning)
            solved = solved.warned([warning])
        if is_bad and solved.reconstruction.stop_reason in ("noise", "settled"):  # the rule takes any misfit for noise
            solved = replace(solved, reconstruction=replace(solved.reconstruction, stop_reason="model error"))
        yield solved
        if beyond**2 >= (1 - noise) / 2:
            remedy = f"Try {advice}." if advice else f"{_CHECK}.{_of_bands(task)}"
            reason = f"The model explains less than half of its signal, so it was written but is wrong. {fit} {remedy}"
            yield Failure(solved.index, reason, is_written=True)

    def _likely_mistake(self, image: TrialImage, task: Task, excess: float) -> str | None:
        """The setting that lowers the residual of a reduced problem most, if it does so clearly."""
        hypotheses, is_suspect = list(self._hypotheses(image, task, excess)), excess >= _SUSPECT_FIT
        if not (hypotheses or is_suspect):
            return None
        reach_s = next((s for s in _DELAY_REACHES_S if is_suspect and _coverage(task, s) > _MOSTLY), 0.0)
        if _coverage(task, reach_s) < _MOSTLY:
            return None
        rows = task.rows_covered((task.delay_s - reach_s, task.delay_s + reach_s))
        task = task.with_rows(rows)
        shots = task.shots()
        centre = Centre.of([shots], task.maps, cells=TRIAL_CELLS if is_suspect or self._has_external_b0 else None)

        def cost(trial: Task) -> float:
            return misfit(centre.shots(trial.shots()), centre.coarse(trial.maps), TRIAL, self._settings.resources)

        try:
            present, costs = cost(task), {}
        except InputError:
            return None
        for words, settings in hypotheses:
            with suppress(InputError):
                costs[cost(image.task(settings).with_rows(rows))] = words
        if reach_s and self._settings.delay_us is not None:
            step_s = _STEP_RAD / phase_rate(task.encoded.sampled, task.delay_s, task.maps)
            late_s, least = _nearest_best(
                lambda s: cost(replace(task, delay_s=task.delay_s + s)), present, step_s, reach_s
            )
            late_s += task.delay_s + image.navigator_delay_s
            costs[least] = f"delay_us={late_s * 1e6:.1f}, which delay_us=auto refines"
        if is_suspect:
            step_hz = 2 * _STEP_RAD / (2 * np.pi * max(float(shots.times.std()), 1e-4))
            more_hz, least = _nearest_best(lambda hz: cost(_detuned(task, hz)), present, step_hz, 8 * step_hz)
            costs[least] = f"b0_offset_hz={self._settings.b0_offset_hz + more_hz:.0f}"
        noise_left = replace(task, maps=centre.maps).noise_left(centre.shots(shots).data)
        margin = max(_OF_RESIDUAL * present, _OF_EXCESS * (present - noise_left), _LEAST_GAIN**2)
        return costs[min(costs)] if costs and min(costs) < present - margin else None

    def _hypotheses(self, image: TrialImage, task: Task, excess: float) -> Iterator[tuple[str, Settings]]:
        read, grid = task.encoded, task.maps.grid
        settings = replace(self._settings, delay_us=task.delay_s * 1e6)
        settings = replace(settings, traj_unit=read.traj_unit or settings.traj_unit)
        offsets = np.abs(np.array(grid.axes) @ grid.centre_m) / grid.spacing_m * np.greater(grid.shape, 1)  # voxels
        is_suspect, is_assumed = excess >= _SUSPECT_FIT, read.traj_unit and not settings.fov_shift
        changes: list[tuple[str, str]] = []
        if (is_suspect or self._has_external_b0) and task.maps.b0_hz.any():
            changes.append(("b0_sign", f"{-settings.b0_sign:+}"))
        if not settings.self_calibrate:  # whose maps have been fitted to the present reading
            if offsets.max() > 0.5 and (is_suspect or is_assumed):
                changes.append(("fov_shift", "off" if read.is_demodulated else "all"))
            if task.index.factor > 1 and offsets[0] > 0.5 and (is_suspect or is_assumed):
                changes += [("fov_shift", axes) for axes in ("all", "read,phase", "slice")]
            if task.index.factor > 1 and is_suspect and read.traj_unit:
                changes += [("caipi_shift", shift) for shift in (SHIFTS if settings.caipi_shift else ["traj"])]
            if is_suspect:
                changes += [("fov_shift", axis) for axis in ("read", "phase") if min(offsets[1:]) > 0.5]
                has_k0 = settings.girf or not read.traj_unit
                changes += [("k0", "off" if settings.k0 == "on" else "on")] if has_k0 else []
            if excess >= BAD_FIT:
                changes += [("phase_sign", "+1"), ("phase_sign", "-1")]
                changes += [("axis_map", axes) for axes in _AXIS_MAPS]
                changes += [("traj_unit", unit) for unit in read.other_units]
                changes += [] if read.traj_unit else [("term_unit", "cycles" if settings.term_unit == "rad" else "rad")]
        return ((f"{name}={text}", settings.updated({name: text})) for name, text in changes)


def _of_bands(task: Task) -> str:
    if task.index.factor > 1:
        return " Check multiband_factor and multiband_spacing_mm too."
    return "" if task.index.is_volume else " A multiband scan needs multiband_factor and multiband_spacing_mm."


def _coverage(task: Task, reach_s: float) -> float:
    return min(rows.mean() for rows in task.rows_covered((task.delay_s - reach_s, task.delay_s + reach_s)))


def _detuned(task: Task, offset_hz: float) -> Task:
    return replace(task, maps=replace(task.maps, b0_hz=task.maps.b0_hz + offset_hz))


def _nearest_best(cost: Callable[[float], float], present: float, step: float, reach: float) -> tuple[float, float]:
    """The change within `reach` that leads to the nearest minimum, and its cost. `present` is that of no change."""
    best = descend(lambda change: cost(change) if change else present, 0.0, step, (-reach, reach), _MOST_STEPS)
    return best, cost(best) if abs(best) > step / 4 else present


def sign_of_bands(task: Task) -> str | None:
    """In words."""
    if task.index.factor > 1 or task.index.is_volume:
        return None
    if (factor := task.index.encoding.acceleration[1]) > 1:
        return f"The header gives this 2D scan an acceleration of {factor} along the slice axis"
    shots = task.shots()
    k = shots.terms[0, :, LINEAR] @ np.transpose(task.maps.grid.axes)
    if len(k) < 8 * _DRIFT_DEGREE:
        return None
    # What a tilt, cross terms, their delays and a drift put there.
    drifts = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(k)), _DRIFT_DEGREE)
    causes = np.column_stack([k[:, 1:], np.gradient(k[:, 1:], axis=0), drifts])
    blips = np.std(k[:, 0] - causes @ np.linalg.lstsq(causes, k[:, 0])[0])
    narrowest = np.sqrt(max(np.linalg.eigvalsh(np.cov(k[:, 1:].T))[0], 0))
    if _LEAST_RAD_PER_M < blips < _MOST_OF_PLANE * narrowest:
        return "The field terms have blips along the slice axis"
    return None
