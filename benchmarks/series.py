"""Time and memory of `nfsense recon` as a series grows tenfold.

python -m benchmarks.series [--repetitions 40]
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.command import Cost, run
from gadgets.simulation import Exam, Protocol

PROTOCOL = Protocol(matrix=64, coils=8, acceleration=2, readout_ms=16.0, oversampling=1, reuse_signal=True)


def cost_of(repetitions: int, folder: Path) -> Cost:
    scan = Exam(replace(PROTOCOL, repetitions=repetitions)).lazy_scan().write(folder / "scan.h5")
    return run("recon", scan, "--maps", folder / "maps.h5", "-o", folder / "images.h5", "--set", "iterations=12")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=40)
    count = parser.parse_args().repetitions
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run("calibrate", Exam(PROTOCOL).lazy_prescan().write(folder / "prescan.h5"), "-o", folder / "maps.h5")
        costs = {repetitions: cost_of(repetitions, folder) for repetitions in (1, count, 10 * count)}
    for repetitions, cost in costs.items():
        print(f"{repetitions:5} repetitions  {cost.seconds:6.2f} s  {cost.peak_bytes / 1e6:5.0f} MB")
    one, short, long = costs.values()
    further = (long.seconds - one.seconds) / (10 * count - 1) / ((short.seconds - one.seconds) / (count - 1))
    print(
        f"Ten times the repetitions: {long.seconds / short.seconds:.1f} times the time ({10 * further:.1f} without "
        f"start-up), and {long.peak_bytes / short.peak_bytes:.2f} times the memory."
    )


if __name__ == "__main__":
    main()
