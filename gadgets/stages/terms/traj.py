"""Field terms from the `traj` of the acquisitions: described by the header, or plain."""

import numpy as np

from gadgets.mrd.header import Header
from gadgets.settings import Settings
from gadgets.stages.failure import ImageError
from gadgets.stages.frame import Frame
from gadgets.stages.gather import Gathered
from gadgets.stages.gather.readouts import Readout
from gadgets.stages.gather.recordings import Camera
from gadgets.stages.positions import UNDONE_SHIFTS, is_monitored, scanner_rotation
from gadgets.stages.terms.plain import PlainTraj, shift_phase, shifted_axes
from gadgets.stages.terms.source import Fields, along_slice_axes, flagged_terms, in_radians, present_terms
from nfsense_core.errors import InputError
from nfsense_core.fields.basis import LINEAR
from nfsense_core.fields.frames import mapped_from_scanner
from nfsense_core.fields.layout import spread
from nfsense_core.fields.timing import Track
from nfsense_core.grid import Grid

NO_TERMS = (
    "It has no field terms: its acquisitions have no trajectory (traj), and the header describes no field waveform. "
    "Add the trajectory or the camera's recording to the file."
)
_PLAIN_LAYOUTS = ("plain", "in_plane")
_NO_OFFSET_M = 1e-5


class TrajSource:
    camera: Camera | None = None

    def __init__(self, header: Header, settings: Settings) -> None:
        self._header, self._settings = header, settings
        self._plain = PlainTraj(settings)
        self._description = "traj"

    def describe(self) -> str:
        return self._description

    def rotation(self, image: Gathered) -> np.ndarray:
        if self._layout(image.frame) in (*_PLAIN_LAYOUTS, "rotated"):
            return scanner_rotation(self._header, self._settings, needed=False)
        rotation = scanner_rotation(self._header, self._settings, needed=True)
        return mapped_from_scanner(self._settings.axis_map) @ rotation

    def fields(self, image: Gathered, grid: Grid) -> list[Fields]:
        read = self._read_plain if self._layout(image.frame) in _PLAIN_LAYOUTS else self._read_described
        return [read(image, grid, readout) for readout in image.readouts]

    def _layout(self, frame: Frame) -> str:
        columns, description = frame.head.trajectory_dimensions, frame.encoding.description.texts
        if columns < 2:
            raise ImageError(NO_TERMS)
        if self._settings.traj_layout:
            return self._settings.traj_layout
        if "rotated" in description.get("kBasisType", "").lower():
            raise InputError(
                f"The header's kBasisType {description['kBasisType'][:80]!r} is rotated to the slice. "
                "Set traj_layout=rotated."
            )
        if "kBasisMask" in description:
            return "k0_first"
        if columns > 3:
            raise InputError(
                f"The traj has {columns} columns, and no kBasisMask says what they are. Set traj_layout, such as "
                "traj_layout=k0_first."
            )
        return "plain"

    def _read_plain(self, image: Gathered, grid: Grid, readout: Readout) -> Fields:
        k = self._plain.k(image, grid, readout, readout.traj())
        self._description = f"plain traj in {self._plain.unit}, first order"
        removed = shift_phase(k, grid, shifted_axes(self._settings, default=True))
        return Fields(_tracks(readout, spread(k, (1, 2, 3))), removed)

    def _read_described(self, image: Gathered, grid: Grid, readout: Readout) -> Fields:
        layout, columns = self._layout(image.frame), readout.traj()
        present = present_terms(flagged_terms(image.frame.encoding.description), columns.shape[1], "The traj")
        terms = in_radians(spread(columns, present), self._settings)
        if layout == "k0_fourth":
            terms[:, :4] = terms[:, [3, 0, 1, 2]]
        elif layout == "rotated":
            if max(present) > 3:
                raise InputError("A rotated traj can hold only k0 and the first order. Export it in scanner axes.")
            logical = along_slice_axes(terms[:, LINEAR], self._settings, has_depth=True)
            terms[:, LINEAR] = logical @ np.array(grid.axes)[::-1]
        self._description = f"traj of {len(present)} terms, laid out as {layout}"
        # No nominal trajectory comes with these layouts, so the measured one stands in for it.
        axes = shifted_axes(self._settings, default=self._shift_is_in_data(image.frame, grid))
        return Fields(_tracks(readout, terms), shift_phase(terms[:, LINEAR], grid, axes) if axes else None)

    def _shift_is_in_data(self, frame: Frame, grid: Grid) -> bool:
        if self._settings.fov_shift or not is_monitored(self._header):
            return False
        encoded_axes = np.array(grid.axes)[0 if frame.is_volume else 1 :]
        centred = np.abs(encoded_axes @ grid.centre_m).max() < _NO_OFFSET_M
        if centred or self._header.parameters.integer(UNDONE_SHIFTS) == 1:
            return False
        raise InputError(
            "A field camera's software wrote this off-centre scan, and may have left the scanner's demodulation in "
            "the data. Set fov_shift=read,phase if it did (Skope's converter does for spirals), or fov_shift=off."
        )


def _tracks(readout: Readout, terms: np.ndarray) -> list[Track]:
    """The terms (samples, terms) of a readout, as one track for each stretch without a gap."""
    tracks: list[Track] = []
    row = 0
    for piece in readout.pieces:
        times = piece.times_s
        end = row + len(times)
        last = tracks[-1] if tracks else None
        if last and last.step_s == piece.dwell_s and abs(times[0] - last.end_s - last.step_s) < 1e-3 * last.step_s:
            tracks[-1] = Track(last.start_s, last.step_s, terms[row - len(last.values) : end])
        else:
            tracks.append(Track(times[0], piece.dwell_s, terms[row:end]))
        row = end
    return tracks
