"""A calibration, or maps made elsewhere, as one scan sees them: with its sign and in its order of channels."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from gadgets.calibration import Calibration
from gadgets.calibration.foreign import ForeignMaps
from gadgets.mrd.header import Header
from gadgets.settings import Settings
from gadgets.stages.failure import ImageError
from gadgets.stages.frame import Frame
from nfsense_core.errors import InputError
from nfsense_core.grid import Grid
from nfsense_core.maps import Maps
from nfsense_core.maps.masks import grown


class MapSource(Protocol):
    phase_sign: int
    noise_covariance: np.ndarray | None  # (coils, coils), of the samples as stored, times the dwell time in s
    live: np.ndarray  # (coils,), bool
    has_own_scale: bool  # else the sensitivities are brought to unit norm once they are whitened

    def maps(self, frame: Frame, grid: Grid) -> Maps:
        """Not whitened, and for exp(+i·phase). `grid` is in patient coordinates."""


def map_source(maps: Calibration | ForeignMaps, header: Header, settings: Settings) -> MapSource:
    return _Calibrated(maps, header, settings) if isinstance(maps, Calibration) else _Foreign(maps, header, settings)


class _Calibrated:
    has_own_scale = False

    def __init__(self, calibration: Calibration, header: Header, settings: Settings) -> None:
        self.phase_sign = settings.phase_sign or _common_sign(calibration, header)
        self._calibration, self._settings = calibration.with_phase_sign(self.phase_sign), settings
        self._order = channel_order(calibration, header)
        self.live = calibration.live[self._order]
        covariance = calibration.noise_covariance
        self.noise_covariance = None if covariance is None else covariance[np.ix_(self._order, self._order)]

    def maps(self, frame: Frame, grid: Grid) -> Maps:
        try:
            maps = self._calibration.maps_on(grid, self._settings)
        except InputError as error:
            raise ImageError(str(error)) from None
        return replace(maps, sensitivities=maps.sensitivities[self._order])


class _Foreign:
    has_own_scale = True

    def __init__(self, maps: ForeignMaps, header: Header, settings: Settings) -> None:
        self.phase_sign = settings.phase_sign or header.declared_phase_sign or header.vendor_phase_sign
        self.noise_covariance: np.ndarray | None = None
        self.live = np.ones(maps.coils, bool)
        self._maps, self._settings = maps, settings

    def maps(self, frame: Frame, grid: Grid) -> Maps:
        shape, depth, index = self._maps.b0_hz.shape, grid.shape[0], frame.head.idx.slice
        if shape[1:] != grid.shape[1:] or (frame.is_volume and shape[0] % depth):
            raise InputError(
                f"The maps have the shape {shape}, but the scan's grid is {grid.shape}. "
                "Save them on that grid, as (slice, phase, read)."
            )
        planes = slice(0, depth) if shape[0] == depth > 1 else slice(index * depth, (index + 1) * depth)
        if planes.stop > shape[0]:
            raise ImageError(f"The maps have only {shape[0]} slice(s). Save one for each idx.slice.")
        sensitivities = self._maps.sensitivities[:, planes]
        mask = grown(self._maps.mask[planes], grid, (self._settings.mask_grow_mm or 0.0) * 1e-3)
        return Maps(
            grid,
            sensitivities if self.phase_sign > 0 else sensitivities.conj(),
            self._maps.b0_hz[planes],
            np.ones_like(mask) if self._settings.mask is False else mask,
        )


def channel_order(calibration: Calibration, header: Header) -> list[int]:
    """The calibration's channel for each of the scan's: by their labels where both have them."""
    calibrated, scanned = calibration.coil_labels, header.coil_labels
    if calibrated != scanned and sorted(calibrated) == sorted(scanned) and len(scanned) != calibration.coils:
        raise InputError(
            f"Scan and calibration list their {len(scanned)} coilLabels in different orders, but have "
            f"{calibration.coils} channels, so these cannot be matched. Give each channel one coilLabel."
        )
    if calibrated == scanned or not len(calibrated) == len(scanned) == calibration.coils:
        return list(range(calibration.coils))
    if sorted(calibrated) != sorted(scanned) or len(set(scanned)) < len(scanned):
        only_scan = sorted(set(scanned) - set(calibrated)) or "labels that repeat"
        raise InputError(
            f"The scan's coils are not the calibration's: it has {str(only_scan)[:200]}. Calibrate with the same coils."
        )
    return [calibrated.index(label) for label in scanned]


def _common_sign(calibration: Calibration, header: Header) -> int:
    """The sign is the receiver's, so what one header declares holds for both."""
    declared = header.declared_phase_sign
    if declared is None and calibration.phase_sign_declared:
        return calibration.phase_sign
    sign = declared or header.vendor_phase_sign
    if sign != calibration.phase_sign and (declared is None or calibration.phase_sign_declared):
        raise InputError(
            f"By their headers, the scan has the phase sign {sign:+} and its prescan {calibration.phase_sign:+}. "
            "Set phase_sign."
        )
    return sign
