"""`engine=auto`: the engine with the least predicted time for planning and a typical solve."""

import logging
from contextlib import suppress

from nfsense_core.encoding import cuda
from nfsense_core.encoding.exact import ExactOperator
from nfsense_core.encoding.fast import fast_operator
from nfsense_core.encoding.operator import EncodingOperator
from nfsense_core.encoding.problem import Problem
from nfsense_core.resources import Resources

log = logging.getLogger(__name__)

_OPERATIONS = 16
_WORTH_A_GPU_SECONDS = 0.05  # a shorter solve would not repay the GPU's self-check


def cheapest(problem: Problem, tolerance: float, resources: Resources) -> EncodingOperator:
    on_cpu = _OPERATIONS * 2 * problem.times.size * problem.voxels * (3 * problem.coils + 30) / 6e10 / resources.threads
    if on_cpu > _WORTH_A_GPU_SECONDS and cuda.available():
        on_gpu = _OPERATIONS * cuda.predicted_seconds(problem, resources)
        log.debug("Predicted: %.3g s on the CPU, %.3g s on the GPU", on_cpu, on_gpu)
        if on_gpu < on_cpu:
            with suppress(cuda.DeviceMemoryError):
                return cuda.cuda_operator(problem, resources)
    return cheapest_on_cpu(problem, tolerance, resources)


def cheapest_on_cpu(problem: Problem, tolerance: float, resources: Resources) -> EncodingOperator:
    worth_planning = problem.times.size * problem.voxels > 2e6
    return (worth_planning and fast_operator(problem, tolerance, resources)) or ExactOperator(problem, resources)
