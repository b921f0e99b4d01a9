"""Fat's chemical shift, taken out of the echoes so that the B0 map is water's.

Fat shows in two ways: its beat with water bends the echoes' course, and its frequency jumps from that of the water
beside it. Nothing is changed unless one of them is clear. Then each voxel gets the mixture that fits its echoes and
continues the field, outwards from the largest smooth region of water.
"""

import logging

import numpy as np
from scipy import ndimage

from nfsense_core.grid import Grid
from nfsense_core.maps.combination import phasors
from nfsense_core.maps.echoes import fit_series, wrapped
from nfsense_core.maps.smoothing import extent_m

log = logging.getLogger(__name__)

# Shifts from water in ppm, and amplitudes: the main peak alone, which moves with temperature; and the six
# peaks of Hamilton et al., NMR Biomed 24:784 (2011).
_SPECTRA = (
    *({ppm: 1.0} for ppm in (-3.37, -3.3, -3.43, -3.5)),
    {-3.8: 0.088, -3.4: 0.7, -2.6: 0.12, -1.95: 0.006, -0.5: 0.039, 0.6: 0.047},
)
SPECTRUM_DOUBT = [2 if len(peaks) == 1 else 1 for peaks in _SPECTRA]  # a single peak must fit that much better
FAT_FRACTIONS = np.linspace(0, 1, 21)
_FASTEST_DECAY = 500.0  # 1/s
_FASTEST_DECAY_OF_TWO = 120.0  # two echoes fit any decay, so only an unusual one can show fat
_BLOCK_VALUES = 2**18
_IN_PHASE_HZ = 25.0  # a smaller shift, once it is folded into the echoes' range, cannot be told from the field
_MODEL_ERROR = 0.02  # of the signal
_CLEARLY_BETTER = 5.0
_FATTY = 0.25  # a little fat can also mimic the dephasing within a voxel
_RINGING_WINDOW = (1, 5, 5)
_MOST_ROUNDS = 10
_DOUBT = np.select([FAT_FRACTIONS == 0, FAT_FRACTIONS == 1], [0.0, 2.0], 3.0)[:, None]  # in squared errors


def mixtures_at(times_s: np.ndarray, resonance_hz: float) -> np.ndarray:
    """The signal of each mixture, on resonance and without decay: (spectrum, fat fraction, echo)."""
    fat = [
        np.exp(2e-6j * np.pi * resonance_hz * np.outer(times_s, list(peaks))) @ list(peaks.values())
        for peaks in _SPECTRA
    ]
    return (1 + FAT_FRACTIONS[:, None] * (np.array(fat)[:, None] - 1)).astype(np.complex64)


def fit_mixtures(values: np.ndarray, times_s: np.ndarray, mixtures: np.ndarray) -> np.ndarray:
    """The field in Hz, and the squared residual, (2, mixture, voxel) of `values` (echo, voxel).

    `mixtures` is (mixture, echo).
    """
    fitted = np.empty((2, len(mixtures), values.shape[1]), np.float32)
    step = 1 + _BLOCK_VALUES // mixtures.size
    for start in range(0, values.shape[1], step):
        block = values[:, None, start : start + step]
        water = (block * phasors(mixtures.T[..., None]).conj()).reshape(len(values), -1)
        b0_hz, in_phase = fit_series(water, times_s)
        in_size = _decay_residual(abs(water), np.repeat(abs(mixtures.T), block.shape[2], axis=1), times_s)
        fitted[..., start : start + step] = np.reshape([b0_hz, in_phase + in_size], (2, len(mixtures), -1))
    return fitted


def _decay_residual(sizes: np.ndarray, beats: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """What is left of `sizes` (echo, voxel), squared, once `beats` (echo, voxel) with a decay are fitted to them."""
    weights = np.square(sizes * beats, dtype=float) + 1e-30
    times = times_s[:, None] - times_s @ weights / weights.sum(axis=0)
    logs = np.log((sizes + 1e-15) / (beats + 1e-3))
    rate = -(weights * times * logs).sum(axis=0) / ((weights * times**2).sum(axis=0) + 1e-300)
    fastest = _FASTEST_DECAY if len(times_s) > 2 else _FASTEST_DECAY_OF_TWO
    model = beats * np.exp(-np.clip(rate, 0, fastest) * (times_s[:, None] - times_s[0]))
    model *= (model * sizes).sum(axis=0) / (np.square(model).sum(axis=0) + 1e-300)
    return np.square(sizes - model).sum(axis=0)


_SAMPLED_VOXELS, _SAMPLED_SLICES = 1000, 3
_LEAST_FAT, _LEAST_VOXELS = 0.015, 12  # of the tissue
_UNLIKE_WATER, _LIKE_FAT = 8.0, 20.0  # times the usual squared residual; fat's spectrum is known less well
# Fractions of the shift: the steps within a smooth region, the error of a jump, and that of a continued field.
_SMOOTH, _JUMP_ERROR, _FIELD_ERROR = 0.2, 0.25, 0.15
# Fractions of the field of view: across the skull, and from one round to the next.
_GAP, _ROUND = 0.07, 0.03


def remove_fat(
    echoes: np.ndarray,
    times_s: np.ndarray,
    b0_hz: np.ndarray,
    trusted: np.ndarray,
    bright: np.ndarray,
    grid: Grid,
    resonance_hz: float,
) -> np.ndarray | None:
    """Turn `echoes` (echo, slice, phase, read), in place, to water's phase.

    `b0_hz` was fitted to them as they are, in the `trusted` voxels, of which the `bright` ones are tissue for sure.
    Returns the voxels in which water's phase is known, or None if the echoes show no fat.
    """
    search = _Search(echoes, times_s, b0_hz, bright, grid, resonance_hz)
    if abs(search.shift_hz) < _IN_PHASE_HZ:
        return None
    mixtures = search.mixtures_by_beats()
    if mixtures is not None:
        log.info("The prescan's echoes show fat. Its B0 map is that of water.")
    elif search.has_jumps():
        mixtures = search.mixtures[0]
        log.warning(
            "The B0 map jumps as it would at fat, which the echoes are not in phase for and cannot confirm. Water's "
            "field was continued there. Prefer echoes %.2f ms apart; if there is no fat, set prescan_fat=false.",
            1e9 / (3.4 * resonance_hz),
        )
    else:
        return None
    chosen, astray = search.chosen(mixtures, trusted)
    for echo, signals in zip(echoes, phasors(mixtures).T.conj(), strict=True):
        echo *= signals[chosen]
    known = trusted & ~astray
    if len(echoes) == 2:  # they leave the fat fraction open, so the field is better continued than fitted
        water = known & (chosen == 0) & ~ndimage.maximum_filter(bright & (chosen > 0), _RINGING_WINDOW)
        known = ndimage.binary_opening(water, np.ones((1, 3, 3)))
    return known if (known & bright).any() else trusted


class _Search:
    """Fields are held as angles, of which one turn is the range that the closest echoes resolve."""

    def __init__(
        self,
        echoes: np.ndarray,
        times_s: np.ndarray,
        b0_hz: np.ndarray,
        bright: np.ndarray,
        grid: Grid,
        resonance_hz: float,
    ) -> None:
        self._echoes, self._times_s, self._bright, self._grid = echoes, times_s, bright, grid
        self.mixtures = mixtures_at(times_s, resonance_hz)
        gaps = np.diff(times_s)
        # Water beyond the range of uneven echoes bends their phase too.
        cycles = [0] if np.allclose(gaps, gaps[0], rtol=0.01) else [0, -1, 1]
        self._water = np.exp(2j * np.pi * np.outer(cycles, times_s / gaps.min()))
        self.shift_hz = float(fit_mixtures(self.mixtures[0, -1, :, None], times_s, self._water)[0, 0, 0])
        self._rad_per_hz = float(2 * np.pi * gaps.min())
        self._shift = float(wrapped(np.array(self.shift_hz * self._rad_per_hz)))
        self._b0_hz = b0_hz
        self._usual = 0.0  # the squared residual of water

    def mixtures_by_beats(self) -> np.ndarray | None:
        """Those (fat fraction, echo) of the best spectrum, if they explain most of the voxels that water does not."""
        voxels = np.flatnonzero(self._bright)
        values = self._echoes.reshape(len(self._echoes), -1)[:, voxels[:: 1 + len(voxels) // _SAMPLED_VOXELS]]
        as_water = self._as_water(values)
        self._usual = 2 * float(np.percentile(as_water, 30))
        unlike = as_water > _UNLIKE_WATER * self._variance(values)
        least = max(_LEAST_FAT * len(unlike), _LEAST_VOXELS)
        if len(values) < 3 or unlike.sum() < least:
            return None
        values, as_water = values[:, unlike], as_water[unlike]
        fatty = self.mixtures[:, FAT_FRACTIONS >= _FATTY]
        left = np.array([fit_mixtures(values, self._times_s, each)[1].min(axis=0) for each in fatty])
        best = (np.median(left / as_water, axis=1) * SPECTRUM_DOUBT).argmin()
        explained = np.sum(left[best] < np.minimum(_LIKE_FAT * self._variance(values), as_water / _CLEARLY_BETTER))
        return self.mixtures[best] if explained >= max(least, 0.6 * unlike.sum()) else None

    def has_jumps(self) -> bool:
        """Whether the field beside the water is off by fat's shift more often than by half of it, as no slope is."""
        slices = np.flatnonzero(self._bright.any(axis=(1, 2)))
        for part in np.array_split(slices, min(len(slices), _SAMPLED_SLICES)):
            index = part[len(part) // 2]
            core, bright = self._core(index), self._bright[index]
            least = max(_LEAST_FAT * bright.sum(), _LEAST_VOXELS)
            if core.sum() < least:
                continue
            field = self._rad_per_hz * self._b0_hz[index]
            expected, distance_m = _continued(field[None], core[None], bright[None] & ~core, self._grid)
            near = distance_m < _GAP * extent_m(self._grid)
            jumps = (field[bright & ~core] - expected)[near]
            full, half, none = (
                abs(wrapped(jumps - share * self._shift)) < _JUMP_ERROR * abs(self._shift) for share in (1, 0.5, 0)
            )
            if len(self._echoes) == 2 and np.count_nonzero(~none) >= least:  # a mixture jumps by anything, but beats
                full |= ~none & self._unlike_water(self._echoes[:, index, bright & ~core][:, near])
            if full.sum() >= max(least, 2 * np.count_nonzero(half & ~full)):
                return True
        return False

    def chosen(self, mixtures: np.ndarray, trusted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each voxel's index into `mixtures`, and whether it is astray: both (slice, phase, read).

        Where water and fat cancel in an echo, no mixture may bring the phase to where it belongs.
        """
        known = np.array([self._core(index) for index in range(len(trusted))])
        sizes = known.sum(axis=(1, 2))
        known[sizes < sizes.max() / 2] = False  # a slice through the scalp alone has no water to start from
        known[known] = ~self._unlike_water(self._echoes[:, known])
        field, chosen, left = self._rad_per_hz * self._b0_hz, np.zeros(trusted.shape, np.uint8), trusted & ~known
        extent, astray = extent_m(self._grid), np.zeros_like(trusted)
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            if not left.any():
                break
            expected, distance_m = _continued(field, known, left, self._grid)
            reach_m = distance_m[self._bright[left]].min(initial=np.inf) + _ROUND * extent
            near = distance_m <= (reach_m if rounds_left else np.inf)
            voxels = tuple(axis[near] for axis in np.nonzero(left))
            values = self._echoes[:, left][:, near]
            b0_hz, residual = fit_mixtures(values, self._times_s, mixtures)
            error = _FIELD_ERROR * abs(self._shift) * (1 + np.minimum(distance_m[near] / (_GAP * extent), 3))
            apart = wrapped(self._rad_per_hz * b0_hz - expected[near]) / error
            chosen[voxels] = best = (residual / self._variance(values) + apart**2 + _DOUBT).argmin(axis=0)
            field[voxels] = self._rad_per_hz * b0_hz[best, np.arange(len(best))]
            astray[voxels] = (best > 0) & (abs(wrapped(field[voxels] - expected[near])) > abs(self._shift) / 2)
            known[voxels], left[voxels] = self._bright[voxels] & ~astray[voxels], False
        return chosen, astray

    def _as_water(self, values: np.ndarray) -> np.ndarray:
        return fit_mixtures(values, self._times_s, self._water)[1].min(axis=0)

    def _variance(self, values: np.ndarray) -> np.ndarray:
        return self._usual + _MODEL_ERROR**2 * np.square(abs(values), dtype=float).sum(axis=0) + 1e-30

    def _unlike_water(self, values: np.ndarray) -> np.ndarray:
        return self._as_water(values) > _UNLIKE_WATER * self._variance(values)

    def _core(self, index: int) -> np.ndarray:
        """The slice's largest smooth region that is nearer to resonance as water than as fat: (phase, read)."""
        field, smooth = self._rad_per_hz * self._b0_hz[index], self._bright[index].copy()
        for plane, bright, kept in ((field, self._bright[index], smooth), (field.T, self._bright[index].T, smooth.T)):
            linked = (abs(wrapped(np.diff(plane))) < _SMOOTH * abs(self._shift)) & bright[:, 1:] & bright[:, :-1]
            kept[:, 1:] &= linked
            kept[:, :-1] &= linked
        labels, count = ndimage.label(smooth)
        like_water = abs(wrapped(field)) < abs(wrapped(field - self._shift))
        sizes, votes = (np.bincount(labels[where], minlength=count + 1) for where in (smooth, smooth & like_water))
        return smooth & (labels == np.argmax(sizes * (2 * votes > sizes)))


def _continued(field: np.ndarray, known: np.ndarray, wanted: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The angles `field`, continued with their slope from the `known` voxels to the `wanted`; and how far, in m."""
    if not known.any():
        return np.zeros(wanted.sum()), np.full(wanted.sum(), np.inf)
    distance_m, nearest = ndimage.distance_transform_edt(~known, grid.spacing_m, return_indices=True)
    cycles = np.zeros(field.shape, np.complex64)
    cycles[known] = np.exp(1j * field[known])
    cycles = ndimage.uniform_filter(cycles, (1, 3, 3))
    edge = nearest[:, wanted]
    behind = np.clip(2 * edge - np.nonzero(wanted), 0, np.array(field.shape)[:, None] - 1)
    at_edge, at_behind = np.angle(cycles[tuple(edge)]), np.angle(cycles[tuple(nearest[(slice(None), *behind)])])
    return 2 * at_edge - at_behind, distance_m[wanted]
