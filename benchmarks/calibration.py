"""Time and memory of `nfsense calibrate` on a prescan of the paper's size, and the time to resample its maps.

python -m benchmarks.calibration [--prescan FILE]
python -m benchmarks.calibration --accuracy

The peer only reads the same file with h5py and Fourier-transforms it with SciPy, on as many threads.
With --accuracy: the error of the B0 map in simulated fields.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from scipy import fft, ndimage

from benchmarks.command import run
from gadgets.calibration import load_calibration
from gadgets.mrd.header import parse_header
from gadgets.settings import Settings
from gadgets.simulation import Exam, Protocol
from gadgets.simulation.geometry import scan_grids
from gadgets.simulation.subject import Head
from gadgets.stages.chain import run_calibration
from gadgets.stages.model.context import Context

MATRIX, SLICES, ECHOES, COILS = 220, 22, 16, 16
PROTOCOL = Protocol(
    matrix=MATRIX,
    fov_mm=220.0,
    slices=SLICES,
    thickness_mm=2.0,
    coils=COILS,
    echo_times_ms=tuple(2.0 + 1.2 * echo for echo in range(ECHOES)),
    readout_oversampling=1,
    oversampling=1,
)
SAMPLE_BYTES = 8 * MATRIX**2 * SLICES * ECHOES * COILS
_BLOCK_ROWS = 128


def read_and_transform_seconds(path: Path) -> float:
    start = time.perf_counter()
    kspace = np.empty((SLICES, ECHOES, COILS, MATRIX, MATRIX), np.complex64)
    with h5py.File(path, "r") as file:
        table = file["dataset/data"]
        for first in range(0, len(table), _BLOCK_ROWS):
            rows = table[first : first + _BLOCK_ROWS]
            rows = rows[rows["head"]["number_of_samples"] == MATRIX]  # the others are noise scans
            places = (rows["head"]["idx"][name] for name in ("slice", "contrast", "kspace_encode_step_1"))
            for index, echo, line, samples in zip(*places, rows["data"], strict=True):
                kspace[index, echo, :, line] = samples.view(np.complex64).reshape(COILS, MATRIX)
    fft.fft2(kspace, overwrite_x=True, workers=Settings().resources.threads)
    return time.perf_counter() - start


def resampling_seconds(path: Path) -> dict[str, float]:
    calibration = load_calibration(path)
    scans = {"a slice of the prescan": PROTOCOL, "an oblique slice": replace(PROTOCOL, rotation_deg=(4.0, 3.0, 20.0))}
    seconds = {}
    for name, protocol in scans.items():
        start = time.perf_counter()
        calibration.maps_on(scan_grids(protocol)[SLICES // 2], Settings())
        seconds[name] = time.perf_counter() - start
    return seconds


class SteppedHead(Head):
    """Discs of 20 and 60 Hz in the brain."""

    def b0_hz(self, positions: np.ndarray) -> np.ndarray:
        left, right = (np.linalg.norm(positions - (side * 0.03, 0.02, 0), axis=1) < 0.018 for side in (1, -1))
        return super().b0_hz(positions) + 20 * left + 60 * right


class FatHead(Head):
    def b0_hz(self, positions: np.ndarray) -> np.ndarray:
        return super().b0_hz(positions) - 430 * ~_in_brain(positions)


def _in_brain(positions: np.ndarray) -> np.ndarray:
    """A head that is this much smaller ends in the middle of the skull."""
    return Head().density(positions * 1.13) > 0


def print_accuracy() -> None:
    """The mean error in the brain, weighted by signal power, in Hz."""
    usual = Protocol(matrix=96, coils=8, snr=30.0)
    cases = {
        "smooth field": Exam(usual, Head()),
        "smooth field, two echoes": Exam(replace(usual, echo_times_ms=(2.5, 4.0)), Head()),
        "steps of 20 and 60 Hz": Exam(usual, SteppedHead()),
        "fat at the scalp": Exam(usual, FatHead()),
    }
    print(f"{'':26}   raw  Gaussian  default")
    for name, exam in cases.items():
        prescan, positions = exam.prescan(), exam.grids[0].positions_m().reshape(-1, 3)
        raw, default = (
            run_calibration(parse_header(prescan.header), prescan.messages, settings, Context()).stacks[0].b0_hz
            for settings in (Settings(b0_smoothing=0), Settings())
        )
        weights = exam.subject.density(positions) ** 2 * _in_brain(positions)
        errors = [
            np.average(abs(b0_hz.ravel() - exam.subject.b0_hz(positions)), weights=weights)
            for b0_hz in (raw, ndimage.gaussian_filter(raw, (0, 1, 1)), default)
        ]
        print(f"{name:26}{errors[0]:6.2f}{errors[1]:10.2f}{errors[2]:9.2f}")


def print_cost(kept: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        prescan, maps = kept or Path(folder, "prescan.h5"), Path(folder, "maps")
        if not prescan.exists():
            Exam(PROTOCOL).lazy_prescan().write(prescan)
        cost = run("calibrate", prescan, "-o", maps)
        peer = read_and_transform_seconds(prescan)
        resampling = resampling_seconds(maps)
    print(f"Reading and transforming  {peer:5.1f} s")
    print(f"nfsense calibrate         {cost.seconds:5.1f} s, {cost.seconds / peer:.1f} times that")
    print(f"Peak memory {cost.peak_bytes / 1e9:19.2f} GB, {cost.peak_bytes / SAMPLE_BYTES:.2f} times the samples")
    for name, seconds in resampling.items():
        print(f"Maps for {name}: {1e3 * seconds:.0f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prescan", type=Path, help="keeps the simulated prescan (2.2 GB) here, for the next run")
    parser.add_argument("--accuracy", action="store_true")
    arguments = parser.parse_args()
    if arguments.accuracy:
        print_accuracy()
    else:
        print_cost(arguments.prescan)


if __name__ == "__main__":
    main()
