"""A normal operation on N bands, against one on each of the same N slices with the same terms.

python -m benchmarks.multiband [--factors 2 4 8] [--matrix 128] [--coils 32]
"""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

from gadgets.simulation import Exam, Protocol
from nfsense_core import encoding_operator
from nfsense_core.encoding.operator import EncodingOperator
from nfsense_core.sense import intensity_correction

STACK_MM = 112.0
ROUNDS = 5


def operator_of(exam: Exam, slices: list[int]) -> EncodingOperator:
    positions, b0_hz, sensitivities = [], [], []
    for number in slices:
        maps = exam.true_maps(exam.grids[number])
        mask, _, corrected = intensity_correction(maps)
        positions.append(maps.grid.positions_m(mask) @ exam.to_scanner.T)
        b0_hz.append(maps.b0_hz[mask])
        sensitivities.append(corrected)
    return encoding_operator(
        times=exam.times[None],
        terms=exam.played_terms()[None],
        positions=np.concatenate(positions),
        b0_hz=np.concatenate(b0_hz),
        sensitivities=np.concatenate(sensitivities),
        threads=1,
    )


def seconds(operator: EncodingOperator) -> float:
    """The least CPU time of a normal operation."""
    x, times = np.ones(operator.problem.voxels, np.complex64), []
    for _ in range(ROUNDS):
        start = time.process_time()
        operator.normal(x)
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--factors", type=int, nargs="+", default=[2, 4, 8])
    parser.add_argument("--matrix", type=int, default=128)
    parser.add_argument("--coils", type=int, default=32)
    given = parser.parse_args()
    print("| Trajectory | Bands | Engine | Together, s | One by one, s | Ratio |\n|---|---|---|---|---|---|")
    for trajectory in ("spiral", "epi"):
        for factor in given.factors:
            bands = {"multiband": factor, "slices": factor, "slice_step_mm": STACK_MM / (factor + 1)}
            scan = {"matrix": given.matrix, "coils": given.coils, "acceleration": 2, "readout_ms": 30.0}
            exam = Exam(Protocol(trajectory=trajectory, rotation_deg=(14, -8, 20), **scan, **bands))
            with threadpool_limits(1):
                joint = operator_of(exam, list(range(factor)))
                engine, together = joint.engine, seconds(joint)
                apart = sum(seconds(operator_of(exam, [number])) for number in range(factor))
            print(f"| {trajectory} | {factor} | {engine} | {together:.3f} | {apart:.3f} | {together / apart:.2f} |")


if __name__ == "__main__":
    main()
