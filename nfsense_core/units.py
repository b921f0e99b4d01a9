"""Warnings for arrays whose size shows a wrong unit.

Only phases enter the model, so mm with rad/mm and ms with kHz give the right result. Hence nothing is refused here,
and each rule looks at the product of two arrays.
"""

import warnings

import numpy as np

from nfsense_core.fields.basis import LINEAR, TERM_COUNTS, basis
from nfsense_core.grid import Grid

_LARGEST_M = 5.0  # no bore is as wide
_LONGEST_S = 0.5  # no readout is as long
_SLOWEST_DECAY = 0.5  # 1/s; the fastest voxel of any object decays faster
_MOST_CYCLES_ACROSS = 2500  # above any image's matrix
_MOST_OFF_RESONANT_CYCLES = 30
# How far k-space reaches, as a fraction of the voxels' Nyquist limit. Terms in cycles reach 1/2π = 0.159 of it.
_JUST_CYCLES, _ABOUT_CYCLES, _NO_IMAGE = (0.155, 0.164), (0.11, 0.21), 0.05
_SLOW_STEP = 0.17  # from one sample to the next, in cycles across the field of view: 1/2π of a Nyquist step
_FEWEST_VOXELS = 64  # that make an image
_LOOKED_AT = 4096


def warn_of_units(
    times: np.ndarray, terms: np.ndarray, positions: np.ndarray, b0_hz: np.ndarray, *, for_image: bool
) -> None:
    """Takes checked arrays, shaped as for `encoding_operator`. `for_image`: the data are to resolve the voxels."""
    if not len(positions) or terms.shape[-1] not in TERM_COUNTS:
        return  # the solver refuses these
    with np.errstate(all="ignore"):  # what overflows is refused later
        texts = [_of_times(times, b0_hz), _of_space(terms, positions, for_image)]
    for text in filter(None, texts):
        warnings.warn(text, stacklevel=3)


def warn_of_grid(grid: Grid) -> None:
    if (width := max(grid.fov_m[1:])) > _LARGEST_M:
        warnings.warn(f"The grid is {width:.3g} m wide, which looks like mm. Give spacing_m in metres.", stacklevel=3)


def warn_of_decay(times: np.ndarray, r2star: np.ndarray) -> None:
    if 0 < (fastest := r2star.max(initial=0)) < _SLOWEST_DECAY and np.abs(times).max() <= _LONGEST_S:
        warnings.warn(
            f"r2star reaches only {fastest:.3g}/s, which looks like 1/ms, or like T2* in s. Give R2* in 1/s.",
            stacklevel=3,
        )


def _of_times(times: np.ndarray, b0_hz: np.ndarray) -> str | None:
    latest = np.abs(times).max()
    if latest > _LONGEST_S and latest * np.sqrt(np.mean(np.square(b0_hz))) > _MOST_OFF_RESONANT_CYCLES:
        return (
            f"times reaches {latest:.3g} s, which looks like ms or µs. Give seconds, counted from each shot's own "
            "excitation or echo."
        )
    return None


def _of_space(terms: np.ndarray, positions: np.ndarray, for_image: bool) -> str | None:
    k = terms[..., LINEAR]
    k_max, farthest = np.linalg.norm(k, axis=-1).max(), np.abs(positions).max()
    if 2 * farthest > _LARGEST_M and k_max * farthest * 2 / np.pi > _MOST_CYCLES_ACROSS:
        return f"The voxels' positions reach {farthest:.3g} m from the isocentre, which looks like mm. Give metres."
    if len(positions) < _FEWEST_VOXELS or not k_max or _is_nonlinear(terms, positions):
        return None
    reach = _reach(k, positions)
    step = np.median(np.linalg.norm(np.diff(k, axis=1), axis=-1)) if k.shape[1] > 1 else np.inf
    is_slow = step * np.ptp(positions, axis=0).max() / (2 * np.pi) < _SLOW_STEP
    # A simulation may well use a fine grid, but then its samples are still as far apart as a scanner's.
    low, high = _ABOUT_CYCLES if is_slow else _JUST_CYCLES
    found = f"terms reaches {k_max:.3g} rad/m, only {reach:.1%} of what the voxels can resolve"
    if low < reach < high:
        return f"{found}, which looks like cycles/m. If so, multiply it by 2π."
    if for_image and reach < _NO_IMAGE:
        return f"{found}, which looks like another unit, such as cycles/FOV or rad/mm. Give rad/m."
    return None


def _reach(k: np.ndarray, positions: np.ndarray) -> float:
    """The largest phase between neighbours in a row of voxels, over π. Points in no order give a large one."""
    steps = np.diff(positions[:_LOOKED_AT], axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    usual = steps[np.argsort(lengths)[len(lengths) // 2]]
    along = np.abs(k @ usual).max()
    # A single line or spoke may run across the rows.
    anywhere = np.linalg.norm(k, axis=-1).max() * np.linalg.norm(usual)
    return float((along if along > anywhere / 2 else anywhere) / np.pi) or np.inf


def _is_nonlinear(terms: np.ndarray, positions: np.ndarray) -> bool:
    """Whether the higher orders do the encoding, as with nonlinear gradient coils."""
    functions = basis(positions[:: max(1, len(positions) // _LOOKED_AT)], terms.shape[-1])
    phases = np.ptp(terms, axis=(0, 1)) * np.ptp(functions, axis=0)
    return bool(phases[LINEAR.stop :].sum() > phases[LINEAR].sum() / 2)
