"""Chooses an engine by predicted time. On the CPU the choice depends on neither timing nor threads."""

import logging
from contextlib import suppress
from functools import cached_property
from math import inf

from nfsense_core.encoding import cuda, exact, fast, fourier, machine
from nfsense_core.encoding.coordinates import Coordinates
from nfsense_core.encoding.exact import ExactOperator
from nfsense_core.encoding.operator import EncodingOperator
from nfsense_core.encoding.problem import Problem
from nfsense_core.resources import Resources

log = logging.getLogger(__name__)

_OPERATIONS = 16  # normal operations in a typical solve
_WORTH_A_GPU_SECONDS = 0.05  # a shorter solve would not repay the GPU's self-check
_WORTH_A_DRAFT = 4  # times what it costs: building costs as much again, and it may not pay at all
_MOST_SHARING = 4  # a series may stop early, or change its trajectory

Draft = fast.Draft | fourier.Draft


class Forecast:
    """What a solve would take on one core with each of the CPU's engines. A draft is made only where it may pay."""

    def __init__(
        self, problem: Problem, tolerance: float, resources: Resources, isa: str | None = None, solves: int = 1
    ) -> None:
        """So many `solves` are expected to share the cost of planning."""
        self.problem, self.resources = problem, resources
        self._share = 1 / min(solves, _MOST_SHARING)
        self._tolerance, self._isa = tolerance, isa or machine.instruction_set()
        self._exact_operation_seconds = exact.predicted_seconds(problem, self._isa)
        self._drafts: dict[str, Draft] = {}
        self._fourier: fourier.Draft | None = None

    @cached_property
    def seconds(self) -> float:
        """With the quickest engine."""
        worth_a_tree = self._share * _WORTH_A_DRAFT * fast.draft_seconds(self.problem)
        if self._best() > min(worth_a_tree, self._share * _WORTH_A_DRAFT * fourier.draft_seconds(self.problem)):
            self.fourier_within(min(self._best(), worth_a_tree))
            if self._best() > worth_a_tree:
                self._drafts["fast"] = self._tree
            self.fourier_within(self._best())
        log.debug(
            "Predicted on one core: %s", ", ".join(f"{name} {time:.3g} s" for name, time in self._times().items())
        )
        return self._best()

    def fourier_within(self, seconds: float) -> fourier.Draft | None:
        """The draft, unless it is clear that its solve would exceed `seconds`."""
        if not self._fourier and self._least_fourier_seconds < seconds:
            slack = seconds / self._least_fourier_seconds
            inputs = self.problem, self._coordinates, self._tolerance, self._isa
            if draft := fourier.Draft.of(*inputs, slack, self.resources.memory_bytes):
                self._fourier = self._drafts["fourier"] = draft
        return self._fourier

    def operator(self) -> EncodingOperator:
        """The quickest, or the next if that fails its self-check."""
        if self.seconds == self._times()["exact"]:
            return self._exact()
        if self.seconds == self._times().get("fast"):
            return self.tree_or_exact()
        return self.fourier_or_others()

    def fourier_or_others(self) -> EncodingOperator:
        """Whatever it costs, wherever the voxels and the rank allow."""
        return ((draft := self.fourier_within(inf)) and draft.build(self.resources)) or self.tree_or_exact()

    def tree_or_exact(self) -> EncodingOperator:
        """The tree wherever its operations are cheaper than the direct sum's, whatever planning costs."""
        pays = self._tree.operation_seconds < self._exact_operation_seconds
        return (self._tree.build(self.resources) if pays else None) or self._exact()

    def _exact(self) -> EncodingOperator:
        return ExactOperator(self.problem, self.resources, self._isa)

    def _times(self) -> dict[str, float]:
        drafted = {
            name: self._share * each.build_seconds + _OPERATIONS * each.operation_seconds
            for name, each in self._drafts.items()
        }
        return {"exact": _OPERATIONS * self._exact_operation_seconds} | drafted

    def _best(self) -> float:
        return min(self._times().values())

    @cached_property
    def _coordinates(self) -> Coordinates:
        return Coordinates.of(self.problem, self._tolerance)

    @cached_property
    def _tree(self) -> fast.Draft:
        return fast.Draft(self.problem, self._coordinates, self._tolerance, self._isa)

    @cached_property
    def _least_fourier_seconds(self) -> float:
        return fourier.least_seconds(self.problem, self._coordinates, self._tolerance, _OPERATIONS)


def cheapest(forecast: Forecast) -> EncodingOperator:
    """A card takes the image if, after the work that it already has, it would finish before the image's own cores."""
    on_cpu = forecast.seconds / forecast.resources.threads
    if on_cpu > _WORTH_A_GPU_SECONDS and cuda.available():
        with suppress(cuda.DeviceMemoryError):
            if operator := on_gpu(forecast, on_cpu):
                return operator
    return forecast.operator()


def on_gpu(forecast: Forecast, within_seconds: float = inf) -> EncodingOperator | None:
    """The direct sum or the Fourier engine, whichever is quicker there. None only if no card finishes in time."""
    problem, resources = forecast.problem, forecast.resources
    direct = _OPERATIONS * cuda.predicted_seconds(problem, resources)
    log.debug("Predicted: cuda %.3g s by the direct sum, %d cores %.3g s", direct, resources.threads, within_seconds)
    if _WORTH_A_DRAFT * fourier.draft_seconds(problem) < direct < inf and (draft := forecast.fourier_within(inf)):
        planning = draft.planning_seconds / resources.threads
        seconds = planning + _OPERATIONS * cuda.predicted_seconds(problem, resources, draft)
        log.debug("Predicted: cuda %.3g s by FFTs", seconds)
        if seconds < min(direct, within_seconds):
            with suppress(cuda.DeviceMemoryError):
                if operator := cuda.cuda_operator(problem, resources, draft, _OPERATIONS, within_seconds - planning):
                    return operator
    if direct < within_seconds or within_seconds == inf:
        return cuda.cuda_operator(problem, resources, None, _OPERATIONS, within_seconds)
    return None
