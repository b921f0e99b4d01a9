"""A greedy search: take the change that helps most, and look again, until none helps."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from gadgets.settings import Settings
from gadgets.settings.scan import DELAY_SEARCH_US
from gadgets.stages.delay import with_delay
from gadgets.stages.model import ImageIndex, Observer, Task
from gadgets.stages.notices.residual import BAD_FIT
from gadgets.stages.trials import TrialImage, silence
from gadgets.tools.check.hypotheses import B0_SIGN, BLIPS, HYPOTHESES, LAYOUT, Changes, Hypothesis, remedies
from gadgets.tools.check.trials import WIDE_SEARCH_US, Trial, TrialRunner, Verdict
from nfsense_core import InputError
from nfsense_core.diagnosis.frequency import best_offset_hz

_MOST_ROUNDS = 8
_ALIKE = 1.0005  # residuals within this factor differ by rounding


@dataclass(frozen=True)
class Row:
    """The best alternative that one suspect offers to the best settings."""

    label: str
    trial: Trial | None  # None: with no verdict, the suspect does not apply to this scan
    verdict: Verdict | None


@dataclass(frozen=True)
class Findings:
    index: ImageIndex
    refusal: str  # of the present settings; empty if there is none
    present: Trial | None
    best: Trial
    to_add: Changes  # empty if the present settings are best
    rows: list[Row]


def search(trial_slice: TrialImage, settings: Settings, tick: Callable[[], object] = lambda: None) -> Findings:
    """`tick` is called for each trial. Raises InputError if the excerpt is refused whatever is tried."""
    given = settings
    settings, refusal = _as_recon_would(trial_slice, given)
    with silence():
        starts = list(_accepted(trial_slice, settings, {}))
        if not starts:
            raise InputError(refusal)
        round_ = _Round(trial_slice, settings, starts[0], tick)
        if refusal:
            round_ = _Round(trial_slice, settings, (round_.least_of(starts) or round_.best).changes, tick)
        for _ in range(_MOST_ROUNDS):
            if (better := round_.better()) is None:
                break
            round_ = _Round(trial_slice, settings, better.changes, tick)
        rows, present = round_.rows, round_.runner.trial({})
        to_add = _words_needed(trial_slice, given, round_)
    return Findings(trial_slice.index, refusal, present, round_.best, to_add, rows)


def _words_needed(trial_slice: TrialImage, given: Settings, last: "_Round") -> Changes:
    """The best changes, less the delay if the user's `auto` does find it once the others are made."""
    others = {name: text for name, text in last.best.changes.items() if name != "delay_us"}
    if given.delay_us is None and others and others != last.best.changes:
        estimated, _ = _as_recon_would(trial_slice, given.updated(others))
        trial = last.runner.trial({**others, "delay_us": f"{estimated.delay_us:g}"})
        if trial and last.best.against(trial) is not Verdict.BETTER:
            return others
    return last.best.changes


def _as_recon_would(trial_slice: TrialImage, settings: Settings) -> tuple[Settings, str]:
    """The settings with a number for their delay, and why they are refused, if they are."""
    try:
        (task,) = with_delay([trial_slice.task(settings)], settings, Observer())
        assert isinstance(task, Task)
        task.shots()
    except InputError as error:
        return replace(settings, delay_us=settings.delay_us or 0.0), str(error)
    return replace(settings, delay_us=round(task.delay_s * 1e6, 9)), ""


def _accepted(trial_slice: TrialImage, settings: Settings, changes: Changes) -> Iterator[Changes]:
    """The ways past every refusal. Each refusal names the setting that decides it."""
    try:
        trial_slice.task(settings.updated(changes)).shots()
    except InputError as error:
        for remedy in remedies(error, changes):
            yield from _accepted(trial_slice, settings, {**changes, **remedy})
    else:
        yield changes


class _Round:
    """The alternatives to the best settings so far."""

    def __init__(
        self, trial_slice: TrialImage, settings: Settings, changes: Changes, tick: Callable[[], object]
    ) -> None:
        self.runner = TrialRunner(trial_slice, settings, changes, tick)
        left_out = [LAYOUT] * trial_slice.has_recordings + [BLIPS] * (trial_slice.index.factor == 1)
        self._hypotheses = [hypothesis for hypothesis in HYPOTHESES if hypothesis not in left_out]
        best = self.runner.trial(changes)
        if best is None:
            raise InputError(f"{trial_slice.index} cannot be reconstructed. Run `nfsense recon` to see why.")
        self.best = best

    @cached_property
    def rows(self) -> list[Row]:
        found = [(hypothesis.label, self._alternative(hypothesis)) for hypothesis in self._hypotheses]
        return [
            *(Row(label, trial, trial.against(self.best) if trial else None) for label, trial in found),
            self._fitted("B0 offset", self._with_best_offset(self.runner.base)),
            self._fitted("delay", self._with_best_delay()),
        ]

    def better(self) -> Trial | None:
        trials = [row.trial for row in self.rows if row.trial and row.verdict is Verdict.BETTER]
        if not trials and self.best.unexplained >= BAD_FIT:
            trials = [pair for pair in [self._best_pair()] if pair and pair.against(self.best) is Verdict.BETTER]
        return self._pruned(_least(trials)) if trials else None

    def least_of(self, options: list[Changes], base: Changes | None = None) -> Trial | None:
        trials = self._trials(options, self.runner.base if base is None else base)
        return _least(trials) if trials else None

    def _trials(self, options: list[Changes], base: Changes) -> list[Trial]:
        return [trial for option in options if (trial := self.runner.trial({**base, **option}))]

    def _alternative(self, hypothesis: Hypothesis) -> Trial | None:
        trials = self._trials(self.runner.shortlist(hypothesis.options), self.runner.base)
        trial = closest_rival(trials, self.best) if trials else None
        if trial and hypothesis is B0_SIGN and self.runner.settings.b0_offset_hz:
            return self._with_best_offset(trial.changes) or trial  # the offset may have made up for the wrong sign
        return trial

    def _fitted(self, label: str, trial: Trial | None) -> Row:
        if trial is None:
            return Row(label, None, Verdict.UNDECIDED)
        return Row(label, trial, Verdict.BETTER if trial.against(self.best) is Verdict.BETTER else Verdict.NO_GAIN)

    def _with_best_offset(self, base: Changes) -> Trial | None:
        task, settings = self.runner.task(base), self.runner.settings
        further_hz = best_offset_hz(task.shots(), task.maps, self.runner.options, self.runner.resources)
        if further_hz is None:
            return None
        return self._zero_or(base, "b0_offset_hz", [round(settings.b0_offset_hz + further_hz, 1)])

    def _with_best_delay(self) -> Trial | None:
        """It is sought around zero and around the present one, and further out only where it is not found near."""
        runner, delays_us = self.runner, []
        for centre_s in {0.0, runner.delay_s if abs(runner.delay_s) > DELAY_SEARCH_US * 0.8e-6 else 0.0}:
            for reach_us in (DELAY_SEARCH_US, WIDE_SEARCH_US):
                survey = runner.survey(centre_s, reach_us * 1e-6)
                if survey and survey.decides:
                    delay_s = survey.refined_s(runner.resources)
                    delays_us.append(round((delay_s + runner.navigator_delay_s) * 1e6, 2))
                    if not survey.is_at_edge(round(delay_s, 8)):
                        break
        return self._zero_or(runner.base, "delay_us", delays_us)

    def _zero_or(self, base: Changes, name: str, values: list[float]) -> Trial | None:
        """The best of `values`, or zero where that undoes a setting and does as well."""
        trial = self.least_of([{name: f"{value + 0.0:g}"} for value in values], base)
        if trial and getattr(self.runner.settings, name):
            zero = self.runner.trial({**base, name: "0"})
            if zero and trial.against(zero) is not Verdict.BETTER:
                return zero
        return trial

    def _best_pair(self) -> Trial | None:
        gross = [
            [option for option, _, _ in self.runner.distinct(hypothesis.options)]
            for hypothesis in self._hypotheses
            if hypothesis.is_gross
        ]
        pairs = [
            {**one, **other}
            for ones, others in itertools.combinations(gross, 2)
            for one, other in itertools.product(ones, others)
        ]
        return self.least_of(self.runner.shortlist(pairs))

    def _pruned(self, best: Trial) -> Trial:
        """Without the changes that only made up for a mistake that has since been mended."""
        kept = best
        for name in self.runner.base:
            without = self.runner.trial({key: text for key, text in kept.changes.items() if key != name})
            if without and best.against(without) is not Verdict.BETTER:
                kept = without
        return kept


def closest_rival(trials: list[Trial], best: Trial) -> Trial:
    """A trial that leaves the image as it is must not hide one that fits as well and gives another."""
    return _least([trial for trial in trials if trial.against(best) in (Verdict.BETTER, Verdict.UNDECIDED)] or trials)


def _least(trials: list[Trial]) -> Trial:
    """The first whose residual is as low as any."""
    lowest = min(trial.residual for trial in trials)
    return next(trial for trial in trials if trial.residual <= _ALIKE * lowest)
