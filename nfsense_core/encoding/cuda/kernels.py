"""The kernels' source and launch geometry. Every function here works on the current device."""

from functools import cache
from importlib.resources import files
from math import ceil
from typing import Any

import numpy as np

from nfsense_core.encoding.cuda.library import runtime
from nfsense_core.encoding.operator import DeviceArray

# As in phasor.cuh and fused.cu.
THREADS = 128
TILE = 64
COILS = 16
SEGMENT = 1024
BATCH = 8  # as in gridding.cu

# 2**29 phasors: a seventh of a second at 1 TFLOP/s. The driver resets a card that holds up its display for 2 s.
PATCHES_PER_LAUNCH = 4096
ROWS_PER_LAUNCH = 2**18  # voxels or samples, of a gridding kernel: 3 · 10⁹ atomic additions at most

_HEADER = "phasor.cuh"


def source(file: str) -> str:
    """A .cu file with its header pasted in, because CuPy's cache of binaries does not notice a changed header."""
    folder = files("nfsense_core.encoding.cuda")
    return (folder / file).read_text("ascii").replace(f'#include "{_HEADER}"', (folder / _HEADER).read_text("ascii"))


def options(terms: int, decays: bool = False) -> tuple[str, ...]:
    return "--std=c++17", f"-DTERMS={terms}", f"-DDECAYS={decays:d}"


def phasors(temporal: DeviceArray, spatial: DeviceArray, decays: bool = False) -> DeviceArray:
    """The rows of P (samples, voxels) for some rows of the temporal factors."""
    (samples, terms, _), voxels = temporal.shape, len(spatial)
    block = runtime().cupy.empty((samples, voxels), np.complex64)
    patches = ceil(samples / TILE) * ceil(voxels / THREADS)
    arguments = temporal, spatial, block, np.int64(samples), np.int64(voxels)
    _kernel("phase.cu", "write_phasors", terms, decays)((patches,), (THREADS,), arguments)
    return block


def fused_sum(
    name: str, target_factors: DeviceArray, source_factors: DeviceArray, values: DeviceArray, decays: bool = False
) -> DeviceArray:
    """Run `fused_forward` or `fused_adjoint`: values (sources, coils) → (targets, coils)."""
    cupy = runtime().cupy
    (targets, terms, _), (sources, coils) = target_factors.shape, values.shape
    kernel = _kernel("fused.cu", name, terms, decays)
    values = cupy.ascontiguousarray(values, np.complex64)  # a kernel sees only a pointer
    sums = cupy.zeros((targets, coils), np.complex64)
    arguments = target_factors, source_factors, values, sums, np.int64(targets), np.int64(sources), np.int32(coils)
    patches = ceil(targets / THREADS) * ceil(sources / SEGMENT) * ceil(coils / COILS)
    for first in range(0, patches, PATCHES_PER_LAUNCH):
        kernel((min(PATCHES_PER_LAUNCH, patches - first),), (THREADS,), (*arguments, np.int64(first)))
    return sums


def gridding(name: str, shape: tuple[int, int], *arrays: DeviceArray) -> None:
    """Run a kernel of gridding.cu for all rows of `shape`, which is (voxels or samples, coils)."""
    rows, coils = shape
    for first in range(0, rows, ROWS_PER_LAUNCH):
        end = min(rows, first + ROWS_PER_LAUNCH)
        arguments = *arrays, np.int64(first), np.int64(end), np.int32(coils)
        _kernel("gridding.cu", name, 0)((ceil((end - first) * BATCH / THREADS),), (THREADS,), arguments)


@cache
def _kernel(file: str, name: str, terms: int, decays: bool = False) -> Any:
    """CuPy compiles it at its first launch on each device."""
    return runtime().cupy.RawKernel(source(file), name, options(terms, decays))
