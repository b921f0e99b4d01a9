from dataclasses import dataclass

from gadgets.settings.declaration import setting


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
