"""Field terms from the `traj` of the acquisitions: described by the header, or plain."""

import functools

import numpy as np

from gadgets.mrd.header import Header
from gadgets.settings import Settings
from gadgets.stages.gather import Gathered
from gadgets.stages.gather.recordings import Camera
from gadgets.stages.model import ImageIndex
from gadgets.stages.model.phase_sign import phase_sign
from gadgets.stages.positions import UNDONE_SHIFTS, is_camera_export, scanner_rotation
from gadgets.stages.reading import Readout
from gadgets.stages.terms.demodulation import UNKNOWN_SHIFT, RampShift, demodulation_point, is_off_centre, shifted_axes
from gadgets.stages.terms.plain import PlainTraj, UnitJudge
from gadgets.stages.terms.source import (
    Fields,
    Use,
    along_slice_axes,
    check_traj_is_filled,
    flagged_terms,
    in_radians,
    present_terms,
    series_of,
)
from nfsense_core import Grid, InputError
from nfsense_core.fields.basis import ALL_TERMS, HARMONICS, LINEAR, spread
from nfsense_core.fields.frames import mapped_from_scanner
from nfsense_core.fields.timing import TimeSeries

_PLAIN_LAYOUTS = ("plain", "in_plane", "plain_k0")
_WITH_CONCOMITANT = {8: 4, 13: 9}  # column counts, and how many of them are harmonics


class TrajSource:
    camera: Camera | None = None

    def __init__(self, header: Header, settings: Settings, judge: UnitJudge | None) -> None:
        self._header, self._settings = header, settings
        self._plain = PlainTraj(settings, judge)
        self._ramp_shift = RampShift(phase_sign(header, settings))
        self._description = "traj"

    def describe(self) -> str:
        return self._description

    def use(self, image: Gathered) -> Use:
        layout = self._layout(image.index)
        is_demodulated = bool(shifted_axes(self._settings, default=layout in _PLAIN_LAYOUTS))
        unused = {"the terms come from traj": ["fov_shift_delay_us", "field_strength_t"]}
        if layout not in _PLAIN_LAYOUTS:
            return Use(
                is_demodulated,
                unused | {"traj holds field terms; term_unit is their unit": ["traj_unit", "caipi_shift"]},
            )
        unused["the trajectory is of first order only"] = ["max_order", *["k0", "term_unit"] * (layout != "plain_k0")]
        if not image.reading.has_own_traj:
            unused["the scan has no traj"] = ["traj_unit", "traj_layout", "denoise_terms"]
        return Use(is_demodulated, unused, self._plain.unit, self._plain.other_units)

    def rotation(self, image: Gathered) -> np.ndarray:
        if self._layout(image.index) in (*_PLAIN_LAYOUTS, "rotated"):
            return self._any_rotation
        rotation = scanner_rotation(self._header, self._settings, needed=True)
        return mapped_from_scanner(self._settings.axis_map) @ rotation

    @functools.cached_property
    def _any_rotation(self) -> np.ndarray:
        """Kept, so that a missing patient position is told of once."""
        return scanner_rotation(self._header, self._settings, needed=False)

    def fields(self, image: Gathered, grid: Grid) -> list[Fields]:
        is_plain = self._layout(image.index) in _PLAIN_LAYOUTS
        read = self._read_plain if is_plain else self._read_described
        check_traj_is_filled(image)
        # No nominal trajectory comes with the other layouts, so there the measured one stands in for it.
        point_m = demodulation_point(grid, shifted_axes(self._settings, default=is_plain))
        return [read(image, grid, readout, point_m) for readout in image.readouts]

    def _layout(self, index: ImageIndex) -> str:
        columns, description = index.head.trajectory_dimensions, index.encoding.description.texts
        if columns < 2:
            return "plain"  # as the reader made it
        if self._settings.traj_layout:
            return self._settings.traj_layout
        if "rotated" in description.get("kBasisType", "").lower():
            raise InputError(
                f"The header's kBasisType {description['kBasisType'][:80]!r} is rotated to the slice. "
                "Set traj_layout=rotated.",
                setting="traj_layout",
            )
        if "kBasisMask" in description:
            return "k0_first"
        if columns > 3:
            raise InputError(
                f"The traj has {columns} columns, and no kBasisMask says what they are. Set traj_layout, such as "
                "traj_layout=k0_first.",
                setting="traj_layout",
            )
        return "plain"

    def _read_plain(self, image: Gathered, grid: Grid, readout: Readout, point_m: np.ndarray | None) -> Fields:
        columns = readout.traj()
        terms = spread(self._plain.k(image, grid, readout, columns), (1, 2, 3))
        if self._settings.traj_layout == "plain_k0":
            terms[:, 0] = in_radians(_fourth(columns, "plain_k0"), self._settings)
        self._description = f"plain traj in {self._plain.unit}, " * image.reading.has_own_traj + "first order"
        return Fields(series_of(readout, terms), self._ramp_shift.phase(readout, grid, point_m), point_m)

    def _read_described(self, image: Gathered, grid: Grid, readout: Readout, point_m: np.ndarray | None) -> Fields:
        layout, columns = self._layout(image.index), readout.traj()
        flagged = flagged_terms(image.index.encoding.description)
        if self._settings.traj_layout and flagged and len(flagged) != columns.shape[1]:
            flagged = None  # the setting overrides a mask that cannot be right
        present = _columns_terms(layout, flagged, columns.shape[1])
        terms = in_radians(spread(columns, present), self._settings)
        if layout == "rotated":
            logical = along_slice_axes(terms[:, LINEAR], self._settings, has_depth=True)
            terms[:, LINEAR] = logical @ np.array(grid.axes)[::-1]
        self._description = f"traj of {len(present)} terms, laid out as {layout}"
        self._check_shift_is_known(image.index)
        if layout != "time_fourth":
            return Fields(series_of(readout, terms), demodulated_to_m=point_m)
        terms[:, 0] = 0
        times_s = _times_s(_fourth(columns, layout), readout)
        return Fields(_series_at(times_s, terms), demodulated_to_m=point_m, times_s=times_s)

    def _check_shift_is_known(self, index: ImageIndex) -> None:
        settled = self._settings.fov_shift or self._header.parameters.integer(UNDONE_SHIFTS) == 1
        if not settled and is_camera_export(self._header) and is_off_centre(index.head, self._header, self._settings):
            raise InputError(UNKNOWN_SHIFT, setting="fov_shift")


def _columns_terms(layout: str, flagged: list[int] | None, columns: int) -> list[int]:
    """The term in each column. Exports leave out the orders that were not measured."""
    if flagged is None and columns in _WITH_CONCOMITANT:
        flagged = [*range(_WITH_CONCOMITANT[columns]), *range(HARMONICS, ALL_TERMS)]
    if layout == "rotated" and columns == 3 and len(flagged or ()) != 3:
        flagged = [1, 2, 3]
    present = present_terms(flagged, columns, "The traj")
    if layout == "rotated" and max(present) > 3:
        raise InputError("A rotated traj can hold only k0 and the first order. Export it in scanner axes.")
    return sorted(present, key=lambda term: term or 3.5) if layout.endswith("_fourth") else present


def _fourth(columns: np.ndarray, layout: str) -> np.ndarray:
    if columns.shape[1] < 4:
        raise InputError(
            f"The traj has {columns.shape[1]} columns, too few for {layout}. Set another traj_layout.",
            setting="traj_layout",
        )
    return columns[:, 3].astype(np.float64)


def _times_s(column: np.ndarray, readout: Readout) -> np.ndarray:
    """A column of times in s, on the readout's clock."""
    steps, first = np.diff(column), readout.pieces[0]
    if not (len(steps) and (steps > 0).all() and 0.5 < np.median(steps) / first.dwell_s < 2):
        raise InputError(
            "The fourth traj column does not rise by about a dwell time a sample, so it is not the time in seconds. "
            "If it is k0, set traj_layout=k0_fourth.",
            setting="traj_layout",
        )
    return column - column[0] + first.times_s[0]


def _series_at(times_s: np.ndarray, terms: np.ndarray) -> list[TimeSeries]:
    """One track for each stretch of even steps."""
    steps = np.diff(times_s)
    usual_s = float(np.median(steps))
    starts = np.flatnonzero(np.abs(steps / usual_s - 1) > 0.02) + 1
    return [
        TimeSeries(times[0], np.ptp(times) / (len(times) - 1) if len(times) > 1 else usual_s, values)
        for times, values in zip(np.split(times_s, starts), np.split(terms, starts), strict=True)
    ]
