"""`nfsense recon` on an exam of the paper's size, from the raw file to the images.

python -m benchmarks.whole_job [--folder DIR] [--slices 22] [--exact]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.command import run
from gadgets.mrd.library import ismrmrd
from gadgets.simulation import Exam, Protocol, operator_sum


def paper_exam(slices: int) -> Exam:
    """Single-shot spirals, with 16 probes' signals to fit for each. The prescan is small, since it is not timed."""
    protocol = Protocol(
        matrix=220,
        fov_mm=220.0,
        slices=slices,
        thickness_mm=2.0,
        coils=32,
        acceleration=4,
        readout_ms=36.0,
        dwell_us=2.0,
        fields="probe_signals",
        camera_dwell_us=1.0,
        oversampling=1,
        readout_oversampling=1,
    )
    return Exam(protocol, summation=operator_sum)


def measure(exam: Exam, folder: Path, engines: list[str]) -> None:
    scan, maps, images = (folder / name for name in ("scan.h5", "maps.h5", "images.h5"))
    if not maps.exists():
        exam.lazy_scan().write(scan)
        run("calibrate", exam.lazy_prescan().write(folder / "prescan.h5"), "-o", maps)
    for engine in engines:
        cost = run("recon", scan, "--maps", maps, "-o", images, "--set", f"engine={engine}")
        with ismrmrd.Dataset(str(images), mode="r") as file:
            made = [file.read_image("image_1", index) for index in range(exam.protocol.slices)]
        errors, counts = (
            [exam.nrmse(image) for image in made],
            [int(image.meta["nfsense_iterations"]) for image in made],
        )
        print(
            f"{engine:6} {cost.seconds:6.1f} s, {cost.core_seconds / len(made):5.2f} core-seconds a slice, "
            f"{np.mean(counts):.0f} iterations, "
            f"{cost.peak_bytes / 1e9:.2f} GB, mean NRMSE {np.mean(errors):.4f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="keeps the simulated exam for the next run")
    parser.add_argument("--slices", type=int, default=12)
    parser.add_argument("--exact", action="store_true", help="run the direct sum too")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = (options.folder or Path(name)) / f"{options.slices}-slices"
        folder.mkdir(parents=True, exist_ok=True)
        measure(paper_exam(options.slices), folder, ["auto", "exact"] if options.exact else ["auto"])


if __name__ == "__main__":
    main()
