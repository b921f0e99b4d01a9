"""What coil compression and a Tikhonov weight do to an image.

python -m benchmarks.solver [compression | tikhonov]
"""

import argparse
from dataclasses import replace

from benchmarks.stopping import SETTINGS, ScoredExam, first_task
from gadgets.simulation import Protocol
from nfsense_core.sense import solve

PROTOCOL = Protocol(matrix=96, coils=32, acceleration=4, readout_ms=14.0, snr=40.0)


def compression() -> None:
    exam = ScoredExam(PROTOCOL)
    for choice in ({}, {"virtual_coils": 16}, {"virtual_coils": 8}, {"coil_energy": 0.999}, {"coil_energy": 0.99}):
        task = first_task(exam, replace(SETTINGS, **choice))
        result = solve(task.shots(), task.maps, SETTINGS.solver_options, SETTINGS.resources)
        channels, error = len(task.maps.sensitivities), exam.array_nrmse(result.image)
        print(f"{choice}: {channels} channels, {result.iterations} iterations, NRMSE {error:.4f}")


def tikhonov() -> None:
    exam = ScoredExam(PROTOCOL)
    task = first_task(exam)
    for weight in (0.0, 0.003, 0.01, 0.03, 0.1):
        for iterations in ("auto", 150):
            options = replace(SETTINGS.solver_options, tikhonov=weight, iterations=iterations)
            result = solve(task.shots(), task.maps, options, SETTINGS.resources)
            print(f"tikhonov={weight}, {iterations}: {result.iterations}, NRMSE {exam.array_nrmse(result.image):.4f}")


def main() -> None:
    parts = {part.__name__: part for part in (compression, tikhonov)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=parts)
    chosen = parser.parse_args().part
    for part in [parts[chosen]] if chosen else parts.values():
        part()


if __name__ == "__main__":
    main()
