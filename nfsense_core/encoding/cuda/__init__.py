"""The `cuda` engine. Importing it does not import CuPy."""

from math import inf

from nfsense_core.encoding.cuda.description import Description, describe
from nfsense_core.encoding.cuda.library import INSTALL, DeviceError, DeviceMemoryError, refusal, runtime
from nfsense_core.encoding.cuda.operator import CudaOperator
from nfsense_core.encoding.cuda.pool import devices
from nfsense_core.encoding.problem import Problem
from nfsense_core.errors import InputError
from nfsense_core.resources import Resources

__all__ = [
    "Description",
    "DeviceError",
    "DeviceMemoryError",
    "available",
    "cuda_operator",
    "describe",
    "device_count",
    "predicted_seconds",
    "require",
]

_LAUNCH_SECONDS = 2e-4  # a guess at what the dozen CuPy calls of a normal operation cost, however small it is


def device_count() -> int:
    """How many GPUs CuPy sees; 0 without a working CuPy. It is cached, silent and starts nothing on a device."""
    return runtime().device_count


def available() -> bool:
    """Whether `auto` should weigh this engine. Warns, once in a process, if CuPy is installed but of no use."""
    found = runtime()
    if found.obstacle and found.installed:
        devices().warn_once(f"Computing on the CPU, because {found.obstacle}. {INSTALL}")
    return not found.obstacle


def require() -> None:
    """Raise InputError if CuPy is missing, broken or driverless. It needs no data, so it can run at start-up."""
    if runtime().obstacle:
        raise refusal(runtime().obstacle)


def cuda_operator(problem: Problem, resources: Resources) -> CudaOperator:
    """An operator on the least busy GPU that has room for it.

    Raises:
        InputError: if CuPy is missing, broken or driverless, or if no GPU passes its self-check.
        DeviceMemoryError: if no GPU has room. Any later call on the operator may raise it, or a DeviceError.
    """
    candidates = devices().usable(problem.terms.shape[-1])
    while candidates:
        claim = devices().claim(candidates)
        try:
            return CudaOperator(problem, resources, claim)
        except DeviceError as error:
            candidates.remove(claim.device)
            reason = str(error)
    raise DeviceMemoryError(f"No GPU can take this problem. {reason}")


def predicted_seconds(problem: Problem, resources: Resources | None = None) -> float:
    """What a normal operation should take on the GPU that would get it; infinite if none can.

    The first call runs the self-check. It raises nothing, and shares its one warning with `available`.
    """
    if not available():
        return inf
    try:
        device = devices().claim(devices().usable(problem.terms.shape[-1])).device
        options = device.options(problem, resources or Resources.of())
    except DeviceError:
        return inf
    except InputError as error:
        devices().warn_once(f"Computing on the CPU. {error}")
        return inf
    return _LAUNCH_SECONDS + options[0][1] if options else inf
