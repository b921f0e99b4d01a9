"""The direct sum in a fused kernel, which never stores P."""

import numpy as np

from nfsense_core.encoding import _native, machine
from nfsense_core.encoding.operator import EncodingOperator
from nfsense_core.encoding.phase import Factors, Phase, phasors
from nfsense_core.encoding.problem import Problem
from nfsense_core.resources import Resources

_PHASOR_OPERATIONS = 32  # for its phase, its cosine and its sine
_DECAY_OPERATIONS = 14


def predicted_seconds(problem: Problem, instruction_set: str) -> float:
    """Of a normal operation on one core."""
    each = 3 * problem.coils + _PHASOR_OPERATIONS + (_DECAY_OPERATIONS if problem.decay else 0)
    operations = 2 * problem.times.size * problem.voxels * each
    return operations / _native.lanes(instruction_set) * machine.VECTOR_SECONDS


class ExactOperator(EncodingOperator):
    engine = "exact"

    def __init__(self, problem: Problem, resources: Resources, instruction_set: str | None = None) -> None:
        super().__init__(problem)
        phase = Phase.of(problem)
        self._instruction_set = instruction_set or machine.instruction_set()
        self._threads = resources.threads
        self._samples, self._voxels = phase.split(phase.temporal), phase.split(phase.spatial)
        self._sample_phasors = phasors(phase.sample_offset)[:, None]
        self._weights = problem.sensitivities * phasors(phase.voxel_offset)[:, None]
        sides = (decay.elapsed_s(problem.times), decay.r2star) if (decay := problem.decay) else ()
        self._decay = [side.astype(np.float32) for side in sides]  # of the samples and of the voxels

    def apply_forward(self, x: np.ndarray) -> np.ndarray:
        signal = self._sum(self._samples, self._voxels, self._weights * x[:, None], self._decay)
        signal *= self._sample_phasors
        return signal.reshape(self.problem.data_shape)

    def apply_adjoint(self, y: np.ndarray) -> np.ndarray:
        # The phase is symmetric in its two factors, so the same kernel serves: Eᴴy = conj(Eᵀ conj(y)).
        signal = y.reshape(-1, self.problem.coils).conj()
        signal *= self._sample_phasors
        images = self._sum(self._voxels, self._samples, signal, self._decay[::-1])
        return np.einsum("vc,vc->v", images, self._weights).conj()

    def _sum(self, outputs: Factors, inputs: Factors, values: np.ndarray, decay: list[np.ndarray]) -> np.ndarray:
        out = np.empty((len(outputs.wide), values.shape[1]), np.complex64)
        _native.direct_sum(self._instruction_set, outputs, inputs, values, out, self._threads, *decay)
        return out
