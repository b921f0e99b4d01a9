"""The field of view of a prescan's readout, which headers misstate with its oversampling.

There are two readings: `encodedSpace` is right, or each sample stands for one voxel of `reconSpace`. Where they
differ, the voxels' shape and the object's place and shape decide.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from gadgets.settings import Settings
from gadgets.stages.model.geometry import fov_m
from gadgets.stages.prescan.excerpt import central_lines, coil_images
from gadgets.stages.prescan.lines import Lines, Slab
from nfsense_core import InputError

log = logging.getLogger(__name__)

_SAME = 1.15  # a ratio of lengths that rounding and a few spare samples explain
_TWICE = 1.9
_NEARLY_WHOLE = 0.07  # an asymmetric echo's centre, and so its full length, is known to a few samples
_ROUND, _OBLONG = 1.35, 1.8  # the object's length over its width
_OBJECT = 0.06  # of a profile's height above the noise
_SPILL = 0.02  # of the object's power, beyond reconSpace
_FILLED = 0.95


@dataclass(frozen=True)
class ReadAxis:
    """The k-space that the lines go into."""

    size: int
    fov_m: float


def read_axis(lines: Lines, slab: Slab, contrast: int, offset_m: float, settings: Settings) -> ReadAxis:
    """`offset_m` is how far along the readout the data show the centre of the field of view.

    Raises:
        InputError: if neither the header nor the data decide.
    """
    readout, matrix = lines.readouts[contrast], lines.shape[2]
    longer_side = max(readout.centre, readout.width - readout.centre)
    samples = readout.width if 2 * longer_side <= readout.width + 2 else 2 * longer_side  # of a symmetric echo
    stated_m, recon_m = slab.grid.fov_m[2], fov_m(lines.encoding.recon, settings)[2]
    too_long = readout.width > _SAME * matrix
    if settings.prescan_oversampling:
        found_m = settings.prescan_oversampling * recon_m
    else:
        factor = samples / lines.encoding.recon.matrix[0]
        factor = round(factor) if abs(factor - round(factor)) < _NEARLY_WHOLE * factor else factor
        readings = _Readings(slab, contrast, samples, offset_m, recon_m)
        found_m = readings.of_long_lines(stated_m, matrix, factor) if too_long else readings.chosen(stated_m, factor)
        if found_m != stated_m:
            log.warning(
                "The prescan's header misstates its readout oversampling: the lines were taken to span %.4g mm, not "
                "encodedSpace's %.4g mm. If that is not so, set prescan_oversampling.",
                *(1e3 * found_m, 1e3 * stated_m),
            )
    return ReadAxis(matrix if math.isclose(found_m, stated_m) and not too_long else max(samples, 4), found_m)


def _ratio(first: float, second: float) -> float:
    return max(first / second, second / first)


@dataclass(frozen=True)
class _Readings:
    """Chooses between fields of view, in m."""

    slab: Slab
    contrast: int
    samples: int
    offset_m: float
    recon_m: float

    def of_long_lines(self, stated_m: float, matrix: int, factor: float) -> float:
        """For lines that exceed the encoded matrix, so that the header is wrong in any case."""
        if stated_m > _SAME * self.recon_m:
            return stated_m  # only the matrix leaves the oversampling out
        factor = factor if _ratio(factor, self.samples / matrix) < _SAME else self.samples / matrix
        return factor * stated_m if factor > _TWICE or not self._spills(factor * stated_m) else stated_m

    def chosen(self, stated_m: float, factor: float) -> float:
        other_m, square_m = factor * self.recon_m, self.samples * self.slab.grid.spacing_m[1]
        if _ratio(other_m, stated_m) < _SAME:
            # Both spaces may count the oversampled samples, in a field of view that is not doubled.
            doubled_m = 2 * stated_m
            hidden = stated_m < _SAME * self.recon_m and square_m > _TWICE * stated_m and not self._spills(doubled_m)
            return doubled_m if hidden and self._aspect(doubled_m) < _ROUND else stated_m
        if other_m < self.recon_m / _SAME:
            return stated_m  # reconSpace is interpolated
        fits_other = self._spills(max(other_m, stated_m)) == (other_m < stated_m)
        aspect, stated_aspect = self._aspect(other_m), self._aspect(stated_m)
        remedy = f"prescan_oversampling={other_m / self.recon_m:.4g} or {stated_m / self.recon_m:.4g}"
        if _ratio(stated_m, square_m) <= _ratio(other_m, square_m):
            if fits_other and aspect < _ROUND < _OBLONG < stated_aspect:
                log.warning("The prescan's object looks stretched along the readout. To be sure, set %s.", remedy)
            return stated_m
        if self._extents()[1] < _FILLED or other_m < stated_m:
            if aspect < (_OBLONG if fits_other else min(_ROUND, stated_aspect)):
                return other_m
            if not fits_other and stated_aspect < aspect:
                return stated_m
        raise InputError(
            f"The prescan's lines span {1e3 * other_m:.4g} mm by reconSpace's voxel size, but {1e3 * stated_m:.4g} mm "
            f"by encodedSpace, and the data do not show which. Set {remedy}."
        )

    def _profiles(self) -> list[np.ndarray]:
        """The object's power along phase and read, less the noise, with the centre of the field of view in voxel 0."""
        (excerpt,) = central_lines(self.slab, [self.contrast])
        power = np.square(abs(coil_images(excerpt, excerpt.shape[3]))).sum(axis=(0, 2), dtype=float)
        power -= min(np.percentile(power, 10), 0.05 * np.percentile(power, 95))
        return [power.sum(axis=1), power.sum(axis=0)]

    def _extents(self) -> list[float]:
        """The object's share of the field of view, along phase and read."""
        return [max(float(np.mean(power > _OBJECT * np.percentile(power, 90))), 0.01) for power in self._profiles()]

    def _aspect(self, read_m: float) -> float:
        down, across = self._extents()
        return _ratio(down * self.slab.grid.fov_m[1], across * read_m)

    def _spills(self, read_m: float) -> bool:
        """Whether the object reaches beyond reconSpace, if the lines span `read_m`."""
        power = self._profiles()[1]
        power = np.where(power > _OBJECT * np.percentile(power, 90), power, 0)
        places = (fft.fftfreq(len(power)) - self.offset_m / read_m + 0.5) % 1 - 0.5
        return bool(power[abs(places) * read_m > 0.52 * self.recon_m].sum() > _SPILL * power.sum())
