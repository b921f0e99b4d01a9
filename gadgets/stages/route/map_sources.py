"""A calibration, or maps made elsewhere, as one scan sees them: with its sign and in its order of channels."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from gadgets.calibration import Calibration
from gadgets.calibration.external import ExternalMaps
from gadgets.calibration.volumes import LEAST_COVERED, Volume, interpolated
from gadgets.mrd.header import Header
from gadgets.settings import Settings
from gadgets.stages.model import Encoded, Failure, ImageError, ImageIndex, each_image
from gadgets.stages.model.phase_sign import for_sign, phase_sign
from gadgets.stages.oversampling import OversamplingRegion
from gadgets.stages.route.self_calibration import OwnCentre, SelfCalibrated
from nfsense_core import InputError, Maps
from nfsense_core.grid import Bands, Grid
from nfsense_core.maps.masks import grown


class MapSource(Protocol):
    phase_sign: int
    noise_covariance: np.ndarray | None  # (coils, coils), of the samples as stored, times the dwell time in s
    active: np.ndarray  # (coils,), bool
    has_own_scale: bool  # else the sensitivities are brought to unit norm once they are whitened

    def grid(self, image: Encoded) -> Grid:
        """The grid to solve an image on: its own, or a wider one. Ask for it before the maps."""

    def maps(self, index: ImageIndex, grid: Grid) -> Maps:
        """Not whitened, and for exp(+i·phase). `grid` is in patient coordinates."""


ScanMaps = Calibration | ExternalMaps | OwnCentre


def map_source(maps: ScanMaps, b0_map: Volume | None, header: Header, settings: Settings) -> MapSource:
    sign = phase_sign(header, settings, maps if isinstance(maps, Calibration) else None)
    if settings.r2star:
        _require_r2star(maps)
    source: MapSource
    if isinstance(maps, Calibration):
        source = _Calibrated(maps, header, settings, sign)
    elif isinstance(maps, ExternalMaps):
        source = _External(maps, settings, sign)
    else:
        source = SelfCalibrated(maps, header, settings, sign)
    return _BandByBand(source if b0_map is None else _WithB0(source, b0_map), maps)


def _require_r2star(maps: ScanMaps) -> None:
    """For the whole scan, so that no older calibration of the exam stands in for the newest."""
    if not isinstance(maps, Calibration):
        cause = "an .npz has" if isinstance(maps, ExternalMaps) else "self_calibrate gives"
        raise InputError(
            f"r2star=true needs an R2* map, and {cause} none. Give a multi-echo prescan with --prescan, or set "
            "r2star=false."
        )
    maps.require_r2star()


def on_solving_grid(images: Iterable[Encoded | Failure], source: MapSource) -> Iterator[Encoded | Failure]:
    """Reference lines have done their work once the source has seen them."""

    def placed(image: Encoded) -> Encoded:
        return replace(image, grid=source.grid(image), shots=[shot for shot in image.shots if not shot.is_reference])

    return each_image(placed, images)


class Wrapped:
    """Another source, of which a subclass changes a part."""

    def __init__(self, source: MapSource) -> None:
        self.phase_sign, self.noise_covariance = source.phase_sign, source.noise_covariance
        self.active, self.has_own_scale = source.active, source.has_own_scale
        self._source = source

    def grid(self, image: Encoded) -> Grid:
        return self._source.grid(image)

    def maps(self, index: ImageIndex, grid: Grid) -> Maps:
        return self._source.maps(index, grid)


class _BandByBand(Wrapped):
    """Bands get the maps that they would get as single slices."""

    def __init__(self, source: MapSource, maps: ScanMaps) -> None:
        super().__init__(source)
        self._maps = maps

    def grid(self, image: Encoded) -> Grid:
        if not isinstance(image.grid, Bands):
            return super().grid(image)
        bands = zip(self._bands(image.index), image.grid.slices, strict=True)
        shapes = [self._source.grid(replace(image, index=index, grid=grid)).shape for index, grid in bands]
        _, down, across = np.max(shapes, axis=0)
        return replace(image.grid, shape=(len(shapes), down, across))

    def maps(self, index: ImageIndex, grid: Grid) -> Maps:
        if not isinstance(grid, Bands):
            return super().maps(index, grid)
        parts = []
        for band, own in zip(self._bands(index), grid.slices, strict=True):
            try:
                parts.append(self._source.maps(band, own))
            except ImageError as error:
                raise ImageError(
                    f"Bands can be told apart only with maps of each, and slice {band.head.idx.slice} has none. "
                    f"{error} If the band does not lie there, set multiband_spacing_mm; its sign counts."
                ) from None
        named = [part.named() for part in parts]
        common = [name for name in named[0] if all(name in each for each in named)]  # an older calibration has fewer
        return Maps(grid, **{name: np.concatenate([each[name] for each in named], axis=-3) for name in common})

    def _bands(self, index: ImageIndex) -> list[ImageIndex]:
        if isinstance(self._maps, OwnCentre):
            raise InputError(
                "self_calibrate cannot make maps from a multiband scan, whose slices lie on top of each other. Give "
                "--prescan or --maps."
            )
        if not isinstance(self._maps, ExternalMaps):
            return index.bands()
        groups, rest = divmod(len(self._maps.mask), index.factor)
        if rest:
            raise InputError(
                f"The maps have {len(self._maps.mask)} slice(s), but the scan excites {index.factor} at once. Save one "
                "for every band: the first bands of all excitations, then the second, and so on."
            )
        return index.bands(groups)


class _WithB0(Wrapped):
    def __init__(self, source: MapSource, b0_map: Volume) -> None:
        super().__init__(source)
        self._b0_map = b0_map

    def maps(self, index: ImageIndex, grid: Grid) -> Maps:
        maps = super().maps(index, grid)
        b0_hz, covered = interpolated([self._b0_map], grid.positions_m())
        tissue = maps.mask if maps.trusted is None else maps.trusted
        if covered[tissue].sum() < LEAST_COVERED * tissue.sum():
            raise ImageError(
                f"The map of --b0 covers only {covered[tissue].mean():.0%} of the image. Give one that covers it, "
                "with the scanner's own affine."
            )
        return replace(maps, b0_hz=b0_hz)


class _Calibrated:
    has_own_scale = False

    def __init__(self, calibration: Calibration, header: Header, settings: Settings, phase_sign: int) -> None:
        self.phase_sign = phase_sign
        self._calibration, self._settings = calibration.with_phase_sign(phase_sign), settings
        self._oversampling = OversamplingRegion(self._calibration)
        self._order = channel_order(calibration, header)
        self.active = calibration.active[self._order]
        covariance = calibration.noise_covariance
        self.noise_covariance = None if covariance is None else covariance[np.ix_(self._order, self._order)]

    def grid(self, image: Encoded) -> Grid:
        return self._oversampling.grid(image)

    def maps(self, index: ImageIndex, grid: Grid) -> Maps:
        try:
            maps = self._calibration.maps_on(grid, self._settings)
        except InputError as error:
            raise ImageError(str(error)) from None
        is_in_order = self._order == sorted(self._order)
        return maps if is_in_order else replace(maps, sensitivities=maps.sensitivities[self._order])


class _External:
    has_own_scale = True

    def __init__(self, maps: ExternalMaps, settings: Settings, phase_sign: int) -> None:
        self.phase_sign = phase_sign
        self.noise_covariance: np.ndarray | None = None
        self.active = np.ones(maps.coils, bool)
        self._maps, self._settings = maps, settings

    def grid(self, image: Encoded) -> Grid:
        return image.grid

    def maps(self, index: ImageIndex, grid: Grid) -> Maps:
        shape, depth, number = self._maps.b0_hz.shape, grid.shape[0], index.head.idx.slice
        if shape[1:] != grid.shape[1:] or (index.is_volume and shape[0] % depth):
            raise InputError(
                f"The maps have the shape {shape}, but the scan's grid is {grid.shape}. "
                "Save them on that grid, as (slice, phase, read), or set matrix."
            )
        planes = slice(0, depth) if shape[0] == depth > 1 else slice(number * depth, (number + 1) * depth)
        if planes.stop > shape[0]:
            raise ImageError(f"The maps have only {shape[0]} slice(s). Save one for each idx.slice.")
        sensitivities = self._maps.sensitivities[:, planes]
        mask = grown(self._maps.mask[planes], grid, (self._settings.mask_grow_mm or 0.0) * 1e-3)
        return Maps(
            grid,
            for_sign(sensitivities, self.phase_sign),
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
