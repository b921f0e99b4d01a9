"""The error of the demo's image with the coils' shading removed, and as it is saved.

nfsense demo && python -m benchmarks.demo [FOLDER]
"""

import argparse
from pathlib import Path

import ismrmrd
import numpy as np

from gadgets.simulation import DEMO, Exam


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("nfsense-demo"))
    with ismrmrd.File(str(parser.parse_args().folder / "images.h5"), "r") as file:
        image = file["dataset"]["image_1"].images[0]
    exam = Exam(DEMO)
    saved, truth = np.abs(image.data[0])[exam.inside()], exam.truth()[exam.inside()]
    scaled = saved * (saved @ truth) / (saved @ saved)  # an image's unit is arbitrary
    print(f"Without shading: NRMSE {exam.nrmse(image):.4f}")
    print(f"As saved, at its best scale: NRMSE {np.linalg.norm(scaled - truth) / np.linalg.norm(truth):.4f}")


if __name__ == "__main__":
    main()
