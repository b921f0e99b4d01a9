from dataclasses import dataclass
from typing import Literal

from gadgets.settings.declaration import setting

DELAY_SEARCH_US = 30


@dataclass(frozen=True, kw_only=True)
class CorrectionSettings:
    """Corrections"""

    delay_us: float | None = setting(
        0.0,
        "The delay between samples and field terms, in µs: the sample at t takes the terms of t + delay. "
        f"`auto` estimates it from the data, within ±{DELAY_SEARCH_US} µs.",
        within=(-1e4, 1e4),
        off="0",
    )
    navigators: bool = setting(
        True, "Take the delay and the phase between an EPI's odd and even lines from its navigators (flag 24)."
    )
    b0_sign: Literal[1, -1] = setting(1, "A factor on the B0 map, for one that was made with the opposite convention.")
    b0_offset_hz: float = setting(
        0.0,
        "An offset on the B0 map, for a frequency drift since the prescan. It is added after `b0_sign`.",
        within=(-1e5, 1e5),
        off="0",
    )

    @property
    def delay_range_s(self) -> tuple[float, float]:
        """The least and the greatest delay at which the terms may be read."""
        if self.delay_us is None:
            return -DELAY_SEARCH_US * 1e-6, DELAY_SEARCH_US * 1e-6
        return self.delay_us * 1e-6, self.delay_us * 1e-6
