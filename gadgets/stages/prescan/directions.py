"""Which echoes were read backwards. Several converters never set the reverse flag.

An echo that is read the wrong way shows the object and the coils mirrored. A symmetric object still tells by its coils.
"""

import itertools
import logging

import numpy as np

from gadgets.settings import Settings
from gadgets.stages.prescan.excerpt import central_lines, coil_images
from gadgets.stages.prescan.lines import Lines, Slab

log = logging.getLogger(__name__)

_CLEARLY_BETTER = 1.25
# Mismatches that prove nothing. Off-resonance displaces a bipolar pair in opposite ways, as a mirror would.
_SLIGHT, _SLIGHT_AGAINST_FLAGS = 0.004, 0.08


def misread_echoes(lines: Lines, slab: Slab, contrasts: list[int], settings: Settings) -> list[int]:
    """The `contrasts` (earliest first) that were read in the other direction than their flags say."""
    flags = np.array([lines.readouts[contrast].is_reversed for contrast in contrasts])
    trains = {"bipolar": np.arange(len(flags)) % 2 == 1, "monopolar": np.zeros_like(flags), "flags": flags}
    if settings.prescan_readout or len(flags) == 1:
        return list(itertools.compress(contrasts, trains[settings.prescan_readout or "flags"] != flags))
    stored, mirrored = _mismatches(slab, contrasts) + (_SLIGHT_AGAINST_FLAGS if flags.any() else _SLIGHT)
    opposed, alike = stored > _CLEARLY_BETTER * mirrored, mirrored > _CLEARLY_BETTER * stored
    if not opposed.any():
        if flags[0] or not alike.any():
            log.info("The data cannot confirm the prescan's reverse flags. If they are wrong, set prescan_readout.")
        return []
    # Where some echoes are too faint to tell, the usual trains fill in. The data never show which way is forwards.
    chained = np.cumsum([0, *opposed]) % 2 == 1
    candidates = [trains["bipolar"] != flags, flags, chained != chained[flags.argmin()]]
    wrong = next(wrong for wrong in candidates if (np.diff(wrong) == opposed)[opposed | alike].all())
    log.warning(
        "Against their reverse flags, the data show that the prescan's echoes %s were read %s. "
        "If that is not so, set prescan_readout.",
        list(itertools.compress(contrasts, wrong)),
        "forwards" if flags[wrong].all() else "the other way" if flags[wrong].any() else "backwards",
    )
    return list(itertools.compress(contrasts, wrong))


def _mismatches(slab: Slab, contrasts: list[int]) -> np.ndarray:
    """How each echo differs from the next, as it is and mirrored: (2, echoes - 1), from 0 to 1. B0 does not count."""
    excerpts = central_lines(slab, contrasts)
    width = max(excerpt.shape[3] for excerpt in excerpts)
    found = []
    for earlier, later in itertools.pairwise(coil_images(excerpt, width) for excerpt in excerpts):
        energy = max(float(np.vdot(earlier, earlier).real) * float(np.vdot(later, later).real), 1e-30)
        earlier = earlier.conj()
        readings = later, np.roll(later[..., ::-1], 1, axis=3)
        found.append([1 - abs((earlier * one).sum(axis=2)).sum(dtype=float) ** 2 / energy for one in readings])
    return np.transpose(found)
