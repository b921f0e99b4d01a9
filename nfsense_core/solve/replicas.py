"""Noise maps by pseudo-replicas: the same solve again and again, with other noise in the data."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from nfsense_core.encoding.operator import DeviceArray
from nfsense_core.solve.kspace_filter import hull_filter
from nfsense_core.solve.model import Model, Solution, SolverOptions, Watch

# With the smoothing, either count gives each voxel's noise to about 5 %.
_REPLICAS, _REPLICAS_OF_A_VOLUME = 32, 16
_SMOOTHING = (1.0, 2.0, 1.0)
_CLEAR_SIGNAL = 1e4  # in noise variances; beyond it the magnitude's noise is Gaussian

Solver = Callable[[Model, np.ndarray, SolverOptions, Watch], Solution]
ReplicaWatch = Callable[[int, float, DeviceArray, int], str | None]  # a Watch that also takes the replica's number


class NoiseMaps(NamedTuple):
    """Each is (slice, phase, read), and zero outside the mask."""

    noise: np.ndarray  # the standard deviation of the magnitude
    gfactor: np.ndarray


def noise_maps(
    solver: Solver, model: Model, data: np.ndarray, options: SolverOptions, found: Solution, watch: ReplicaWatch
) -> NoiseMaps | None:
    """Of the image that `solver` has `found` in `data`, or None if `watch` ends it. It needs the operator's session."""
    variance, interruption = options.noise_variance, None
    assert variance is not None
    as_found = replace(options, series_count=found.iterations, series_penalty=found.penalty)

    def shown(iteration: int, residual: float, x: DeviceArray) -> str | None:
        nonlocal interruption
        interruption = watch(iteration, residual, x, replica)
        return interruption

    operator, acquired = model.operator, data.any(axis=-1, keepdims=True)
    # CG's steps follow the signal, so noise alone would get other steps: it is added to the data. A threshold must not
    # meet the noise twice, so there it is added to what the image predicts.
    base = data if found.penalty is None else acquired * operator.download(operator.apply_forward(found.x))
    random, deviation = np.random.default_rng(0), acquired * np.float32((variance / 2) ** 0.5)
    count = _REPLICAS_OF_A_VOLUME if len(model.grid.encoded_axes) == 3 else _REPLICAS

    def uniform(solution: Solution) -> np.ndarray:
        """The image (voxels,) without j, so that its noise varies slowly whatever the scale of the maps."""
        return model.image(solution.x)[model.mask] / model.correction

    image = uniform(found)
    sums, squares = np.zeros_like(image), np.zeros(len(image))
    for replica in range(1, count + 1):  # noqa: B007
        noise = random.standard_normal((*data.shape, 2), np.float32).view(np.complex64)[..., 0]
        solution = solver(model, base + deviation * noise, as_found, shown)
        if interruption:
            return None
        change = uniform(solution) - image
        sums += change
        squares += np.abs(change) ** 2
    scatter = _smoothed((squares - np.abs(sums) ** 2 / count).clip(0) / (count - 1), model)

    # The same samples, spread evenly over the part of k-space that the trajectory reaches, would leave this much.
    reached = hull_filter(operator.problem.terms, model.grid) if model.passed is None else model.passed
    ideal = reached.mean() ** 2 * variance / operator.problem.times.size
    maps = np.zeros((2, *model.mask.shape))
    maps[:, model.mask] = rician_deviation(np.abs(image), scatter) * model.correction, np.sqrt(scatter / ideal)
    return NoiseMaps(*maps)


def rician_deviation(magnitude: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The standard deviation of a `magnitude` with complex noise of `variance`. It is less without signal."""
    signal = np.clip(magnitude**2 / np.where(variance > 0, variance, 1) - 1, 0, _CLEAR_SIGNAL)
    laguerre = (1 + signal) * special.i0e(signal / 2) + signal * special.i1e(signal / 2)
    return np.sqrt(variance * (1 + signal - np.pi / 4 * laguerre**2))


def _smoothed(values: np.ndarray, model: Model) -> np.ndarray:
    """`values` (voxels,), averaged with their neighbours in the mask. That does the work of four times the replicas."""
    both = np.zeros((2, *model.mask.shape))
    both[0, model.mask], both[1, model.mask] = values, 1
    for axis in model.grid.encoded_axes:
        both = ndimage.correlate1d(both, _SMOOTHING, 1 + axis, mode="constant")
    return both[0, model.mask] / both[1, model.mask]
