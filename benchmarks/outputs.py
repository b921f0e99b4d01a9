"""Time and memory of writing a long series, beside the usual way with each format's own library.

python -m benchmarks.outputs [--images 2000]
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nibabel
import numpy as np

from gadgets.mrd.header import parse_header
from gadgets.mrd.library import ismrmrd
from gadgets.output import open_output
from gadgets.simulation import Exam

MATRIX, SLICES = 96, 40
Writer = Callable[[Path, int], None]


def images(count: int) -> Iterator[ismrmrd.Image]:
    """Noise, which is the worst case for compression."""
    random, head = np.random.default_rng(0), ismrmrd.ImageHeader()
    head.read_dir[:], head.phase_dir[:], head.slice_dir[:] = np.eye(3)
    head.field_of_view[:], head.image_series_index = (220, 220, 3), 1
    meta = ismrmrd.Meta({f"name_{index}": "value" for index in range(16)})
    for index in range(count):
        head.repetition, head.slice = divmod(index, SLICES)
        head.position[2] = 3.0 * head.slice
        yield ismrmrd.Image(head, meta=meta, data=random.random((1, MATRIX, MATRIX), np.float32))


def with_nfsense(path: Path, count: int) -> None:
    with open_output(path, parse_header(Exam().lazy_scan().header)) as add:
        for image in images(count):
            add(image)


def with_ismrmrd(path: Path, count: int) -> None:
    with ismrmrd.Dataset(str(path), mode="w") as dataset:
        for image in images(count):
            dataset.append_image("image_1", image)


def with_nibabel(path: Path, count: int) -> None:
    voxels = np.fromiter((image.data[0, 0] for image in images(count)), (np.float32, (MATRIX, MATRIX)), count)
    nibabel.save(nibabel.Nifti1Image(voxels.reshape(-1, SLICES, MATRIX, MATRIX).T, np.eye(4)), path)


def cost(writer: Writer, name: str, count: int) -> tuple[float, float]:
    """Seconds, and the process's peak memory in MB."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        writer(Path(folder) / name, count)
        seconds = time.perf_counter() - start
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1e-6 if sys.platform == "darwin" else 1024e-6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=2000)
    count = parser.parse_args().images // (10 * SLICES) * 10 * SLICES
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, peer in (("out.h5", with_ismrmrd), ("out.nii", with_nibabel), ("out.nii.gz", with_nibabel)):
            runs = ((with_nfsense, count // 10), (with_nfsense, count), (peer, count))
            short, ours, theirs = (pool.submit(cost, writer, name, size).result() for writer, size in runs)
            print(
                f"{name:10} {count} images: {ours[0]:.2f} s, {ours[1]:.0f} MB ({short[1]:.0f} MB for a tenth); "
                f"{peer.__name__.replace('_', ' ')}: {theirs[0]:.2f} s, {theirs[1]:.0f} MB"
            )


if __name__ == "__main__":
    main()
