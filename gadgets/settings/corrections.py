from dataclasses import dataclass

from gadgets.settings.declaration import setting


@dataclass(frozen=True, kw_only=True)
class CorrectionSettings:
    """Corrections"""

    delay_us: float = setting(0.0, "The sample at t takes the terms of t + delay.", within=(-1e4, 1e4))
