"""The k along the slice axis that tells simultaneous slices apart, where a plain `traj` or the counters give k."""

import logging

import numpy as np

from gadgets.mrd.limits import BANDS
from gadgets.settings import Settings
from gadgets.stages.gather import Gathered
from gadgets.stages.reading import Readout
from nfsense_core import InputError

log = logging.getLogger(__name__)

SHIFTS = ("1", "2", *(str(sign * period) for period in range(3, BANDS + 1) for sign in (1, -1)), "-2")
_USUAL_CYCLES, _FEWEST_SWINGS = (0.3, 1.05), 4
_MOST_CYCLES = 3.0  # between neighbouring bands; blips need less than one


def has_kz_column(image: Gathered, settings: Settings, rad_per_m: float) -> bool:
    """Whether the third column of a multiband scan's `traj` is kz. In other 2D scans it is a density weight.

    As kz, its unit would be `rad_per_m`.
    """
    if image.index.factor == 1 or image.index.head.trajectory_dimensions < 3 or settings.traj_layout == "in_plane":
        return False
    if settings.caipi_shift is not None:
        return settings.caipi_shift == "traj"
    is_stated = image.reading.traj_unit is not None or settings.traj_layout == "plain_k0"
    column = np.concatenate([readout.traj()[:, 2] for readout in image.readouts])
    return is_stated or column.min() < 0 or _are_blips(column * rad_per_m * abs(_distance_m(image)) / (2 * np.pi))


def _are_blips(cycles: np.ndarray) -> bool:
    """Whether `cycles` (samples,) between neighbouring bands swing up from 0 and back, as far as blips do."""
    low, high = _USUAL_CYCLES
    swings = np.count_nonzero(np.diff(cycles > cycles.max() / 2))
    return bool(low < cycles.max() < high and cycles.min() < cycles.max() / 50 and swings >= _FEWEST_SWINGS)


def check_kz(image: Gathered, kz: np.ndarray, unit: str) -> None:
    """`kz` is (samples,), in rad/m. Writers disagree on which thickness a relative unit refers to."""
    cycles = np.ptp(kz) * np.abs(_distance_m(image)) / (2 * np.pi)
    if cycles > _MOST_CYCLES and not unit.endswith(("/m", "/cm", "/mm")):
        raise InputError(
            f"As kz in the unit {unit} of one slice's thickness, the third traj column puts {cycles:.3g} cycles "
            "between the bands, far more than blips do. Write the traj in 1/m or rad/m, or set caipi_shift.",
            setting="caipi_shift",
            values=SHIFTS,
        )


class Blips:
    """Blipped CAIPI, for a trajectory that has no kz."""

    def __init__(self, settings: Settings, *, are_needed: bool) -> None:
        """They `are_needed` unless a camera has measured them."""
        self._period = settings.caipi_shift
        self._are_needed = are_needed

    def kz(self, image: Gathered, readout: Readout) -> np.ndarray | float:
        """(samples,), in rad/m."""
        period = self._period
        if period is None:
            self._tell(image)
        if period in (None, 0, 1, -1):
            return 0.0
        if period == "traj" or not image.reading.has_lines:
            lacking = "a third traj column" if period == "traj" else "an EPI with one acquisition a line"
            raise InputError(
                f"caipi_shift={period} needs {lacking}. Give this scan's kz in a third traj "
                "column, or with --seq; or set caipi_shift=1 if it has no blips."
            )
        assert isinstance(period, int)
        steps = _line_numbers(image, readout) % abs(period) - (abs(period) - 1) / 2
        counts = [len(piece.times_s) for piece in readout.pieces]
        return np.repeat(2 * np.pi * steps / (period * _distance_m(image)), counts)

    def _tell(self, image: Gathered) -> None:
        if not self._are_needed:
            return
        column = " If the third traj column is kz, set caipi_shift=traj." * (image.index.head.trajectory_dimensions > 2)
        if image.reading.has_lines:
            raise InputError(
                "Nothing says how this multiband EPI's blips shift its bands. Set caipi_shift, such as 2 for FOV/2 or "
                f"1 for no blips; `nfsense check` finds the value.{column}",
                setting="caipi_shift",
                values=(*SHIFTS, *["traj"] * bool(column)),
            )
        self._are_needed = False
        log.warning(
            "The trajectory of this multiband scan has no kz, so only the coils tell its bands apart. If it has no "
            "blips, set caipi_shift=1.%s",
            column or " If it has, give --seq, --camera, or kz in a third traj column.",
        )


def _line_numbers(image: Gathered, readout: Readout) -> np.ndarray:
    """(lines,): their places among the lines of all shots, counted in the direction in which they are read."""
    own, every = _middles(readout), np.concatenate([_middles(each) for each in image.readouts])
    axis = np.ptp(every, axis=0).argmax()
    own, every = (each[:, axis] * (np.sign(own[-1, axis] - own[0, axis]) or 1) for each in (own, every))
    gaps = np.diff(np.sort(every))
    return np.rint((own - every.min()) / (np.median(gaps[gaps > gaps.max() / 10]) if gaps.any() else 1))


def _middles(readout: Readout) -> np.ndarray:
    """(lines, 2)"""
    return np.array([np.median(piece.acquisition.traj[:, :2], axis=0) for piece in readout.pieces], float)


def _distance_m(image: Gathered) -> float:
    """From the first band to its nearest neighbour, along `slice_dir`."""
    first, *others = image.index.encoding.multiband.spacing_mm
    return min((other - first for other in others), key=abs) * 1e-3
