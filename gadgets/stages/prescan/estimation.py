"""From a prescan's lines to its maps, one group of slices at a time."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gadgets.settings import Settings
from gadgets.stages.prescan.images import Transform
from gadgets.stages.prescan.lines import Lines
from gadgets.stages.prescan.stacks import Group
from nfsense_core.maps import Maps
from nfsense_core.maps.combination import Combination, combine
from nfsense_core.maps.echoes import ECHOES_FOR_ODD_TERM, readout_shift
from nfsense_core.maps.masks import NoObjectError
from nfsense_core.maps.workflow import Channels, MapOptions, estimate_maps

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Estimation:
    """What all slice groups of one prescan share while their maps are made."""

    lines: Lines
    times_s: dict[int, float]
    transform: Transform
    channels: Channels
    settings: Settings
    report: Callable[[int], object]
    done: int = 0

    def stacks(self, groups: list[Group]) -> tuple[Maps, ...]:
        """A group that misses the object gets an empty mask, unless all do."""
        reverse = self._reversed_echoes()
        stacks: list[Maps] = []
        missed: list[int] = []
        for group in groups:
            try:
                stacks += group.stacks(self._maps(group, reverse))
            except NoObjectError:
                missed += group.numbers
                if len(missed) == len(self.lines.slabs):
                    raise
                stacks += group.stacks(Maps.empty(group.grid, self.lines.coils))
            self._advance(group.grid.shape[0])
        if missed:
            log.warning("Slices %s of the prescan show no object.", sorted(missed))
        return tuple(stacks)

    def _reversed_echoes(self) -> np.ndarray:
        """Which echoes (echo,) were read backwards."""
        by_contrast = [[slab.echoes[contrast] for slab in self.lines.slabs.values()] for contrast in self.times_s]
        shares = np.array([np.mean([echo.reversed_share for echo in echoes]) for echoes in by_contrast])
        if ((shares > 0) & (shares < 1)).any():
            log.warning(
                "The prescan has forward and reversed lines within one echo. Any delay between them is not corrected, "
                "and puts a ghost into the maps."
            )
        return shares > 0.5

    def _maps(self, group: Group, reverse: np.ndarray) -> Maps:
        settings = self.settings
        combination = self._combine(group)
        if reverse.any() and not reverse.all():
            self._align_reversed(combination.echoes, reverse)
        options = MapOptions(
            mask_threshold=settings.mask_threshold,
            sensitivity_smoothing=settings.sensitivity_smoothing,
            b0_smoothing=settings.b0_smoothing,
            spatial_unwrapping=settings.spatial_unwrapping,
        )
        return estimate_maps(combination, np.array(list(self.times_s.values())), group.grid, self.channels, options)

    def _combine(self, group: Group) -> Combination:
        images: list[np.ndarray] = []

        def images_of(index: int) -> list[np.ndarray]:
            slab, plane = divmod(index, self.transform.shape[0])
            if plane == 0:
                images[:] = self.transform.images(self.lines.slabs[group.numbers[slab]], list(self.times_s))
            self._advance(1)
            return [echo[plane] for echo in images]

        threads = self.settings.resources.threads
        return combine(images_of, group.grid.shape, len(self.times_s), self.channels.whitener, threads)

    def _align_reversed(self, echoes: np.ndarray, reverse: np.ndarray) -> None:
        sample_rad = 2 * np.pi / self.lines.shape[2]
        shift = readout_shift(echoes, np.array(list(self.times_s.values())), reverse, sample_rad)
        voxels = np.arange(echoes.shape[-1]) - echoes.shape[-1] // 2
        for index in np.flatnonzero(reverse):
            echoes[index] *= np.exp(-1j * shift * sample_rad * voxels).astype(np.complex64)
        if len(echoes) < ECHOES_FOR_ODD_TERM:
            log.warning(
                "The prescan has reversed lines and only %d echoes, so their shift of %.2f samples was taken from "
                "the data. Any other phase error of theirs enters the B0 map; prefer a monopolar readout.",
                len(echoes),
                round(shift, 2) + 0.0,  # not -0.00
            )

    def _advance(self, steps: int) -> None:
        self.done += steps
        self.report(self.done)
