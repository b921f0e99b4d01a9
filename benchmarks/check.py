"""How well `delay_us=auto` and `nfsense check` do on simulated exams. Run `python -m benchmarks.check --help`."""

import logging
from dataclasses import replace

import click
from threadpoolctl import threadpool_limits

from gadgets.mrd.header import parse_header
from gadgets.settings import Settings
from gadgets.simulation import Exam, Protocol, operator_sum
from gadgets.stages.chain import open_stream
from gadgets.stages.delay import with_delay
from gadgets.stages.model.context import Context
from nfsense_core.sense import solve
from tests.check.mistakes import MISTAKES, findings_of
from tests.support import OBLIQUE, calibration_of

_DELAYS_US = (-20.0, -6.0, 13.0, 20.0)


@click.group()
def main() -> None:
    logging.disable(logging.WARNING)
    threadpool_limits(1)


@main.command()
@click.option("--matrix", default=96, show_default=True)
def delay(matrix: int) -> None:
    """Errors with and without the estimate."""
    print("| Trajectory | Delay, µs | Estimate, µs | NRMSE uncorrected | With `auto` | Aligned |")
    print("|---" * 6 + "|")
    for trajectory in ("spiral", "epi"):
        size = {"matrix": matrix, "coils": 12, "acceleration": 2, "readout_ms": 36.0 * matrix / 96}
        aligned = Exam(Protocol(trajectory=trajectory, **size, **OBLIQUE), summation=operator_sum)
        least_error = _error(aligned, _task(aligned, aligned, Settings(threads=1)))
        for delay_us in _DELAYS_US:
            late = Exam(replace(aligned.protocol, camera_delay_us=delay_us), summation=operator_sum)
            task = _task(aligned, late, Settings(threads=1))
            (estimated,) = with_delay([task], Settings(threads=1, delay_us=None), Context().observer)
            error, uncorrected = _error(aligned, estimated), _error(aligned, task)
            print(
                f"| {trajectory} | {delay_us:+g} | {estimated.delay_s * 1e6:+.2f} | {uncorrected:.3f} | {error:.4f} "
                f"| {least_error:.4f} |",
                flush=True,
            )


def _task(aligned: Exam, late: Exam, settings: Settings):
    scan = late.scan()
    context = Context(maps=calibration_of(aligned))
    return next(open_stream(parse_header(scan.header), scan.messages, settings, context).tasks)


def _error(exam: Exam, task) -> float:
    settings = Settings(threads=1)
    return exam.array_nrmse(solve(task.shots(), task.maps, settings.solver_options, settings.resources).image)


@main.command()
@click.option("--matrix", default=32, show_default=True)
def mistakes(matrix: int) -> None:
    """What `check` prints for each planted mistake, and the error with those settings."""
    print("| Planted | `check` adds | NRMSE then | With no mistake |")
    print("|---" * 4 + "|")
    for name, mistake in MISTAKES.items():
        exam = mistake.exam(matrix=matrix)
        findings = findings_of(*mistake.planted(exam), **mistake.settings)
        words = " ".join(f"`{setting}={text}`" for setting, text in findings.to_add.items()) or "nothing"
        after, clean = mistake.error(exam, dict(findings.to_add)), mistake.error_without(matrix=matrix)
        print(f"| {name} | {words} | {after:.3f} | {clean:.3f} |", flush=True)


if __name__ == "__main__":
    main()
