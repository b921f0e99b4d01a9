"""Small two-dimensional extracts of slices and volumes, turned the way radiologists read them."""

import math
from dataclasses import dataclass, field

import numpy as np

from nfsense_core import Grid, Maps
from nfsense_core.sense import Reconstruction

MOST_COILS = 32
_IMAGE_PIXELS = 320
_COIL_PIXELS = 96
_PLANES_OF_A_VOLUME = 10
# By the patient axis that a plane faces: its name, and the LPS directions down and across the picture.
_ORIENTATIONS = (
    ("sagittal", (0, 0, -1), (0, 1, 0)),
    ("coronal", (0, 0, -1), (1, 0, 0)),
    ("axial", (0, 1, 0), (1, 0, 0)),
)


def _letter(direction: np.ndarray) -> str:
    axis = int(np.abs(direction).argmax())
    return ("LPS" if direction[axis] > 0 else "RAI")[axis]


class Cut:
    """One plane of a grid in patient coordinates."""

    def __init__(self, grid: Grid, axis: int, index: int) -> None:
        self.axis, self._index = axis, index
        directions = np.array(grid.axes)
        facing = int(np.abs(directions[axis]).argmax())
        self.orientation, down, across = _ORIENTATIONS[facing]
        rows, columns = (other for other in range(3) if other != axis)
        fit = np.abs(directions[[rows, columns]] @ np.array([down, across]).T)
        self._transposed = np.trace(fit) < np.trace(fit[::-1])
        rows, columns = (columns, rows) if self._transposed else (rows, columns)
        self._signs = [1 if directions[each] @ way >= 0 else -1 for each, way in ((rows, down), (columns, across))]
        self.top, self.right = (
            _letter(-self._signs[0] * directions[rows]),
            _letter(self._signs[1] * directions[columns]),
        )
        self.aspect = grid.fov_m[columns] / grid.fov_m[rows]  # width over height
        normal = directions[axis] * np.sign(directions[axis][facing])
        self.height_mm = float(normal @ (grid.centre_m + grid.offsets_m(axis)[index] * directions[axis])) * 1e3
        self.place = f"{abs(self.height_mm):.1f} mm {_letter(normal if self.height_mm >= 0 else -normal)}"

    def take(self, voxels: np.ndarray, most_pixels: int = _IMAGE_PIXELS) -> np.ndarray:
        """(..., slice, phase, read) as a new array (..., rows, columns)."""
        plane = np.moveaxis(voxels, self.axis - 3, 0)[self._index]
        plane = plane.swapaxes(-1, -2) if self._transposed else plane
        down, across = (math.ceil(size / most_pixels) for size in plane.shape[-2:])
        return plane[..., :: down * self._signs[0], :: across * self._signs[1]].copy()


def cuts_through(grid: Grid, mask: np.ndarray, *, across: bool) -> list[Cut]:
    """Planes spread over what the mask covers, and with `across` one along each of the other axes."""
    occupied = np.flatnonzero(mask.any(axis=(1, 2))) if mask.any() else np.arange(len(mask))
    chosen = np.unique(np.linspace(0, len(occupied) - 1, _PLANES_OF_A_VOLUME).round().astype(int))
    cuts = [Cut(grid, 0, index) for index in occupied[chosen]]
    return cuts + [Cut(grid, axis, grid.shape[axis] // 2) for axis in (1, 2) if across and grid.shape[0] > 1]


class Scatter:
    """Each voxel's mean and variance over repetitions, by Welford's updates."""

    def __init__(self) -> None:
        self.count = 0
        self._mean = self._squares = np.zeros(())

    def add(self, magnitude: np.ndarray) -> None:
        self.count += 1
        change = magnitude.astype(float) - self._mean
        self._mean = self._mean + change / self.count
        self._squares = self._squares + change * (magnitude - self._mean)

    def snr(self) -> np.ndarray:
        """The mean over the standard deviation; NaN where nothing varies."""
        return self._mean / np.sqrt(np.where(self._squares > 0, self._squares, np.nan) / (self.count - 1))


@dataclass(frozen=True, eq=False)
class View:
    """Arrays are (rows, columns)."""

    label: str
    group: tuple[int, ...]  # views are shown by group, then by position
    cut: Cut
    magnitude: np.ndarray | None
    b0_hz: np.ndarray
    mask: np.ndarray
    trusted: np.ndarray | None
    r2star: np.ndarray | None
    prescan: np.ndarray | None
    noise: np.ndarray | None
    gfactor: np.ndarray | None
    series: tuple[int, ...]  # the key of the time series that it shows
    scatter: Scatter = field(default_factory=Scatter)

    @classmethod
    def of(
        cls,
        label: str,
        group: tuple[int, ...],
        cut: Cut,
        maps: Maps,
        result: Reconstruction | None = None,
        series: tuple[int, ...] = (),
    ) -> "View":
        def plane(voxels: np.ndarray | None) -> np.ndarray | None:
            return None if voxels is None else cut.take(voxels)

        return cls(
            *(label, group, cut),
            magnitude=np.abs(cut.take(result.image)) if result else None,
            b0_hz=cut.take(maps.b0_hz),
            mask=cut.take(maps.mask),
            trusted=plane(maps.trusted),
            r2star=plane(maps.r2star),
            prescan=plane(maps.magnitude),
            noise=plane(result.noise) if result else None,
            gfactor=plane(result.gfactor) if result else None,
            series=series,
        )


@dataclass(frozen=True, eq=False)
class Coils:
    cut: Cut
    sensitivities: np.ndarray  # (coils shown, rows, columns), complex, zero outside the mask
    labels: list[str]  # of those shown
    total: int
    whitened: bool

    @classmethod
    def of(cls, grid: Grid, maps: Maps, labels: list[str], *, whitened: bool) -> "Coils":
        """In the middle one of the planes where the mask is large."""
        areas = maps.mask.sum(axis=(1, 2))
        large = np.flatnonzero(areas >= 0.8 * areas.max())
        cut = Cut(grid, 0, large[len(large) // 2])
        shown = cut.take(maps.sensitivities[:MOST_COILS], _COIL_PIXELS) * cut.take(maps.mask, _COIL_PIXELS)
        return cls(cut, shown, labels[:MOST_COILS], len(labels), whitened)
