"""From a prescan's lines to its maps, one group of slices at a time."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gadgets.settings import Settings
from gadgets.stages.prescan.images import Transform
from gadgets.stages.prescan.reading import Reading
from gadgets.stages.prescan.stacks import Group
from nfsense_core import Grid, Maps
from nfsense_core.maps.calibration import Channels, MapOptions, estimate_maps
from nfsense_core.maps.combination import Combination, combine
from nfsense_core.maps.echoes import ECHOES_FOR_ODD_TERM, readout_shift
from nfsense_core.maps.masks import NoObjectError
from nfsense_core.maps.r2star import shows_decay

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Estimation:
    """What all slice groups of one prescan share while their maps are made."""

    reading: Reading
    transform: Transform
    channels: Channels
    resonance_hz: float | None
    settings: Settings
    report: Callable[[int], object]
    done: int = 0

    @property
    def _times_s(self) -> np.ndarray:
        return np.array(list(self.reading.times_s.values()))

    def stacks(self, groups: list[Group]) -> tuple[Maps, ...]:
        """A group that misses the object gets an empty mask, unless all do."""
        displaced = self._displaced_echoes()
        stacks: list[Maps] = []
        missed: list[int] = []
        for group in groups:
            try:
                stacks += group.stacks(self._maps(group, displaced))
            except NoObjectError:
                missed += group.numbers
                if len(missed) == len(self.reading.lines.slabs):
                    raise
                stacks += group.stacks(Maps.empty(group.grid, self.reading.lines.coils, shows_decay(self._times_s)))
            self._advance(group.grid.shape[0])
        if missed:
            log.warning("Slices %s of the prescan show no object.", sorted(missed))
        return tuple(stacks)

    def _displaced_echoes(self) -> np.ndarray:
        """Which echoes (echo,) may lie a sample or so off the others: those read backwards, or centred apart."""
        readouts = [self.reading.lines.readouts[contrast] for contrast in self.reading.times_s]
        if any(0 < readout.reversed_fraction < 1 for readout in readouts):
            log.warning(
                "The prescan has forward and reversed lines within one echo. Any delay between them is not corrected, "
                "and puts a ghost into the maps."
            )
        reverse = np.array([readout.is_reversed for readout in readouts])
        return reverse if reverse.any() else np.array([readout.moved for readout in readouts])

    def _maps(self, group: Group, displaced: np.ndarray) -> Maps:
        settings = self.settings
        combination = self._combine(group)
        if displaced.any() and not displaced.all():
            self._align(combination.echoes, displaced, group.grid)
        options = MapOptions(
            mask_threshold=settings.mask_threshold,
            sensitivity_smoothing=settings.sensitivity_smoothing,
            b0_smoothing=settings.b0_smoothing,
            spatial_unwrapping=settings.spatial_unwrapping,
            resonance_hz=self.resonance_hz if settings.prescan_fat else None,
            unfolded=self.reading.unfolded,
        )
        return estimate_maps(combination, self._times_s, group.grid, self.channels, options)

    def _combine(self, group: Group) -> Combination:
        images: list[np.ndarray] = []

        def images_of(index: int) -> list[np.ndarray]:
            slab, plane = divmod(index, self.transform.shape[0])
            if plane == 0:
                images[:] = self.transform.images(self.reading.lines.slabs[group.numbers[slab]])
            self._advance(1)
            return [echo[plane] for echo in images]

        threads = self.settings.resources.threads
        return combine(images_of, group.grid.shape, len(self._times_s), self.channels.whitener, threads)

    def _align(self, echoes: np.ndarray, displaced: np.ndarray, grid: Grid) -> None:
        axis = self.reading.read_axis
        shift = readout_shift(echoes, self._times_s, displaced, 2 * np.pi / axis.size)
        places_m = grid.offsets_m(2) + self.reading.offset_m(grid)[2]
        for index in np.flatnonzero(displaced):
            echoes[index] *= np.exp(-2j * np.pi * shift * places_m / axis.fov_m).astype(np.complex64)
        if len(echoes) < ECHOES_FOR_ODD_TERM:
            log.warning(
                "The prescan has reversed or recentred lines and only %d echoes, so their shift of %.2f samples was "
                "taken from the data. Any other phase error of theirs enters the B0 map; "
                "prefer a monopolar readout.",
                len(echoes),
                round(shift, 2) + 0.0,  # not -0.00
            )

    def _advance(self, steps: int) -> None:
        self.done += steps
        self.report(self.done)
