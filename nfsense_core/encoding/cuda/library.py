"""CuPy, imported only when it is asked for, and what its failures mean."""

import importlib
from dataclasses import dataclass
from functools import cache
from typing import Any

from nfsense_core.errors import InputError, one_line

INSTALL = (
    "Install NVIDIA's driver, then nfsense[cuda12] or nfsense[cuda13] as nvidia-smi shows, and no other CuPy. "
    "Below sm_75 (V100), cuda12."
)

# Allocations outside CuPy's pool fail with a status. The classes go by name, since importing one loads its library.
_OUT_OF_MEMORY_STATUSES = {
    "CUDARuntimeError": (2,),  # cudaErrorMemoryAllocation
    "CUDADriverError": (2,),  # CUDA_ERROR_OUT_OF_MEMORY
    "CUBLASError": (1, 3),  # NOT_INITIALIZED, as a handle fails on a full card, and ALLOC_FAILED
    "CuFFTError": (2,),  # CUFFT_ALLOC_FAILED
}


class DeviceError(Exception):
    """The GPU cannot go on with this problem. The caller should solve it on the CPU."""


class DeviceMemoryError(DeviceError, MemoryError):
    """The GPU has no room for this problem in any form."""


@dataclass(frozen=True)
class Runtime:
    cupy: Any = None  # the module, if it imports
    device_count: int = 0
    obstacle: str | None = None  # why there is no device to use
    installed: bool = True


@cache
def runtime() -> Runtime:
    try:
        cupy = importlib.import_module("cupy")
    except Exception as error:  # a broken installation may raise anything
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return Runtime(obstacle="CuPy is not installed", installed=False)
        return Runtime(obstacle=f"CuPy is installed but does not load ({one_line(error)})")
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        return Runtime(cupy, obstacle=f"CuPy finds no working NVIDIA driver and device ({one_line(error)})")
    return Runtime(cupy, count, None if count else "CuPy finds no device")


def refusal(obstacle: str | None) -> InputError:
    return InputError(f"The cuda engine cannot run: {obstacle}. {INSTALL} The other engines need no GPU.")


def is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, DeviceMemoryError | runtime().cupy.cuda.memory.OutOfMemoryError):
        return True
    return getattr(error, "status", getattr(error, "result", None)) in _OUT_OF_MEMORY_STATUSES.get(
        type(error).__name__, ()
    )


def is_from_cuda(error: Exception) -> bool:
    return type(error).__name__ in _OUT_OF_MEMORY_STATUSES


def free_bytes() -> int:
    """What the current device can still give, with what CuPy's pool holds unused and within the pool's limit."""
    cupy = runtime().cupy
    pool = cupy.get_default_memory_pool()
    free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    limit = pool.get_limit()
    return min(free, limit - pool.used_bytes()) if limit else free


def release_unused_memory() -> None:
    """Hand what CuPy's pool holds unused on the current device back to the driver."""
    runtime().cupy.get_default_memory_pool().free_all_blocks()
