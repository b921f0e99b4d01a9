"""A greedy search: take the change that helps most, and look again, until none helps."""

import itertools
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from gadgets.hosts.check.excerpt import Excerpt
from gadgets.hosts.check.suspects import B0_SIGN, LAYOUT, SUSPECTS, Changes, Suspect, remedies
from gadgets.hosts.check.trials import Bench, Trial, Verdict
from gadgets.settings import Settings
from gadgets.settings.corrections import DELAY_SEARCH_US
from gadgets.stages.delay import with_delay
from gadgets.stages.frame import Frame
from gadgets.stages.task import Task
from nfsense_core.diagnosis.delay import survey_delays
from nfsense_core.diagnosis.frequency import best_offset_hz
from nfsense_core.errors import InputError

_MOST_ROUNDS = 8
_SHORTLIST = 3  # of a suspect's options, those that look best on the centre of k-space are solved in full
_ALIKE = 1.0005  # residuals within this factor differ by rounding


@dataclass(frozen=True)
class Row:
    """The best alternative that one suspect offers to the best settings."""

    label: str
    trial: Trial | None  # None: with no verdict, the suspect does not apply to this scan
    verdict: Verdict | None


@dataclass(frozen=True)
class Findings:
    frame: Frame
    present: Trial | str  # or why they are refused
    best: Trial
    to_add: Changes  # empty if the present settings are best
    rows: list[Row]


def search(excerpt: Excerpt, settings: Settings, tick: Callable[[], object] = lambda: None) -> Findings:
    """`tick` is called for each trial. Raises InputError if the excerpt is refused whatever is tried."""
    is_auto, refusal = settings.delay_us is None, ""
    try:
        (task,) = with_delay([excerpt.task(settings)], settings)
        assert isinstance(task, Task)
        settings = replace(settings, delay_us=round(task.delay_s * 1e6, 9))
    except InputError as error:
        refusal, settings = str(error), replace(settings, delay_us=settings.delay_us or 0.0)
    with _silence():
        starts = list(_accepted(excerpt, settings, {}))
        if not starts:
            raise InputError(refusal)
        searcher = _Searcher(Bench(excerpt, settings, starts[0], tick), excerpt)
        first = searcher.best_of({}, starts) if refusal else searcher.bench.trial({})
        if first is None:
            raise InputError(refusal or f"{excerpt.frame} cannot be reconstructed. `nfsense recon` says why.")
        best, rows = searcher.run(first)
    to_add = dict(best.changes)
    if is_auto and abs(float(to_add.get("delay_us", 0))) < DELAY_SEARCH_US:
        to_add.pop("delay_us", None)  # `auto` will find it
    return Findings(excerpt.frame, refusal or first, best, to_add, rows)


@contextmanager
def _silence() -> Iterator[None]:
    """What the stages say of settings that are only being tried would mislead."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)


def _accepted(excerpt: Excerpt, settings: Settings, changes: Changes) -> Iterator[Changes]:
    """The ways past every refusal. Each refusal names the setting that decides it."""
    try:
        excerpt.task(settings.updated(changes))
    except InputError as error:
        for remedy in remedies(str(error), changes):
            yield from _accepted(excerpt, settings, {**changes, **remedy})
    else:
        yield changes


class _Searcher:
    def __init__(self, bench: Bench, excerpt: Excerpt) -> None:
        self.bench = bench
        self._suspects = [suspect for suspect in SUSPECTS if not (suspect is LAYOUT and excerpt.has_recordings)]

    def run(self, best: Trial) -> tuple[Trial, list[Row]]:
        rows = self._rows(best)
        for _ in range(_MOST_ROUNDS):
            better = [row.trial for row in rows if row.trial and row.verdict is Verdict.BETTER]
            if not better and best.fits_badly:
                better = [pair for pair in [self._best_pair(best)] if pair and pair.against(best) is Verdict.BETTER]
            if not better:
                break
            best = self._pruned(_least(better))
            rows = self._rows(best)
        return best, rows

    def best_of(self, base: Changes, options: list[Changes]) -> Trial | None:
        """The best of the options that make a difference to `base`."""
        distinct = self.bench.distinct(base, options)
        keys = list(distinct)
        if len(keys) > _SHORTLIST:
            # Rounded, so that the earlier of two equals is kept.
            keys.sort(key=lambda key: float(f"{self.bench.glance(key, {**base, **distinct[key]}):.3g}"))
        shortlist = [option for key, option in distinct.items() if key in keys[:_SHORTLIST]]
        return self._least_of([{**base, **option} for option in shortlist])

    def _least_of(self, candidates: list[Changes]) -> Trial | None:
        trials = [trial for changes in candidates if (trial := self.bench.trial(changes))]
        return _least(trials) if trials else None

    def _rows(self, best: Trial) -> list[Row]:
        found = [(suspect.label, self._alternative(best, suspect)) for suspect in self._suspects]
        found.append(("B0 offset", self._with_best_offset(best.changes)))
        rows = [Row(label, trial, trial and trial.against(best)) for label, trial in found]
        delayed = self._with_best_delay(best.changes)
        return [*rows, Row("delay", delayed, delayed.against(best) if delayed else Verdict.UNDECIDED)]

    def _alternative(self, best: Trial, suspect: Suspect) -> Trial | None:
        trial = self.best_of(best.changes, list(suspect.options))
        if trial and suspect is B0_SIGN and self.bench.settings.updated(best.changes).b0_offset_hz:
            return self._with_best_offset(trial.changes)  # the offset may have been fitted to the wrong sign
        return trial

    def _with_best_offset(self, base: Changes) -> Trial | None:
        bench = self.bench
        task = bench.task(base)
        further_hz = best_offset_hz(task.shots(), task.maps, bench.options, bench.settings.resources)
        offset_hz = bench.settings.updated(base).b0_offset_hz + further_hz
        return self._zero_or(base, "b0_offset_hz", [f"{round(offset_hz, 1) + 0.0:g}"])

    def _with_best_delay(self, base: Changes) -> Trial | None:
        bench = self.bench
        if not bench.delay_reach_s:
            return None
        task, reach_s, (low, high) = bench.task(base), bench.delay_reach_s, bench.delay_bounds_s
        centres_s = {0.0, task.delay_s if abs(task.delay_s) > reach_s / 2 else 0.0}
        ranges_s = [(max(low, centre_s - reach_s), min(high, centre_s + reach_s)) for centre_s in centres_s]
        surveys = [survey_delays(task.encoded.sampled, task.maps, span, bench.settings.resources) for span in ranges_s]
        delays_us = [survey.refined_s(bench.settings.resources) * 1e6 for survey in surveys if survey.decides]
        return self._zero_or(base, "delay_us", [f"{round(delay_us, 2) + 0.0:g}" for delay_us in delays_us])

    def _zero_or(self, base: Changes, name: str, values: list[str]) -> Trial | None:
        """The best of `values`, or zero where that undoes a setting and does as well."""
        trial = self._least_of([{**base, name: value} for value in values])
        if trial and getattr(self.bench.settings.updated(base), name):
            zero = self.bench.trial({**base, name: "0"})
            if zero and trial.against(zero) is not Verdict.BETTER:
                return zero
        return trial

    def _best_pair(self, best: Trial) -> Trial | None:
        gross = [
            list(self.bench.distinct(best.changes, list(suspect.options)).values())
            for suspect in self._suspects
            if suspect.is_gross
        ]
        pairs: list[Changes] = [
            {**one, **other}
            for ones, others in itertools.combinations(gross, 2)
            for one, other in itertools.product(ones, others)
        ]
        return self.best_of(best.changes, pairs)

    def _pruned(self, best: Trial) -> Trial:
        """Without the changes that only made up for a mistake that has since been mended."""
        kept = best
        for name in best.changes:
            without = self.bench.trial({key: text for key, text in kept.changes.items() if key != name})
            if without and best.against(without) is not Verdict.BETTER:
                kept = without
        return kept


def _least(trials: list[Trial]) -> Trial:
    """The first whose residual is as low as any."""
    lowest = min(trial.residual for trial in trials)
    return next(trial for trial in trials if trial.residual <= _ALIKE * lowest)
