"""The maps of a prescan, and all that a scan must know to use them."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gadgets.calibration.exam import Exam
from gadgets.settings import Settings
from nfsense_core import InputError, Maps
from nfsense_core.grid import Grid, as_vector
from nfsense_core.maps.masks import grown
from nfsense_core.maps.r2star import ECHOES_NEEDED
from nfsense_core.maps.resampling import FOURIER_REACH, SLICE_REACH, resample

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    # In patient coordinates and the core's sign convention. Sensitivities are those of the stored channels.
    stacks: tuple[Maps, ...]
    noise_covariance: np.ndarray | None  # (coils, coils), of the samples as stored, times the dwell time in s
    active: np.ndarray  # (coils,), bool: False for a dead channel
    coil_labels: tuple[str, ...]  # in channel order; empty if the header has none
    phase_sign: int
    phase_sign_declared: bool  # by the header's phaseSign or the setting, not guessed from the vendor
    exam: Exam
    echo_times_s: tuple[float, ...] = ()  # of the prescan, rising; a file of format 1 does not have them
    volumetric: bool = False  # the slice axis was Fourier-encoded
    # The mask settings at calibration. They are not applied to `stacks`, so that a scan can still override them.
    masked: bool = True
    mask_grow_mm: float = 0.0
    warnings: tuple[str, ...] = ()  # about the prescan; they hold for every image that is made with it
    used_fov_unit: bool = False  # in this run; it is not stored

    @property
    def coils(self) -> int:
        return len(self.active)

    def warn_of_missing_b0(self) -> None:
        if not any(stack.b0_hz.any() for stack in self.stacks):
            log.warning(
                "The prescan has one echo or too few central lines, so its B0 map is zero and off-resonance is not "
                "corrected. Acquire two or more fully sampled echoes, or give a map with --b0."
            )

    def require_r2star(self) -> None:
        if all(stack.r2star is not None for stack in self.stacks):
            return
        times_s, remedy = self.echo_times_s, f"Acquire a prescan with {ECHOES_NEEDED}"
        if not times_s:
            cause = "the calibration is of format 1, from a release that made none"
            remedy = "Calibrate or send the prescan again"
        elif len(times_s) == 1:
            cause = "the prescan has only one echo"
        else:
            cause = f"the prescan has only {len(times_s)} echoes within {np.ptp(times_s) * 1e3:.3g} ms"
        raise InputError(f"r2star=true needs an R2* map, but {cause}. {remedy}, or set r2star=false.")

    def maps_on(self, grid: Grid, settings: Settings) -> Maps:
        """The maps on a scan's grid, which is in patient coordinates. The mask is empty where there is no object.

        Raises:
            InputError: if the prescan does not cover the grid, or gave no R2* map although the settings need one.
        """
        if settings.r2star:
            self.require_r2star()
        maps = resample(self.stacks, grid, FOURIER_REACH if self.volumetric else SLICE_REACH)
        if not (self.masked if settings.mask is None else settings.mask):
            return replace(maps, mask=np.ones(grid.shape, bool))
        grow_mm = self.mask_grow_mm if settings.mask_grow_mm is None else settings.mask_grow_mm
        return replace(maps, mask=grown(maps.mask, grid, grow_mm * 1e-3))

    def with_phase_sign(self, sign: int) -> "Calibration":
        """What the same prescan gives when it is read with `sign`."""
        if sign == self.phase_sign:
            return self
        return replace(self, phase_sign=sign, stacks=tuple(self._mirrored(stack) for stack in self.stacks))

    def _mirrored(self, stack: Maps) -> Maps:
        """Conjugate samples give the conjugate image, mirrored about the centre along every encoded axis."""
        through, down, across = np.array(stack.grid.axes)
        axes = (as_vector(-through if self.volumetric else through), as_vector(-down), as_vector(-across))
        grid = replace(stack.grid, axes=axes)
        return replace(stack, grid=grid, sensitivities=stack.sensitivities.conj(), b0_hz=-stack.b0_hz)
