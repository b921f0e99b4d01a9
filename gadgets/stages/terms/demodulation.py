"""The scanner's field-of-view shift: it takes the phase k·position out of the data, but a camera still sees it."""

from collections.abc import Sequence

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.library import ismrmrd
from gadgets.settings import Settings
from gadgets.stages.reading import Readout
from nfsense_core.grid import Grid

UNKNOWN_SHIFT = (
    "A field camera's software wrote this off-centre scan, and may have left the scanner's demodulation in "
    "the data. Set fov_shift=read,phase if it did (Skope's converter does for spirals), or fov_shift=off."
)
_AXES = ("read", "phase", "slice")
_NO_OFFSET = 1e-5  # in the position's unit, which may be metres


def shifted_axes(settings: Settings, *, default: bool) -> Sequence[str]:
    """The axes along which the data are demodulated to `position`; all or none by `default`."""
    named = settings.fov_shift or ("all" if default else "off",)
    return _AXES if "all" in named else [axis for axis in _AXES if axis in named]


def demodulation_point(grid: Grid, axes: Sequence[str]) -> np.ndarray | None:
    """The grid's centre (3,) in metres, as far as it lies along `axes`; None for no axes."""
    directions = np.array([grid.axes[2 - _AXES.index(axis)] for axis in axes])
    return directions.T @ (directions @ grid.centre_m) if axes else None


def ramp_phase(readout: Readout, grid: Grid, point_m: np.ndarray | None) -> np.ndarray | None:
    """A product EPI shifts its readout by a steady frequency, which takes too much phase (samples,) on the ramps."""
    ahead = [piece.ramp_k[piece.acquisition.kept] for piece in readout.pieces if piece.ramp_k is not None]
    return np.concatenate(ahead) * (point_m @ grid.axes[2]) if ahead and point_m is not None else None


def is_off_centre(head: ismrmrd.AcquisitionHeader, header: Header) -> bool:
    """Along an axis that the readout encodes."""
    is_volume = header.encoding(head.encoding_space_ref).recon.matrix[2] > 1
    axes = np.array([head.read_dir[:], head.phase_dir[:], head.slice_dir[:]])[: 2 + is_volume]
    position = np.array(head.position[:])
    return bool(np.abs(axes @ position).max() > _NO_OFFSET * max(1.0, float(np.linalg.norm(position))))


def has_nominal_traj(head: ismrmrd.AcquisitionHeader) -> bool:
    """Whether `traj` is of the plain kind, and not a camera's terms."""
    return head.trajectory_dimensions in (2, 3)
