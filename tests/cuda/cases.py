"""Random problems, and their sums written out in float64."""

import numpy as np

from nfsense_core.encoding.cuda.library import runtime
from nfsense_core.encoding.cuda.variants import Layout
from nfsense_core.encoding.problem import Problem
from nfsense_core.fields.basis import ORDER_OF_TERM, basis


def noise(*shape, seed=1):
    random = np.random.default_rng(seed)
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)).astype(np.complex64)


def random_problem(samples=50, voxels=60, coils=3, terms=16, shots=1, k_max=3000.0, centre_m=0.0, k0=0.0):
    random = np.random.default_rng(2)
    fields = random.uniform(-k_max, k_max, (shots, samples, terms))
    fields[..., 0] += k0
    return Problem.checked(
        random.uniform(0, 0.07, (shots, samples)),
        fields * 2.0 ** (ORDER_OF_TERM[:terms] > 1),
        centre_m + random.uniform(-0.11, 0.11, (voxels, 3)),
        random.uniform(-400, 400, voxels),
        noise(voxels, coils, seed=3),
    )


def true_phasors(problem):
    count = problem.terms.shape[-1]
    phase = problem.terms.reshape(-1, count) @ basis(problem.positions, count).T
    decay = np.outer(problem.times - problem.decay.start_s, problem.decay.r2star) if problem.decay else 0
    return np.exp(1j * (phase + 2 * np.pi * np.outer(problem.times, problem.b0_hz)) - decay)


def true_forward(problem, x):
    return (true_phasors(problem) @ (problem.sensitivities * x[:, None])).reshape(problem.data_shape)


def true_adjoint(problem, y):
    return (problem.sensitivities.conj() * (true_phasors(problem).conj().T @ y.reshape(-1, problem.coils))).sum(axis=1)


def true_normal(problem, x):
    return true_adjoint(problem, true_forward(problem, x))


def error(found, right):
    assert found.shape == right.shape
    return np.linalg.norm(found - right) / np.linalg.norm(right)


def variant_errors(name, problem, height=70):
    """Of forward, adjoint and normal, on the first device."""
    cupy, matrix = runtime().cupy, true_phasors(problem)
    images, signal = noise(problem.voxels, problem.coils), noise(problem.times.size, problem.coils)
    cupy.cuda.Device(0).use()
    variant = Layout(name, height).build(problem)
    return [
        error(variant.forward(cupy.asarray(images)).get(), matrix @ images),
        error(variant.adjoint(cupy.asarray(signal)).get(), matrix.conj().T @ signal),
        error(variant.normal(cupy.asarray(images)).get(), matrix.conj().T @ (matrix @ images)),
    ]
