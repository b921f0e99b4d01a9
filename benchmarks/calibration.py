"""Time and memory of `nfsense calibrate` on a prescan of the paper's size, and the time to resample its maps.

python -m benchmarks.calibration [--prescan FILE]

The peer only reads the same file with h5py and Fourier-transforms it with SciPy, on as many threads.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from scipy import fft

from benchmarks.command import run
from gadgets.calibration import load_calibration
from gadgets.settings import Settings
from gadgets.simulation import Exam, Protocol
from gadgets.simulation.geometry import scan_grids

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prescan", type=Path, help="keeps the simulated prescan (2.2 GB) here, for the next run")
    kept = parser.parse_args().prescan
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


if __name__ == "__main__":
    main()
