"""The usual mistakes, as the settings that would mend them."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

from gadgets.settings import Settings
from gadgets.settings.fields import TRAJ_UNITS
from gadgets.stages.terms.blips import SHIFTS
from nfsense_core import InputError
from nfsense_core.fields.frames import PATIENT_POSITIONS

Changes = Mapping[str, str]  # as `--set` takes them


@dataclass(frozen=True)
class Hypothesis:
    label: str
    options: tuple[Changes, ...]  # of two that fit alike, the earlier is named
    is_gross: bool = False  # it can ruin the fit so wholly that mending a second mistake shows no gain


def _options(name: str, *values: str) -> tuple[Changes, ...]:
    return tuple({name: value} for value in values)


def _axis_maps() -> list[str]:
    """All 48, the simplest first."""
    maps = [
        [sign + axis for sign, axis in zip(signs, axes, strict=True)]
        for axes in itertools.permutations("xyz")
        for signs in itertools.product("+-", repeat=3)
    ]
    maps.sort(key=lambda entries: len([1 for entry, axis in zip(entries, "xyz", strict=True) if entry != f"+{axis}"]))
    return [",".join(entries) for entries in maps]


_UNITS = _options("traj_unit", *TRAJ_UNITS) + _options("term_unit", "rad", "cycles")
_LAYOUTS = ("k0_first", "k0_fourth", "time_fourth", "plain_k0", "rotated", "in_plane")
_SHIFTS = ("off", "all", "read,phase", "read", "phase", "slice", "read,slice", "phase,slice")

B0_SIGN = Hypothesis("B0 sign", _options("b0_sign", "+1", "-1"))
LAYOUT = Hypothesis("traj layout", _options("traj_layout", *_LAYOUTS))
BLIPS = Hypothesis("CAIPI shift", _options("caipi_shift", "traj", *SHIFTS))
HYPOTHESES = (
    Hypothesis("phase sign", _options("phase_sign", "+1", "-1"), is_gross=True),
    Hypothesis("axes", _options("axis_map", *_axis_maps()), is_gross=True),
    Hypothesis("trajectory unit", _UNITS, is_gross=True),
    LAYOUT,
    BLIPS,
    Hypothesis("field-of-view shift", _options("fov_shift", *_SHIFTS), is_gross=True),
    Hypothesis("k0", _options("k0", "on", "off", "negated")),
    B0_SIGN,
)
_ONLY_WHEN_REFUSED = _options("patient_position", *PATIENT_POSITIONS) + _options("delay_us", "0")


def remedies(refusal: InputError, tried: Changes) -> list[Changes]:
    """The values of the setting that a refusal names, unless it is in `tried`."""
    if refusal.setting is None or refusal.setting in tried:
        return []
    options = [*(option for hypothesis in HYPOTHESES for option in hypothesis.options), *_ONLY_WHEN_REFUSED]
    return list(_options(refusal.setting, *refusal.values)) or [
        option for option in options if refusal.setting in option
    ]


def beyond(settings: Settings, changes: Changes) -> Changes:
    """The changes that `settings` do not hold already."""
    return {name: text for name, text in changes.items() if settings.updated({name: text}) != settings}
