"""A warning where a first-order trajectory leaves out concomitant fields that matter."""

import itertools
import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from gadgets.mrd.header import Header
from gadgets.settings import Settings
from gadgets.stages.model import Failure, Task
from gadgets.stages.terms.waveforms import field_strength_t
from nfsense_core import InputError
from nfsense_core.fields.basis import HARMONICS, LINEAR, basis, concomitant_terms

log = logging.getLogger(__name__)

_MOST_RAD = 1.0
_SHOTS_JUDGED = 4
_VOXELS_JUDGED = 20_000


def warning_of_concomitant(
    tasks: Iterable[Task | Failure], header: Header, settings: Settings
) -> Iterator[Task | Failure]:
    """The first image of each slice is judged, until one gets the warning."""
    field_t, judged = 0.0, set()
    if not settings.predicts and settings.max_order > 1:
        with suppress(InputError):
            field_t = field_strength_t(header, settings)
    for task in tasks:
        if field_t and isinstance(task, Task) and task.encoded.traj_unit and task.index.head.idx.slice not in judged:
            judged.add(task.index.head.idx.slice)
            if (phase_rad := _phase_rad(task, field_t)) > _MOST_RAD:
                log.warning(
                    "The concomitant fields reach %.1f rad in %s, and are left out. Set concomitant=true.",
                    *(phase_rad, task.index),
                )
                field_t = 0.0
        yield task


def _phase_rad(task: Task, field_t: float) -> float:
    """The most that a readout gathers anywhere in the mask, or a bound on it that is harmless."""
    shots, grid = task.encoded.shots, task.maps.grid
    ends = [
        sum(concomitant_terms(each.values[:, LINEAR].T, each.step_s, field_t)[:, -1] for each in shot.term_series)
        for shot in shots[:: -(-len(shots) // _SHOTS_JUDGED)]
    ]

    def most(positions_m: np.ndarray) -> float:
        return float((basis(positions_m)[:, HARMONICS:] @ np.array(ends).T).max(initial=0))

    # The field is convex, so it is greatest in a corner of the grid.
    corners_m = np.array(list(itertools.product(*(grid.offsets_m(axis)[[0, -1]] for axis in range(3)))))
    if (bound := most(grid.centre_m + corners_m @ np.array(grid.axes))) <= _MOST_RAD:
        return bound
    positions_m = grid.positions_m(task.maps.mask)
    return most(positions_m[:: 1 + len(positions_m) // _VOXELS_JUDGED])
