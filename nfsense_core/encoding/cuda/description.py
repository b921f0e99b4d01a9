"""What `nfsense doctor` tells about GPUs, as plain data."""

from dataclasses import dataclass

from nfsense_core.encoding.cuda.library import INSTALL, runtime
from nfsense_core.encoding.cuda.pool import Device, devices
from nfsense_core.encoding.cuda.selfcheck import Verdict
from nfsense_core.errors import one_line
from nfsense_core.fields.basis import HARMONICS


@dataclass(frozen=True)
class DeviceDescription:
    index: int
    name: str = "unknown"
    compute_capability: str = "unknown"
    memory_bytes: int = 0
    variants: tuple[Verdict, ...] = ()  # at third order; the fastest right one first, and the Fourier engine last
    failure: str | None = None  # why it cannot be used


@dataclass(frozen=True)
class Description:
    cupy_version: str | None
    devices: tuple[DeviceDescription, ...]
    obstacle: str | None  # why the engine cannot run
    advice: str | None  # what to install


def describe() -> Description:
    """Runs the self-check on every device, and reports failures in place of raising them."""
    found = tuple(_describe(device) for device in devices().all)
    obstacle = runtime().obstacle
    if found and all(device.failure for device in found):
        obstacle = "no GPU passed its self-check"
    faulty = obstacle or any(variant.failure for device in found for variant in device.variants)
    return Description(getattr(runtime().cupy, "__version__", None), found, obstacle, INSTALL if faulty else None)


def _describe(device: Device) -> DeviceDescription:
    try:
        properties = runtime().cupy.cuda.runtime.getDeviceProperties(device.index)
        variants = (*device.verdicts(HARMONICS), device.fourier_verdict())
    except Exception as error:
        return DeviceDescription(device.index, failure=one_line(error))
    return DeviceDescription(
        device.index,
        properties["name"].decode(errors="replace"),
        f"{properties['major']}.{properties['minor']}",
        properties["totalGlobalMem"],
        variants,
        variants[0].failure,
    )
