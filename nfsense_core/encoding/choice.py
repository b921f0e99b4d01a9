"""Chooses an engine by predicted time. On the CPU the choice depends on neither timing, threads nor memory."""

import logging
from contextlib import suppress
from math import inf

from nfsense_core.encoding import cuda, exact, machine
from nfsense_core.encoding.exact import ExactOperator
from nfsense_core.encoding.fast import Sketch, sketch_seconds
from nfsense_core.encoding.operator import EncodingOperator
from nfsense_core.encoding.problem import Problem
from nfsense_core.resources import Resources

log = logging.getLogger(__name__)

_OPERATIONS = 16  # normal operations in a typical solve
_WORTH_A_GPU_SECONDS = 0.05  # a shorter solve would not repay the GPU's self-check
_WORTH_A_SKETCH = 4  # times what it costs: building costs as much again, and the tree may not pay at all


class _Forecast:
    """What a solve would take on one core with each of the CPU's engines."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        isa = machine.instruction_set()
        self._problem = problem
        self._exact, self._fast = _OPERATIONS * exact.predicted_seconds(problem, isa), inf
        if self._exact > _WORTH_A_SKETCH * sketch_seconds(problem):
            self._sketch = Sketch(problem, tolerance, isa)
            self._fast = self._sketch.build_seconds + _OPERATIONS * self._sketch.operation_seconds
        self.seconds = min(self._exact, self._fast)
        log.debug("Predicted on one core: exact %.3g s, fast %.3g s", self._exact, self._fast)

    def operator(self, resources: Resources) -> EncodingOperator:
        tree = self._sketch.build(resources) if self._fast < self._exact else None
        return tree or ExactOperator(self._problem, resources)


def cheapest(problem: Problem, tolerance: float, resources: Resources) -> EncodingOperator:
    forecast = _Forecast(problem, tolerance)
    on_cpu = forecast.seconds / resources.threads
    if on_cpu > _WORTH_A_GPU_SECONDS and cuda.available():
        on_gpu = _OPERATIONS * cuda.predicted_seconds(problem, resources)
        log.debug("Predicted: cuda %.3g s, %d cores %.3g s", on_gpu, resources.threads, on_cpu)
        if on_gpu < on_cpu:
            with suppress(cuda.DeviceMemoryError):
                return cuda.cuda_operator(problem, resources)
    return forecast.operator(resources)


def cheapest_on_cpu(problem: Problem, tolerance: float, resources: Resources) -> EncodingOperator:
    return _Forecast(problem, tolerance).operator(resources)


def fast_or_exact(
    problem: Problem, tolerance: float, resources: Resources, instruction_set: str | None = None
) -> EncodingOperator:
    """The tree wherever its operations are cheaper than the direct sum's, whatever planning costs."""
    isa = instruction_set or machine.instruction_set()
    sketch = Sketch(problem, tolerance, isa)
    pays = sketch.operation_seconds < exact.predicted_seconds(problem, isa)
    return (sketch.build(resources) if pays else None) or ExactOperator(problem, resources, isa)
