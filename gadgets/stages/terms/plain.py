"""A plain `traj`: k along read, phase and slice, in a unit that MRD leaves open."""

import logging

import numpy as np

from gadgets.mrd.header import Encoding, Space
from gadgets.settings import Settings
from gadgets.stages.failure import ImageError
from gadgets.stages.frame import Frame
from gadgets.stages.gather import Gathered
from gadgets.stages.gather.readouts import Readout
from gadgets.stages.geometry import fov_m
from gadgets.stages.terms.source import along_slice_axes
from nfsense_core.errors import InputError
from nfsense_core.grid import Grid

log = logging.getLogger(__name__)

_UNITS = ("normalized", "cycles/fov", "1/m", "rad/m")
_FITS = (0.6, 1.5)  # the trajectory's reach, as a share of the matrix's; overshoot is normal
_FITS_THROUGH = (0.3, 1.5)  # few partitions make the reach coarse


class PlainTraj:
    """Turns columns into k. The unit is settled at the first image of each encoding, and then kept."""

    def __init__(self, settings: Settings) -> None:
        self.unit: str = settings.traj_unit or ""
        self._settings = settings
        self._scales: dict[int, np.ndarray] = {}

    def k(self, image: Gathered, grid: Grid, readout: Readout, columns: np.ndarray) -> np.ndarray:
        """k (samples, 3) in rad/m and the grid's frame, from some of the readout's `traj` (samples, 2 or more)."""
        frame = image.frame
        count = 3 if frame.is_volume and columns.shape[1] > 2 and self._settings.traj_layout != "in_plane" else 2
        if frame.head.encoding_space_ref not in self._scales:
            self._scales[frame.head.encoding_space_ref] = self._settle(image, count)
        logical = self._ordered(columns, count) * self._scales[frame.head.encoding_space_ref]
        if frame.is_volume and count == 2:
            logical[:, 2] = self._partition_k(frame, readout)
        return logical @ np.array(grid.axes)[::-1]

    def _ordered(self, columns: np.ndarray, count: int) -> np.ndarray:
        """The first `count` columns along read, phase and slice: (samples, 3)."""
        padded = np.zeros((len(columns), 3))
        padded[:, :count] = columns[:, :count]
        return along_slice_axes(padded, self._settings, has_depth=count == 3)

    def _settle(self, image: Gathered, count: int) -> np.ndarray:
        """rad/m for one unit along read, phase and slice."""
        traj = np.concatenate([readout.traj()[:, :count] for readout in image.readouts])
        if not np.isfinite(traj).all():
            raise ImageError("Its traj holds values that are not finite. Check where the trajectory is written.")
        if count == 3 and traj[:, 2].min() >= 0:
            raise InputError(
                "The third traj column of this 3D scan is never negative, so it is not kz. If it is a density "
                "weight, set traj_layout=in_plane."
            )
        reach = np.abs(self._ordered(traj, count)).max(axis=0)[:count]
        spaces = self._spaces(image.frame.encoding)
        fitting = {unit: fits[0] for unit in _UNITS if (fits := [s for s in spaces if self._fits(reach, unit, s)])}
        quoted = f"The traj reaches {' and '.join(f'{value:.4g}' for value in reach)}"
        if self._settings.traj_unit is None:
            if len(fitting) != 1:
                raise InputError(
                    f"{quoted}, which fits the matrix in {' and '.join(fitting) or 'no known unit'}. "
                    f"Set traj_unit to one of {', '.join(_UNITS)}."
                )
            (self.unit,) = fitting
            log.info("%s; taking its unit as %s, the only one that fits the matrix.", quoted, self.unit)
        elif fitting and self.unit not in fitting:
            log.warning("%s, which fits the matrix in %s, not in %s.", quoted, " and ".join(fitting), self.unit)
        return self._scale(self.unit, fitting.get(self.unit, spaces[0]))

    def _spaces(self, encoding: Encoding) -> list[Space]:
        """What a relative unit may refer to. Some converters put sample counts into `encodedSpace`."""
        encoded, recon = encoding.encoded, encoding.recon
        across, down = (
            encoded.fov_mm[axis] / encoded.matrix[axis] * recon.matrix[axis] / recon.fov_mm[axis] for axis in (0, 1)
        )
        is_a_grid = 0.2 < across < 5 and 0.2 < down < 5 and 0.55 < across / down < 1.8
        return [encoded, recon] if is_a_grid else [recon]

    def _fits(self, reach: np.ndarray, unit: str, space: Space) -> bool:
        shares = reach * (self._scale(unit, space) / self._scale("normalized", space))[: len(reach)] / 0.5
        bounds = (_FITS, _FITS, _FITS_THROUGH)
        return all(low <= share <= high for share, (low, high) in zip(shares, bounds, strict=False))

    def _scale(self, unit: str, space: Space) -> np.ndarray:
        fov = np.array(fov_m(space, self._settings))[::-1]
        cycles_per_m = {"normalized": space.matrix / fov, "cycles/fov": 1 / fov, "1/m": np.ones(3)}
        return 2 * np.pi * cycles_per_m[unit] if unit in cycles_per_m else np.ones(3)

    def _partition_k(self, frame: Frame, readout: Readout) -> float:
        """A stack whose `traj` stays in its plane is encoded through it by the partition counter."""
        partitions = frame.encoding.limits.get("kspace_encode_step_2")
        if partitions is None or not partitions.minimum < partitions.center <= partitions.maximum:
            raise InputError(
                "This 3D scan has no kz in its traj, and encodingLimits gives no centre for kspace_encoding_step_2. "
                "Add one or the other where the file is written."
            )
        depth_m = fov_m(frame.encoding.encoded, self._settings)[0]
        return 2 * np.pi * (readout.head.idx.kspace_encode_step_2 - partitions.center) / depth_m
