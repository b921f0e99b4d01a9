"""The `cuda` engine. Importing it does not import CuPy."""

from contextlib import suppress
from functools import partial
from math import inf

from nfsense_core.encoding.cuda.description import Description, describe
from nfsense_core.encoding.cuda.library import INSTALL, DeviceError, DeviceMemoryError, refusal, runtime
from nfsense_core.encoding.cuda.operator import CudaOperator, DirectOperator, FourierOperator
from nfsense_core.encoding.cuda.pool import Device, devices
from nfsense_core.encoding.fourier import Draft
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


def cuda_operator(
    problem: Problem,
    resources: Resources,
    draft: Draft | None = None,
    operations: int = 1,
    within_seconds: float = inf,
) -> CudaOperator | None:
    """The direct sum, or else the Fourier engine of `sketch`, on the GPU that would finish first and has room.

    None if that would take too long for so many `operations`, or if the sketch fails its self-check.

    Raises:
        InputError: if CuPy is missing, broken or driverless, or if no GPU passes its self-check.
        DeviceMemoryError: if no GPU has room. Any later call on the operator may raise it, or a DeviceError.
    """
    seconds, reason = _seconds(problem, resources, draft, operations), "None has room for it."
    while seconds:
        if not (claim := devices().first_to_finish(seconds, within_seconds)):
            return None
        try:
            if draft:
                return draft.checked(partial(FourierOperator, problem, claim=claim), resources)
            return DirectOperator(problem, resources, claim)
        except DeviceError as error:
            del seconds[claim.device]
            reason = str(error)
    raise DeviceMemoryError(f"No GPU can take this problem. {reason}")


def predicted_seconds(problem: Problem, resources: Resources | None = None, draft: Draft | None = None) -> float:
    """What a normal operation should take on the quickest GPU; infinite if none can do it.

    The first call runs the self-check. It raises nothing, and shares its one warning with `available`.
    """
    if not available():
        return inf
    try:
        return min(_seconds(problem, resources or Resources.of(), draft, 1).values(), default=inf)
    except DeviceError:
        return inf
    except InputError as error:
        devices().warn_once(f"Computing on the CPU. {error}")
        return inf


def _seconds(problem: Problem, resources: Resources, draft: Draft | None, operations: int) -> dict[Device, float]:
    found = {}
    for device in devices().usable(problem.terms.shape[-1], problem.decay is not None):
        with suppress(DeviceError):
            found[device] = operations * device.seconds(problem, resources, draft)
    return {device: seconds for device, seconds in found.items() if seconds < inf}
