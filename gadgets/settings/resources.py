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
