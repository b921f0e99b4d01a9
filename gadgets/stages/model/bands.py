"""Simultaneous multi-slice: where the bands of one excitation lie, and which slice numbers they get."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gadgets.mrd.header import Encoding, Header, Limit, Multiband
from gadgets.mrd.limits import BANDS
from gadgets.mrd.messages import Acquisition, Flag, Message, is_reference
from gadgets.settings import Settings
from nfsense_core import InputError

_NEAREST_MM, _FARTHEST_MM = 0.5, 1000.0
_OVERLAP = 1.05  # slices may overlap by rounding


def multiband_factor(encoding: Encoding, settings: Settings) -> int | None:
    """None where it is a multiband scan, but nothing says of how many bands."""
    if settings.multiband_factor:
        return settings.multiband_factor
    factor = encoding.multiband.factor
    return None if factor == 1 and settings.multiband_spacing_mm else factor


def with_bands(encoding: Encoding, settings: Settings) -> Encoding:
    """With a factor that is known, and the offset from `position` of every band."""
    factor = multiband_factor(encoding, settings)
    if factor is None:
        raise InputError(
            "The scan has a multiband entry or spacing, but no usable factor. Set multiband_factor, to 1 if it excites "
            "one slice at a time.",
            setting="multiband_factor",
        )
    if factor == 1:
        return replace(encoding, multiband=Multiband())
    if factor > BANDS:
        raise InputError(
            f"The scan's multiband factor is {factor}, above the limit of {BANDS}. If that is wrong, set "
            "multiband_factor.",
            setting="multiband_factor",
        )
    if encoding.recon.matrix[2] > 1:
        raise InputError(
            f"The scan has a multiband factor of {factor} and {encoding.recon.matrix[2]} partitions, but only slices "
            "can be separated, not slabs. If it is 2D, set matrix with 1 as its third value; if it is one slab, set "
            "multiband_factor=1.",
            setting="multiband_factor",
        )
    spacing_mm = settings.multiband_spacing_mm or encoding.multiband.spacing_mm
    return replace(encoding, multiband=Multiband(factor, _offsets_mm(factor, spacing_mm, encoding.recon.fov_mm[2])))


def _offsets_mm(factor: int, spacing_mm: tuple[float, ...], thickness_mm: float) -> tuple[float, ...]:
    remedy = "Set multiband_spacing_mm to the distance between the bands, negative if they run against slice_dir."
    if len(spacing_mm) not in (1, factor - 1, factor):
        stated = f"{len(spacing_mm)} values give their spacing" if spacing_mm else "nothing says how far apart"
        raise InputError(
            f"The scan excites {factor} slices at once, but {stated}. {remedy}", setting="multiband_spacing_mm"
        )
    offsets = np.arange(factor) * spacing_mm[0] if len(spacing_mm) == 1 else np.array([0, *spacing_mm][-factor:])
    if np.diff(np.sort(offsets)).min() < min(_NEAREST_MM, thickness_mm / 2 or _NEAREST_MM) or (
        np.abs(offsets).max() > _FARTHEST_MM
    ):
        raise InputError(
            f"The multiband spacing puts the bands at {', '.join(f'{each + 0.0:g}' for each in offsets)} mm from "
            f"position, which cannot be. {remedy}",
            setting="multiband_spacing_mm",
        )
    return tuple(offsets.tolist())


def group_count(encoding: Encoding) -> int:
    """How many sets of bands the slice limit declares. It counts bands if that many sets would overlap."""
    limit, factor = encoding.limits.get("slice"), encoding.multiband.factor or 1
    count, spacing_mm = max(1, limit.count) if limit else 1, encoding.multiband.spacing_mm
    if factor == 1 or count % factor or not spacing_mm:
        return count
    nearest_mm = np.diff(np.unique([0, *spacing_mm][-factor:])).min(initial=np.inf)
    return count // factor if count * encoding.recon.fov_mm[2] > _OVERLAP * nearest_mm else count


def with_groups_counted(header: Header, ahead: Iterable[Message], settings: Settings) -> Header:
    """Where wide gaps leave open what the slice limit counts, a look `ahead` at the first repetition settles it."""
    fewer: dict[int, Limit] = {}  # by encoding: its limit if that counts bands
    for space, encoding in enumerate(header.encodings):
        with suppress(InputError):  # the chain says so
            banded, limit = with_bands(encoding, settings), encoding.limits.get("slice")
            factor = banded.multiband.factor or 1
            if factor > 1 and limit and limit.count % factor == 0 and group_count(banded) == limit.count:
                fewer[space] = Limit(limit.minimum, limit.minimum + limit.count // factor - 1, 0)
    if not fewer:
        return header
    encodings, first_repetition = list(header.encodings), None
    for each in ahead:
        if isinstance(each, Acquisition) and not (each.has(Flag.NOISE | Flag.NOT_IMAGING) or is_reference(each)):
            space, idx = each.head.encoding_space_ref, each.head.idx
            first_repetition = idx.repetition if first_repetition is None else first_repetition
            if idx.repetition != first_repetition:
                break
            if space in fewer:
                if idx.slice > fewer[space].maximum:
                    return header
                encodings[space] = replace(encodings[space], limits={**encodings[space].limits, "slice": fewer[space]})
    return replace(header, encodings=tuple(encodings))


def slice_numbers(group: int, groups: int, factor: int) -> list[int]:
    """Of the bands of a group, counted from 0. No two groups share one, even if there are more than `groups`."""
    beyond, within = divmod(group, groups)
    return [within + (beyond * factor + band) * groups for band in range(factor)]
