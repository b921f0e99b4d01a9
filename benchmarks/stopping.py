"""How near `iterations=auto` comes to the best fixed count, on exams drawn at random.

python -m benchmarks.stopping [--exams 24] [--seed 3]

Each exam goes through the whole chain, with maps estimated from its prescan. The rule was fixed before seed 3 was run.
"""

import argparse
import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gadgets.mrd.header import parse_header
from gadgets.settings import Settings
from gadgets.simulation import Exam, Protocol, operator_sum
from gadgets.stages.chain import open_stream, run_calibration
from gadgets.stages.model.context import Context
from gadgets.stages.model.task import Task
from nfsense_core.sense import Iterate, solve
from nfsense_core.solve.least_squares import MOST_WEIGHTED_STEPS
from nfsense_core.solve.stopping import MOST_ITERATIONS

TRAJECTORIES = ("spiral", "epi", "stack", "spiral")
SETTINGS = Settings(threads=1)
FIXED_COUNT = 12  # to compare with


class ScoredExam(Exam):
    """Keeps its truth, since every iteration is scored."""

    def __init__(self, protocol: Protocol) -> None:
        super().__init__(protocol, summation=operator_sum)
        self.truth, self.inside, self.true_maps = map(functools.cache, (self.truth, self.inside, self.true_maps))


@dataclass(frozen=True)
class Outcome:
    count: int
    reason: str
    extra_operations: int  # normal operations past its count
    error: float
    errors: list[float]  # after fixed counts of 1, 2, ...

    @property
    def excess(self) -> float:
        return self.error / min(self.errors) - 1

    def __str__(self) -> str:
        best = int(np.argmin(self.errors))
        return (
            f"stop {self.count:3} ({self.reason}, +{self.extra_operations}), best {best + 1:3}, "
            f"NRMSE {self.error:.4f} / {self.errors[best]:.4f}, {self.excess:+.1%}"
        )


def drawn_protocol(seed: int, number: int) -> Protocol:
    """Each 24 exams in a row cross the trajectories with R = 1 to 6. The rest is chance."""
    random = np.random.default_rng([seed, number])
    trajectory, acceleration = TRAJECTORIES[number % 4], 1 + number // 4 % 6
    volume = trajectory == "stack"
    return Protocol(
        trajectory=trajectory,
        acceleration=acceleration,
        matrix=int(random.choice([32, 40] if volume else [48, 64, 80, 96])),
        slices=6 if volume else 1,
        shots=1 if volume else int(random.choice([1, 1, 2, 4])),
        coils=int(random.choice([8, 12, 16] if acceleration < 4 else [12, 16, 24])),
        snr=round(15 * (200 / 15) ** random.random()),
        readout_ms=round(random.uniform(10, 36) / acceleration**0.5),
        echo_times_ms=(2.5, 4.0, 5.5, 7.0)[: random.integers(2, 5)],
        noise_scans=str(random.choice(["both", "both", "neither"])),
        offset_mm=(0.0, 0.0, random.uniform(-10, 30)),
        scale=10 ** random.uniform(-6, 9),
        seed=int(random.integers(2**31)),
    )


def first_task(exam: Exam, settings: Settings = SETTINGS) -> Task:
    prescan, scan = exam.prescan(), exam.scan()
    calibration = run_calibration(parse_header(prescan.header), prescan.messages, settings, Context())
    return next(open_stream(parse_header(scan.header), scan.messages, settings, Context(maps=calibration)).tasks)


def evaluate(task: Task, error_of: Callable[[np.ndarray], float]) -> Outcome:
    shots, options, errors = task.shots(), SETTINGS.solver_options, []
    automatic = solve(shots, task.maps, options, SETTINGS.resources)

    def scored(iterate: Iterate) -> str | None:
        errors.append(error_of(iterate.image()))
        best = np.argmin(errors) + 1
        past = iterate.iteration > (1.5 * best + 8 if errors[-1] > 1.2 * min(errors) else 3 * best + 15)
        return "past the best" if past and iterate.iteration >= max(automatic.iterations, FIXED_COUNT) else None

    solve(shots, task.maps, replace(options, iterations=MOST_ITERATIONS), SETTINGS.resources, scored)
    extra = len(automatic.residuals) - 1 - automatic.iterations
    extra += MOST_WEIGHTED_STEPS * (automatic.iterations > MOST_WEIGHTED_STEPS)  # those before it started again
    return Outcome(automatic.iterations, automatic.stop_reason, extra, error_of(automatic.image), errors)


def summary(outcomes: list[Outcome]) -> str:
    excess = [outcome.excess for outcome in outcomes]
    extra, needed = (sum(getattr(each, name) for each in outcomes) for name in ("extra_operations", "count"))
    best = sum(int(np.argmin(outcome.errors)) + 1 for outcome in outcomes)
    fixed = [replace(outcome, error=outcome.errors[FIXED_COUNT - 1]).excess for outcome in outcomes]
    return (
        f"Error above the best iteration's: {np.median(excess):.1%} in the median, {max(excess):.1%} at worst.\n"
        f"Normal operations: {needed} and {extra} more, where the best fixed counts take {best}.\n"
        f"Always {FIXED_COUNT} iterations: {np.median(fixed):.1%} in the median, {max(fixed):.1%} at worst."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--exams", type=int, default=24)
    parser.add_argument("--seed", type=int, default=3)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # some exams have no noise scan, on purpose
    outcomes = []
    for number in range(arguments.exams):
        protocol = drawn_protocol(arguments.seed, number)
        exam = ScoredExam(protocol)
        outcomes.append(evaluate(first_task(exam), exam.array_nrmse))
        name = f"{protocol.trajectory:6} {protocol.matrix} R={protocol.acceleration} {protocol.coils:2} coils"
        print(f"{name} SNR {protocol.snr:3}: {outcomes[-1]}", flush=True)
    print(summary(outcomes))


if __name__ == "__main__":
    main()
