"""What writers do to a prescan's lines without saying so: zeros for skipped lines, and every second line negated."""

import logging

import numpy as np
from scipy import fft, ndimage

from gadgets.settings import Settings
from gadgets.stages.prescan.lines import Lines, Slab

log = logging.getLogger(__name__)

_NAMES = ("partitions", "lines")
_FEWEST_ROWS = 8
_REACH = 16  # samples, to each side of the echo
# The power in the middle of the field of view, over that at its edge.
_EMPTY, _DIM = 0.1, 0.3
_OBJECT = 0.03  # of the greatest power; the edge must have this much


def drop_zero_lines(lines: Lines) -> None:
    """Lines of zeros were never measured. Slices must share one pattern, so what one lacks is dropped from all."""
    for contrast in lines.readouts:
        echoes = [echo for _, echo in lines.echoes(contrast)]
        measured = [echo.samples.any(axis=(2, 3)) for echo in echoes]
        empty = np.zeros(lines.shape[:2], bool)
        for echo, places in zip(echoes, measured, strict=True):
            empty |= (echo.counts > 0) & ~places & places.any()
        if empty.any() and (lines.pattern(contrast) & ~empty).any():
            log.info("%d lines of the prescan's echo %d are zeros, and count as not acquired.", empty.sum(), contrast)
            for echo in echoes:
                echo.samples[empty], echo.counts[empty] = 0, 0


def unchop(lines: Lines, slab: Slab, contrast: int, usable: np.ndarray, turns: np.ndarray, settings: Settings) -> None:
    """Negating every second line moves the object by half the field of view, which leaves the middle empty.

    `turns` (2,) is where the data should show the middle along partitions and lines, in fields of view.
    """
    for axis, name in enumerate(_NAMES):
        if settings.prescan_chop:
            is_chopped = settings.prescan_chop in (name, "both")
        else:
            is_chopped = _looks_chopped(lines, slab, contrast, usable, axis, float(turns[axis]))
        if is_chopped:
            for _, echo in lines.echoes():
                np.moveaxis(echo.samples, axis, 0)[1::2] *= -1


def _looks_chopped(lines: Lines, slab: Slab, contrast: int, usable: np.ndarray, axis: int, turns: float) -> bool:
    size, echo, centre = lines.shape[axis], slab.echoes[contrast], lines.readouts[contrast].centre
    if size < _FEWEST_ROWS:
        return False
    weights = (usable / np.maximum(echo.counts, 1)).astype(np.float32)[..., None, None]
    middle = lines.shape[1 - axis] // 2
    others = slice(max(middle - 2, 0), middle + 2)
    box = (slice(None), others) if axis == 0 else (others, slice(None))
    samples = np.moveaxis(echo.samples[box][..., max(centre - _REACH, 0) : centre + _REACH] * weights[box], axis, 0)
    power = np.square(abs(fft.fft(samples.astype(complex), axis=0))).sum(axis=(1, 3))
    power = (power / np.maximum(power.sum(axis=0), max(0.1 * np.median(power.sum(axis=0)), 1e-300))).sum(axis=1)
    power = ndimage.uniform_filter1d(power, 2 * (size // 40) + 1, mode="wrap")  # over a phantom's fine structure
    power -= power.min() * (power.min() < _DIM * power.max()) / 2  # some of the noise
    distances = abs((fft.fftfreq(size) - turns + 0.5) % 1 - 0.5)
    inside, edge = power[distances < 0.12].min(), power[distances > 0.38].min()
    if edge < _OBJECT * power.max() or inside >= _DIM * edge:
        return False
    if inside < _EMPTY * edge:
        log.warning(
            "The prescan's object lies half a field of view off along its %s, so every second one was taken as "
            "negated (chopped), and put right. If that is not so, set prescan_chop=off and check prescan_demodulated.",
            _NAMES[axis],
        )
        return True
    log.warning(
        "The prescan is much darker in the middle than at the edge along its %s, as when every second one is negated "
        "(chopped). Set prescan_chop=%s if they are, and prescan_chop=off if not.",
        *[_NAMES[axis]] * 2,
    )
    return False
