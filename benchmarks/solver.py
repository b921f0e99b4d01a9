"""What coil compression and a Tikhonov weight do to an image, and what the solver costs beside its engine.

python -m benchmarks.solver [compression | tikhonov | overhead]
"""

import argparse
import time
import timeit
from dataclasses import replace

import numpy as np

from benchmarks.stopping import SETTINGS, ScoredExam, first_task
from gadgets.simulation import Protocol
from gadgets.simulation.geometry import scan_grids
from gadgets.simulation.trajectories import Trajectory
from nfsense_core.sense import solve
from nfsense_core.solve.cg import conjugate_gradient, inner
from nfsense_core.solve.kspace_filter import apply_filter, hull_filter

PROTOCOL = Protocol(matrix=96, coils=32, acceleration=4, readout_ms=14.0, snr=40.0)
PAPER_SLICE, PAPER_VOXELS = Protocol(matrix=220, acceleration=3, readout_ms=47.7), 29_000


def compression() -> None:
    exam = ScoredExam(PROTOCOL)
    for choice in ({}, {"virtual_coils": 16}, {"virtual_coils": 8}, {"coil_energy": 0.999}, {"coil_energy": 0.99}):
        task = first_task(exam, replace(SETTINGS, **choice))
        shots, start = task.shots(), time.process_time()
        result = solve(shots, task.maps, SETTINGS.solver_options, SETTINGS.resources)
        seconds, error = time.process_time() - start, exam.array_nrmse(result.image)
        channels = len(task.maps.sensitivities)
        print(f"{choice}: {channels} channels, {result.iterations} iterations, NRMSE {error:.4f}, {seconds:.2f} s")


def tikhonov() -> None:
    exam = ScoredExam(PROTOCOL)
    task = first_task(exam)
    for weight in (0.0, 0.003, 0.01, 0.03, 0.1):
        for iterations in ("auto", 150):
            options = replace(SETTINGS.solver_options, tikhonov=weight, iterations=iterations)
            result = solve(task.shots(), task.maps, options, SETTINGS.resources)
            print(f"tikhonov={weight}, {iterations}: {result.iterations}, NRMSE {exam.array_nrmse(result.image):.4f}")


def overhead() -> None:
    grid, random = scan_grids(PAPER_SLICE)[0], np.random.default_rng(0)
    trajectory = Trajectory(PAPER_SLICE, grid)
    terms = np.pad(trajectory.k(0, trajectory.times), ((0, 0), (1, 0)))
    passed, image = hull_filter(terms, grid), np.ones(grid.shape, np.complex64)
    diagonal, rhs = random.random(PAPER_VOXELS, np.float32), np.ones(PAPER_VOXELS, np.complex64)

    def twenty_steps() -> None:
        conjugate_gradient(lambda x: diagonal * x, rhs, 20, lambda step: "" * (inner(step.solution, step.solution) > 0))

    for name, work, count in (
        ("One iteration without its normal operation", twenty_steps, 20),
        ("Making the filter", lambda: hull_filter(terms, grid), 1),
        ("Applying it", lambda: apply_filter(image, passed), 1),
    ):
        print(f"{name}: {min(timeit.repeat(work, number=1, repeat=5)) / count * 1e3:.2f} ms")


def main() -> None:
    parts = {part.__name__: part for part in (compression, tikhonov, overhead)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=parts)
    chosen = parser.parse_args().part
    for part in [parts[chosen]] if chosen else parts.values():
        part()


if __name__ == "__main__":
    main()
