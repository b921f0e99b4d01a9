"""Problems of every kind that the engines must serve, and their sums written out in float64."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

FOV = 0.22


def written_out(case, rows=slice(None)):
    """exp(i·phase) for the chosen samples: (samples, voxels), complex128."""
    x, y, z = np.asarray(case["positions"], float).T
    r2 = x**2 + y**2 + z**2
    functions = [
        *(x**0, x, y, z),
        *(x * y, z * y, 3 * z**2 - r2, x * z, x**2 - y**2),
        *(3 * y * x**2 - y**3, x * y * z, y * (5 * z**2 - r2), 5 * z**3 - 3 * z * r2),
        *(x * (5 * z**2 - r2), z * (x**2 - y**2), x**3 - 3 * x * y**2),
        *(z**2, x**2 + y**2, x * z, y * z),
    ]
    terms = np.concatenate(case["terms"])[rows]
    phase = terms @ np.array(functions[: terms.shape[1]])
    return np.exp(1j * (phase + 2 * np.pi * np.outer(np.ravel(case["times"])[rows], case["b0_hz"])))


def true_forward(case, x, matrix=None):
    matrix = written_out(case) if matrix is None else matrix
    return (matrix @ (case["sensitivities"] * x[:, None].astype(complex))).reshape(*case["times"].shape, -1)


def true_adjoint(case, y, matrix=None):
    matrix = written_out(case) if matrix is None else matrix
    return ((np.concatenate(y).conj().T @ matrix).T * case["sensitivities"]).sum(axis=1).conj()


def error(found, truth):
    assert found.shape == truth.shape
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def noise(*shape, seed=0):
    parts = np.random.default_rng(seed).standard_normal((2, *shape))
    return (parts[0] + 1j * parts[1]).astype(np.complex64)


def disc(matrix, depths=(0.0,)):
    along = (np.arange(matrix) - matrix // 2) * FOV / matrix
    grid = np.stack(np.meshgrid(along, along, depths, indexing="ij"), -1).reshape(-1, 3)
    return grid[np.hypot(grid[:, 0], grid[:, 1]) < 0.48 * FOV]


def spiral(matrix, samples, turns, shots=1):
    """kx + i·ky in rad/m: (shots, samples). It starts from rest and ends at a constant speed."""
    u = np.arange(samples) / samples
    radius = u**2 / (u + 0.02) / np.sqrt(0.1 + 0.9 * u)
    return np.pi * matrix / FOV * radius * np.exp(2j * np.pi * (turns * radius + np.arange(shots)[:, None] / shots))


def scan(k, positions, *, kz=0.0, times=None, dwell=4e-6, count=16, coils=4, b0_hz=60.0, roughness=0.0):
    """A scan along `k` with eddy currents of every order, a smooth B0 map and smooth coils."""
    rng = np.random.default_rng(1)
    times = np.broadcast_to(np.arange(k.shape[1]) * dwell if times is None else times, k.shape)
    drivers = np.stack([k.real / abs(k).max(), k.imag / abs(k).max(), times / times.max()], -1)
    sizes = np.repeat([2.0, 3.0, 80.0, 500.0, 60.0], [1, 3, 5, 7, 4])
    terms = (drivers @ rng.uniform(-1, 1, (3, 20)) + roughness * rng.standard_normal((*k.shape, 20))) * sizes
    terms[..., 1:4] += np.stack(np.broadcast_arrays(k.real, k.imag, kz), -1)
    x, y, z = positions.T / FOV
    field = b0_hz * (np.sin(5 * x + 1) * np.cos(4 * y) + z + 1.5 * np.exp(-40 * (x**2 + (y - 0.3) ** 2)))
    angles = 2 * np.pi * np.arange(coils) / coils
    sensitivities = 1 / (0.8 * np.exp(1j * angles) - (x + 1j * y)[:, None])
    return {
        "times": times,
        "terms": terms[..., :count],
        "positions": positions,
        "b0_hz": field,
        "sensitivities": sensitivities.astype(np.complex64),
    }


def random_problem(shots, samples, voxels, coils, count=20, seed=0):
    """No order in time or in space."""
    rng = np.random.default_rng(seed)
    return {
        "times": rng.uniform(0, 0.05, (shots, samples)),
        "terms": rng.uniform(-2000, 2000, (shots, samples, count)),
        "positions": rng.uniform(-0.1, 0.1, (voxels, 3)),
        "b0_hz": rng.uniform(-300, 300, voxels),
        "sensitivities": noise(voxels, coils, seed=seed + 1),
    }


def spiral_out(**options):
    return scan(spiral(40, 1800, 8), disc(40), **options)


def spiral_in_and_out():
    out = spiral(36, 1000, 6)
    return scan(np.hstack([-out[:, :0:-1], out]), disc(36), count=9)


def epi_with_gaps():
    lines, points = 18, 96
    read = -np.cos(np.pi * (np.arange(points) + 8) / (points + 16))
    k = np.concatenate([(-1) ** line * read + 1j * (2 * line / lines - 1) for line in range(lines)])
    times = (np.arange(lines)[:, None] * (points + 23.4) + np.arange(points)).ravel() * 4e-6
    return scan(np.pi * 36 / FOV * k[None], disc(36), times=times, count=9)


def radial():
    spokes = np.exp(2j * np.pi * 0.381966 * np.arange(24))[:, None] * np.linspace(-1, 1, 80)
    return scan(np.pi * 40 / FOV * spokes, disc(40), count=4, coils=3)


def stack_of_spirals():
    kz = np.pi / 0.004 * np.linspace(-1, 0.5, 4)[:, None]
    return scan(spiral(20, 500, 5, shots=4), disc(20, 0.004 * np.arange(6)), kz=kz, count=20, coils=5)


def cones():
    k = spiral(14, 600, 4, shots=3)
    return scan(k, disc(14, FOV / 14 * np.arange(-5, 5)), kz=abs(k) * np.array([[-1.0], [0.3], [0.8]]))


def many_short_shots():
    return scan(spiral(32, 90, 0.6, shots=24), disc(32), b0_hz=10.0, coils=2)


def noisy_camera():
    case = scan(spiral(32, 3000, 5), disc(32), count=20, roughness=1.5e-3, coils=12)
    case["terms"][0, 1234, 1:9] += [2, -1, 0, 30, 0, 0, 0, 20]  # a spike
    return case


def very_noisy_camera():
    return scan(spiral(24, 800, 5), disc(24), count=20, roughness=0.05)


def uneven_and_unsorted_times():
    case = scan(spiral(30, 4000, 6), disc(30))
    kept = np.random.default_rng(4).permutation(4000)[:1500]
    return case | {"times": case["times"][:, kept], "terms": case["terms"][:, kept]}


def b0_noise_outside_the_head():
    case = spiral_out()
    outside = np.hypot(*case["positions"].T[:2]) > 0.4 * FOV
    case["b0_hz"][outside] = np.random.default_rng(2).uniform(-1500, 1500, outside.sum())
    return case


def b0_outliers():
    case = spiral_out()
    case["b0_hz"][::97] += np.random.default_rng(2).uniform(-6000, 6000, len(case["b0_hz"][::97]))
    return case


def oblique_and_far_off_centre():
    case = spiral_out(count=20)
    rotation = Rotation.from_rotvec([0.5, -0.7, 0.3])
    case["positions"] = rotation.apply(case["positions"]) + np.array([0.12, -0.08, 0.2])
    case["terms"][..., 1:4] = rotation.apply(case["terms"][0, :, 1:4])
    case["terms"][..., 0] += 3e4 + 2e6 * case["times"]
    case["times"] = case["times"] + 2.0
    return case


def separate_slices():
    k = spiral(24, 1200, 6)
    return scan(k, disc(24, [-0.05, 0.0, 0.05]), kz=20 * np.sin(np.arange(1200) / 30))


def scattered_points():
    return scan(spiral(40, 1500, 7), np.random.default_rng(3).normal(0, [0.04, 0.04, 0.002], (1300, 3)))


def disorder():
    return random_problem(3, 211, 401, 7)


KINDS = [
    spiral_out,
    spiral_in_and_out,
    epi_with_gaps,
    radial,
    stack_of_spirals,
    cones,
    many_short_shots,
    noisy_camera,
    very_noisy_camera,
    uneven_and_unsorted_times,
    b0_noise_outside_the_head,
    b0_outliers,
    oblique_and_far_off_centre,
    separate_slices,
    scattered_points,
    disorder,
]


@cache
def solved(kind):
    """A case, white noise in both spaces, and what E, Eᴴ and EᴴE make of it."""
    case = kind()
    matrix = written_out(case)
    x = noise(len(case["positions"]))
    y = noise(*case["times"].shape, case["sensitivities"].shape[1], seed=1)
    signal = true_forward(case, x, matrix)
    return case, x, y, signal, true_adjoint(case, y, matrix), true_adjoint(case, signal, matrix)
