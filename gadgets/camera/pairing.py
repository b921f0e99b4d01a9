"""Which recording belongs to which readout. Only the order links them, so the counts must agree."""

import bisect
import logging
from collections.abc import Iterator, Sequence

import numpy as np

from gadgets.camera.survey import COUNTERS, Shot
from gadgets.settings import Settings
from nfsense_core import InputError

log = logging.getLogger(__name__)

_REUSABLE = ("slice", "repetition", "average", "set")
_NOT_RECORDED = -1


def pair(shots: Sequence[Shot], recorded: np.ndarray, sync_dynamics: int, settings: Settings) -> dict[int, int]:
    """The recording of each readout, by its place. `recorded` says of each trigger whether it has a recording."""
    triggers = _kept(np.where(recorded, np.cumsum(recorded) - 1, _NOT_RECORDED), settings.camera_skip)
    readouts = [shot for shot in shots if shot.kind == "readout"]
    shared = _REUSABLE if "all" in settings.camera_reuse else settings.camera_reuse
    kinds = {shot.place: _kind(shot, shared) for shot in readouts}
    firsts = list({kinds[shot.place]: shot for shot in reversed(readouts)}.values())
    firsts.sort(key=lambda shot: shot.place)
    for monitored in (readouts, firsts):
        for order in [monitored] if settings.camera_skip else _with_idle_shots(monitored, shots, sync_dynamics):
            if len(order) == len(triggers):
                own = {s.place: n for s, n in zip(order, triggers, strict=True) if s.kind == "readout" and n >= 0}
                if len(order) > len(monitored):
                    log.info("%d synchronisation or dummy triggers are left out.", len(order) - len(monitored))
                return _lent(own, kinds)
    raise InputError(_mismatch(triggers, len(readouts), len(firsts), len(shots) - len(readouts), settings))


def _kept(triggers: np.ndarray, skip: tuple[int, ...] | None) -> list[int]:
    """The triggers, each as the number of its recording, without those that `skip` leaves out."""
    start, end, *more = (*(skip or (0,)), 0)
    recorded = np.flatnonzero(triggers >= 0)
    if len(more) > 1 or start + end >= len(recorded):
        raise InputError(
            f"camera_skip takes one or two counts, which must leave some of the {len(recorded)} recordings."
        )
    return triggers[recorded[start] if start else 0 : recorded[-end] if end else None].tolist()


def _kind(shot: Shot, shared: Sequence[str]) -> tuple[int, ...]:
    """Equal for the readouts that may share a recording. EPI trains of one image differ in their first line."""
    named = [value for name, value in zip(COUNTERS, shot.counters, strict=False) if name not in shared]
    return (*named, *shot.counters[len(COUNTERS) :])


def _with_idle_shots(readouts: list[Shot], shots: Sequence[Shot], sync_dynamics: int) -> Iterator[list[Shot]]:
    """The orders in which a camera may have been triggered.

    It writes synchronisation shots to a scan of their own, and dummy shots may send no trigger. Some converters flag
    the first as the second.
    """
    idle = [shot for shot in shots if shot.kind != "readout"]
    dummies = [shot for shot in idle if shot.kind == "dummy"]
    unlisted = [Shot(-1, "sync")] * min(sync_dynamics, 1000)
    for others in ([], dummies, idle, idle[sync_dynamics:], unlisted, unlisted + dummies):
        yield sorted([*readouts, *others], key=lambda shot: shot.place)


def _lent(own: dict[int, int], kinds: dict[int, tuple[int, ...]]) -> dict[int, int]:
    """Give each readout that has no recording the latest one of its kind, or else the first."""
    lenders: dict[tuple[int, ...], list[int]] = {}
    for place in sorted(own):
        lenders.setdefault(kinds[place], []).append(place)
    if lacking := sum(kind not in lenders for kind in kinds.values()):
        raise InputError(
            f"The camera skipped triggers: it recorded {len(own)} of the scan's {len(kinds)} readouts, and {lacking} "
            "have none to share. Set camera_reuse to the counters across which the gradients are the same, such as "
            "camera_reuse=slice,repetition."
        )
    return {place: own[lenders[kind][max(0, bisect.bisect(lenders[kind], place) - 1)]] for place, kind in kinds.items()}


def _mismatch(triggers: list[int], readouts: int, distinct: int, idle: int, settings: Settings) -> str:
    recordings = sum(trigger >= 0 for trigger in triggers)
    held = f"{recordings} recording(s)" + (f" of {len(triggers)} triggers" if len(triggers) > recordings else "")
    held += " after camera_skip" if settings.camera_skip else ""
    needed = f"{readouts} readout(s)" + (f", or {distinct} under camera_reuse" if distinct < readouts else "")
    needed += f", and {idle} synchronisation or dummy shot(s)" if idle else ""
    remedy = (
        "set camera_skip to leave out recordings at the start or the end"
        if len(triggers) > distinct
        else "set camera_reuse=slice, repetition or all to share recordings"
    )
    return f"The camera has {held}, but the scan has {needed}. Check that they belong together, or {remedy}."
