"""The scanner's field-of-view shift: it takes the phase k·position out of the data, but a camera still sees it."""

from collections.abc import Sequence

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.library import ismrmrd
from gadgets.settings import Settings
from gadgets.stages.model.bands import multiband_factor
from gadgets.stages.reading import Readout
from nfsense_core import Grid

UNKNOWN_SHIFT = (
    "A field camera's software wrote this off-centre scan, and may have left the scanner's demodulation in "
    "the data. Set fov_shift=read,phase if it did (Skope's converter does for spirals; add slice for "
    "multiband), or fov_shift=off."
)
_AXES = ("read", "phase", "slice")
_LINES_JUDGED = 8
_SHARPER = 1.01
_NO_OFFSET = 1e-5  # in the position's unit, which may be metres


def shifted_axes(settings: Settings, *, default: bool) -> Sequence[str]:
    """The axes along which the data are demodulated to `position`; all or none by `default`."""
    named = settings.fov_shift or ("all" if default else "off",)
    return _AXES if "all" in named else [axis for axis in _AXES if axis in named]


def demodulation_point(grid: Grid, axes: Sequence[str]) -> np.ndarray | None:
    """The grid's centre (3,) in metres, as far as it lies along `axes`; None for no axes."""
    directions = np.array([grid.axes[2 - _AXES.index(axis)] for axis in axes])
    return directions.T @ (directions @ grid.centre_m) if axes else None


class RampShift:
    """A product EPI shifts its readout by a steady frequency, which takes too much phase on the gradient's ramps.

    Other sequences follow the ramps. The first image's edges show which it was.
    """

    def __init__(self, phase_sign: int) -> None:
        self._phase_sign = phase_sign
        self._is_steady: bool | None = None

    def phase(self, readout: Readout, grid: Grid, point_m: np.ndarray | None) -> np.ndarray | None:
        """What that has taken from the samples (samples,), beyond k·position."""
        ramps = [(piece.acquisition, piece.ramp_k) for piece in readout.pieces if piece.ramp_k is not None]
        if not ramps or point_m is None:
            return None
        offset_m = float(point_m @ grid.axes[2])
        if self._is_steady is None:
            lines = sorted(ramps, key=lambda pair: abs(pair[0].traj[0, 1]))[:_LINES_JUDGED]
            steady, following = (
                sum(_sharpness(line.data * np.exp(1j * factor * ahead), line.traj[:, 0]) for line, ahead in lines)
                for factor in (self._phase_sign * offset_m, 0.0)
            )
            self._is_steady = not following > _SHARPER * steady
        return np.concatenate([ahead[line.kept] for line, ahead in ramps]) * offset_m if self._is_steady else None


def _sharpness(data: np.ndarray, k: np.ndarray) -> float:
    """Of the edges in a line's projection. `data` is (channels, samples), and `k` is (samples,)."""
    x = np.linspace(-np.pi, np.pi, 2 * len(k)) / np.abs(np.diff(k)).max()
    edges = (data * k * np.abs(np.gradient(k))) @ np.exp(-1j * np.outer(k, x))
    return float(np.square(np.square(np.abs(edges)).sum(axis=0)).sum())


def is_off_centre(head: ismrmrd.AcquisitionHeader, header: Header, settings: Settings) -> bool:
    """Along an axis that the readout encodes."""
    encoding = header.encoding(head.encoding_space_ref)
    has_depth = encoding.recon.matrix[2] > 1 or multiband_factor(encoding, settings) != 1
    axes = np.array([head.read_dir[:], head.phase_dir[:], head.slice_dir[:]])[: 2 + has_depth]
    position = np.array(head.position[:])
    return bool(np.abs(axes @ position).max() > _NO_OFFSET * max(1.0, float(np.linalg.norm(position))))


def has_nominal_traj(head: ismrmrd.AcquisitionHeader) -> bool:
    """Whether `traj` is of the plain kind, and not a camera's terms."""
    return head.trajectory_dimensions in (2, 3)
