"""The wavelet regulariser beside CG, and the noise map beside the scatter of a series.

python -m benchmarks.wavelet [errors | noise]

Each exam goes through the whole chain, with maps estimated from its prescan.
Times are of one thread, and include the plan.
"""

import argparse
import logging
import time
from dataclasses import replace

import numpy as np

from benchmarks.stopping import SETTINGS, ScoredExam, first_task
from gadgets.mrd.header import parse_header
from gadgets.simulation import Protocol
from gadgets.stages.chain import run_calibration, run_chain
from gadgets.stages.model.context import Context
from nfsense_core.sense import solve

SPIRAL = Protocol(matrix=96, coils=16, acceleration=4, readout_ms=24, snr=20)
EXAMS = {
    "Spiral, R = 4, SNR 20": SPIRAL,
    "Spiral, R = 4, SNR 200": replace(SPIRAL, snr=200),
    "The first without noise scans": replace(SPIRAL, noise_scans="neither"),
    "EPI, R = 3, SNR 20": replace(SPIRAL, trajectory="epi", matrix=64, acceleration=3),
    "Two bands, R = 2, SNR 20": replace(SPIRAL, matrix=64, acceleration=2, slices=2, multiband=2, thickness_mm=30),
    "3D, R = 3, SNR 20": replace(SPIRAL, trajectory="stack", matrix=40, slices=8, acceleration=3, readout_ms=8),
}
SERIES = Protocol(matrix=48, coils=8, acceleration=3, readout_ms=8, snr=20, repetitions=30, reuse_signal=True)


def errors() -> None:
    for name, protocol in EXAMS.items():
        exam = ScoredExam(protocol)
        task, columns = first_task(exam), []
        grid = task.encoded.grid
        for regularizer in ("none", "wavelet"):
            options = replace(SETTINGS.solver_options, regularizer=regularizer, noise_variance=task.noise_variance)
            began = time.process_time()
            result = solve(task.shots(), task.maps, options, SETTINGS.resources)
            seconds = time.process_time() - began
            parts = (
                zip(result.image[:, None], grid.slices, strict=True)
                if protocol.multiband > 1
                else [(result.image, grid)]
            )
            error = np.mean([exam.array_nrmse(*part) for part in parts])
            columns.append(f"{regularizer}: NRMSE {error:.4f}, {result.iterations:3} iterations, {seconds:.2f} s")
        print(f"{name:30}", *columns, sep="  |  ", flush=True)


def noise() -> None:
    exam = ScoredExam(SERIES)
    prescan, scan = exam.prescan(), exam.scan()
    context = Context(maps=run_calibration(parse_header(prescan.header), prescan.messages, SETTINGS, Context()))
    for regularizer in ("none", "wavelet"):
        settings = replace(SETTINGS, regularizer=regularizer, output_noise=True)
        first, predicted, _, *later = (
            image.data for image in run_chain(parse_header(scan.header), scan.messages, settings, context)
        )
        ratio = predicted[predicted > 0] / np.std([first, *later], axis=0, ddof=1)[predicted > 0]
        print(
            f"{regularizer}: map over scatter {np.median(ratio):.3f}; median difference {np.median(abs(ratio - 1)):.1%}"
        )


def main() -> None:
    parts = {part.__name__: part for part in (errors, noise)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=parts, default="errors")
    logging.disable(logging.WARNING)  # one exam has no noise scan, on purpose
    parts[parser.parse_args().part]()


if __name__ == "__main__":
    main()
