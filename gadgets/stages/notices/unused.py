"""The settings that were changed, but have no effect on a scan."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from gadgets.calibration import Calibration
from gadgets.calibration.external import ExternalMaps
from gadgets.settings import Settings
from gadgets.settings.calibration import CalibrationSettings
from gadgets.settings.declaration import as_text, declarations
from gadgets.stages.model import Context, Failure, Task
from gadgets.stages.model.geometry import is_small
from gadgets.stages.route.map_sources import ScanMaps

log = logging.getLogger(__name__)

FIXED_IN_MAPS = tuple(name for name in declarations(CalibrationSettings) if name not in ("mask", "mask_grow_mm"))
_OF_OWN_CENTRE = ("mask_threshold", "sensitivity_smoothing")

Reasons = Mapping[str, Iterable[str]]  # the names of settings, by why they have no effect


def warn_of_unused(settings: Settings, reasons: Reasons) -> frozenset[str]:
    """Warns of those that are not at their defaults, and returns the names of all."""
    known = declarations(Settings)
    for reason, names in reasons.items():
        values = {name: getattr(settings, name) for name in names}
        if changed := [f"{name}={as_text(value)}" for name, value in values.items() if value != known[name].default]:
            log.warning("%s %s no effect, since %s.", " and ".join(changed), "have" if changed[1:] else "has", reason)
    return frozenset(name for names in reasons.values() for name in names)


def marking_unused(
    tasks: Iterable[Task | Failure], maps: ScanMaps, settings: Settings, context: Context
) -> Iterator[Task | Failure]:
    """The first image shows what kind of scan it is."""
    unused = None
    for task in tasks:
        if isinstance(task, Task):
            if unused is None:
                reasons = {**_for_maps(maps, context), **_for_scan(task, settings)}
                if isinstance(maps, Calibration) and not context.are_maps_finished:  # whose search for fat used it
                    reasons = {why: [n for n in names if n != "field_strength_t"] for why, names in reasons.items()}
                spaces = task.index.encoding.encoded, task.index.encoding.recon
                if not (any(map(is_small, spaces)) or (isinstance(maps, Calibration) and maps.used_fov_unit)):
                    reasons["the field of view is too large to be in metres"] = ["fov_unit"]
                unused = warn_of_unused(settings, reasons)
            task = replace(task, unused=unused)
        yield task


def _for_maps(maps: ScanMaps, context: Context) -> Reasons:
    if not isinstance(maps, Calibration | ExternalMaps):
        return {"there is no prescan": [name for name in FIXED_IN_MAPS if name not in _OF_OWN_CENTRE]}
    finished = "the maps are finished; give the prescan with --prescan to make them anew"
    return {"the scan has other maps": ["self_calibrate"], finished: FIXED_IN_MAPS * context.are_maps_finished}


def _for_scan(task: Task, settings: Settings) -> Reasons:
    conditions = {
        "iterations is not ssim": (settings.iterations != "ssim", ["ssim_reference"]),
        "there is no regularizer": (settings.regularizer == "none", ["regularizer_weight"]),
        "the images are not integers": (settings.output_type == "float32", ["output_scale"]),
        "the engine does not approximate": (settings.engine in ("reference", "exact"), ["tolerance"]),
        "there is no mask": (settings.mask is False, ["mask_grow_mm"]),
        "the B0 map is zero": (not task.maps.b0_hz.any() and task.maps.mask.any(), ["b0_sign"]),
    }
    return {reason: names for reason, (holds, names) in conditions.items() if holds} | dict(task.encoded.unused)
