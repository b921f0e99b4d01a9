"""A plain `traj`: k along read, phase and slice, in a unit that MRD leaves open."""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from gadgets.mrd.header import Encoding, Space
from gadgets.settings import Settings
from gadgets.settings.fields import TRAJ_UNITS
from gadgets.stages.gather import Gathered
from gadgets.stages.model import ImageError
from gadgets.stages.model.geometry import fov_m
from gadgets.stages.reading import Readout
from gadgets.stages.reading.nominal import PARTITION, centre_of
from gadgets.stages.terms.blips import Blips, check_kz, has_kz_column
from gadgets.stages.terms.source import along_slice_axes
from nfsense_core import Grid, InputError

log = logging.getLogger(__name__)

_COMMON_UNITS = TRAJ_UNITS[:4]
# The trajectory's reach, as a fraction of the matrix's.
_FITS = (0.6, 1.5)  # overshoot is normal
_FITS_THROUGH = (0.3, 1.5)  # few partitions make the reach coarse
_FITS_CLOSELY = (0.9, 1.05)
_SAME_SCALE = 2e-3

UnitJudge = Callable[[Gathered, Sequence[str]], str | None]  # the one of some units that an image's data single out


class PlainTraj:
    """Turns columns into k. The unit is settled at the first image of each encoding, and then kept."""

    def __init__(self, settings: Settings, judge: UnitJudge | None = None, *, gives_terms: bool = True) -> None:
        """Unless it `gives_terms`, it only tells what the scanner has demodulated."""
        self.unit = ""
        self.other_units: tuple[str, ...] = ()  # that fit the matrix too
        self._settings, self._judge = settings, judge
        self._scales: dict[int, np.ndarray] = {}
        self._central_partitions: dict[int, int] = {}
        self._blips = Blips(settings, are_needed=gives_terms)
        self._has_kz: dict[int, bool] = {}  # of a multiband scan

    def k(self, image: Gathered, grid: Grid, readout: Readout, columns: np.ndarray) -> np.ndarray:
        """k (samples, 3) in rad/m and the grid's frame, from some of the readout's `traj` (samples, 2 or more)."""
        index = image.index
        count = 3 if index.is_volume and columns.shape[1] > 2 and self._settings.traj_layout != "in_plane" else 2
        if index.head.encoding_space_ref not in self._scales:
            scale = self._scales[index.head.encoding_space_ref] = self._settle(image, count)
            self._has_kz[index.head.encoding_space_ref] = has_kz_column(image, self._settings, scale[2])
        has_kz = self._has_kz[index.head.encoding_space_ref]
        logical = self._ordered(columns, count + has_kz) * self._scales[index.head.encoding_space_ref]
        if has_kz:
            check_kz(image, logical[:, 2], self.unit)
        elif index.factor > 1:
            logical[:, 2] = self._blips.kz(image, readout)
        if index.is_volume and count == 2:
            logical[:, 2] = self._partition_k(image, readout)
        return logical @ np.array(grid.axes)[::-1]

    def lacks_kz(self, image: Gathered) -> bool:
        """For bands whose k it has given."""
        has_kz = self._has_kz[image.index.head.encoding_space_ref] or self._settings.caipi_shift is not None
        return image.index.factor > 1 and not has_kz

    def _ordered(self, columns: np.ndarray, count: int) -> np.ndarray:
        """The first `count` columns along read, phase and slice: (samples, 3)."""
        padded = np.zeros((len(columns), 3))
        padded[:, :count] = columns[:, :count]
        return along_slice_axes(padded, self._settings, has_depth=count == 3)

    def _settle(self, image: Gathered, count: int) -> np.ndarray:
        """rad/m for one unit along read, phase and slice."""
        traj = np.concatenate([readout.traj()[:, :count] for readout in image.readouts])
        if not np.isfinite(traj).all():
            raise ImageError(
                "The traj holds values that are not finite. Export it again, or give the sequence with --seq."
            )
        stated = image.reading.traj_unit
        if image.reading.has_own_traj:
            stated = self._settings.traj_unit or stated
        if count == 3 and traj[:, 2].min() >= 0 and stated in (None, self._settings.traj_unit):
            raise InputError(
                "The third traj column of this 3D scan is never negative, so it is not kz. If it is a density "
                "weight, set traj_layout=in_plane.",
                setting="traj_layout",
            )
        if stated not in (None, *TRAJ_UNITS):
            raise InputError(
                f"The header's trajUnit is {str(stated)[:40]!r}. {_remedy(TRAJ_UNITS)}", setting="traj_unit"
            )
        reach = np.abs(self._ordered(traj, count)).max(axis=0)[:count]
        spaces = self._spaces(image.index.encoding)
        fitting = {unit: fits[0] for unit in TRAJ_UNITS if (fits := [s for s in spaces if self._fits(reach, unit, s)])}
        quoted = f"The traj reaches {' and '.join(f'{value:.4g}' for value in reach)}"
        self.unit = stated or self._inferred(image, reach, fitting, quoted)
        self.other_units = tuple(unit for unit in fitting if unit != self.unit)
        if self.unit == self._settings.traj_unit and fitting and self.unit not in fitting:
            log.warning("%s, which fits the matrix in %s, not in %s.", quoted, " and ".join(fitting), self.unit)
        return self._scale(self.unit, fitting.get(self.unit, spaces[0]))

    def _inferred(self, image: Gathered, reach: np.ndarray, fitting: dict[str, Space], quoted: str) -> str:
        """With so many units, several fit at some field of view. A rare one must do clearly better than a common."""
        scales: dict[str, np.ndarray] = {}
        for unit, space in fitting.items():
            scale = self._scale(unit, space)[: len(reach)]
            if not any(np.allclose(scale, other, rtol=_SAME_SCALE, atol=0) for other in scales.values()):
                scales[unit] = scale
        units, (low, high) = list(scales), _FITS_CLOSELY
        close = [unit for unit in units if low <= self._fractions(reach, unit, fitting[unit])[:2].max() <= high]
        common = [unit for unit in units if unit in _COMMON_UNITS]
        if len(units) == 1 or (len(close) == 1 and common in ([], close)):
            unit, why = (close or units)[0], "the one that fits the matrix"
        elif units and self._judge and (found := self._judge(image, units)):
            unit, why = found, f"the one of {', '.join(units)} that fits the data"
        elif len(common) == 1 and (common[0] in close or not close):
            unit, why = common[0], "the most usual that fits the matrix"
            log.warning(
                "%s, which fits the matrix in %s. If it is not %s, set traj_unit.", quoted, ", ".join(units), unit
            )
        else:
            raise InputError(
                f"{quoted}, which fits the matrix in {' and '.join(units) or 'no known unit'}. "
                f"{'' if units else 'If the matrix or the field of view is wrong, set matrix or fov_mm. '}"
                f"{_remedy(units or TRAJ_UNITS)}",
                setting="traj_unit",
                values=units,
            )
        log.info("%s; taking its unit as %s, %s.", quoted, unit, why)
        return unit

    def _spaces(self, encoding: Encoding) -> list[Space]:
        """What a relative unit may refer to. Some converters put sample counts into `encodedSpace`."""
        encoded, recon = encoding.encoded, encoding.recon
        voxels = np.divide(encoded.fov_mm[:2], encoded.matrix[:2])
        coarser = voxels * recon.matrix[:2] / np.maximum(recon.fov_mm[:2], 1e-9)
        is_a_grid = all((coarser > 0.2) & (coarser < 5)) and any(0.55 < x / y < 1.8 for x, y in (coarser, voxels))
        return [encoded, recon] if is_a_grid else [recon]

    def _fractions(self, reach: np.ndarray, unit: str, space: Space) -> np.ndarray:
        return reach * (self._scale(unit, space) / self._scale("nyquist", space))[: len(reach)]

    def _fits(self, reach: np.ndarray, unit: str, space: Space) -> bool:
        pairs = zip(self._fractions(reach, unit, space), (_FITS, _FITS, _FITS_THROUGH), strict=False)
        return all(low <= fraction <= high for fraction, (low, high) in pairs)

    def _scale(self, unit: str, space: Space) -> np.ndarray:
        fov = np.array(fov_m(space, self._settings))[::-1]
        lengths_m = {"voxel": fov / space.matrix, "fov": fov, "m": 1.0, "cm": 1e-2, "mm": 1e-3}
        phase, length = {"normalized": "1/voxel", "nyquist": "half/voxel"}.get(unit, unit).split("/")
        return {"rad": 1.0, "half": np.pi}.get(phase, 2 * np.pi) / (np.ones(3) * lengths_m[length])

    def _partition_k(self, image: Gathered, readout: Readout) -> float:
        """A stack whose `traj` stays in its plane is encoded through it by the partition counter."""
        encoding, space = image.index.encoding, image.index.head.encoding_space_ref
        if space not in self._central_partitions:
            acquisitions = [piece.acquisition for each in image.readouts for piece in each.pieces]
            self._central_partitions[space] = centre_of(PARTITION, encoding, acquisitions)
        steps = readout.head.idx.kspace_encode_step_2 - self._central_partitions[space]
        return 2 * np.pi * steps / fov_m(encoding.encoded, self._settings)[0]


def _remedy(units: Sequence[str]) -> str:
    return f"Set traj_unit to one of {', '.join(units)}."
