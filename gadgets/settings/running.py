"""The settings of the process: its resources, and the server's."""

from dataclasses import dataclass

from gadgets.settings.declaration import setting
from nfsense_core.resources import Resources


@dataclass(frozen=True, kw_only=True)
class ResourceSettings:
    """Resources"""

    threads: int | None = setting(
        None, "Threads to compute on. `auto` is every core.", within=(1, 4096), operator_only=True
    )
    memory_gb: float | None = setting(
        None,
        "The budget for an engine's tables, and again for data. An image that needs more than both is refused. "
        "`auto` is half of the machine's memory.",
        within=(1e-3, 1e6),
        operator_only=True,
    )

    @property
    def resources(self) -> Resources:
        return Resources.of(self.threads, self.memory_gb)


@dataclass(frozen=True, kw_only=True)
class OnlineSettings:
    """Server and gadget"""

    cache_dir: str | None = setting(
        None, "The folder of cached calibrations. `auto` is $NFSENSE_CACHE, else ~/.cache/nfsense.", operator_only=True
    )
    cache_hours: float = setting(
        6.0, "The age at which a cached calibration expires.", within=(1e-6, 1e6), operator_only=True
    )
    cache_gb: float = setting(
        10.0, "The size beyond which the oldest cached calibrations go.", within=(1e-6, 1e6), operator_only=True
    )
    save_streams: str | None = setting(
        None,
        "A folder to save every incoming stream in, for `nfsense recon`. `auto` and `off` save none.",
        operator_only=True,
        off="auto",
    )
    max_connections: int = setting(8, "How many streams the server takes at once.", within=(1, 100), operator_only=True)
    client_timeout_s: float = setting(
        300.0, "How long a client may neither send nor read before it is dropped.", within=(1, 1e6), operator_only=True
    )
