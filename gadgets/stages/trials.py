"""One image's readouts, on which the stages run again under other settings."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from gadgets.mrd.header import Header
from gadgets.settings import Settings
from gadgets.stages.gather import Gathered
from gadgets.stages.model import Encoded, Failure, ImageIndex, Task
from gadgets.stages.noise import NoiseScans
from gadgets.stages.prepare import prepare
from gadgets.stages.route.map_sources import MapSource, Wrapped, on_solving_grid
from gadgets.stages.terms import term_source
from gadgets.stages.terms.encoded import attach_terms
from nfsense_core import Grid, InputError, Maps
from nfsense_core.diagnosis.coarse import TRIAL, TRIAL_CELLS, Centre, misfit

_CLEAR = 1.5  # times the least squared residual, which every other unit must leave
_is_trial: ContextVar[bool] = ContextVar("is_trial", default=False)


@contextmanager
def silence() -> Iterator[None]:
    """What the stages say of settings that are only being tried would mislead. Other streams go on logging."""
    for name, logger in list(logging.root.manager.loggerDict.items()):
        if isinstance(logger, logging.Logger) and name.startswith(("gadgets.", "nfsense_core.")):
            logger.addFilter(_outside_trials)
    token = _is_trial.set(True)
    try:
        yield
    finally:
        _is_trial.reset(token)


def _outside_trials(_: logging.LogRecord) -> bool:
    return not _is_trial.get()


class TrialImage:
    def __init__(
        self, image: Gathered, header: Header, source_for: Callable[[Settings], MapSource], noise: NoiseScans
    ) -> None:
        self.index = image.index
        self.navigator_delay_s = image.reading.navigator_delay_s
        self.has_recordings = any(readout.recording for readout in image.readouts)
        self._image, self._header, self._source_for, self._noise = image, header, source_for, noise
        self._sources: dict[int | None, _Remembering] = {}

    def task(self, settings: Settings) -> Task:
        """What the solver would get. Raises InputError where `recon` would refuse the image, as may its `shots`."""
        if settings.phase_sign not in self._sources:
            grid = next((source.first_grid for source in self._sources.values() if source.first_grid), None)
            self._sources[settings.phase_sign] = _Remembering(self._source_for(settings), grid)
        source = self._sources[settings.phase_sign]
        encoded = attach_terms([self._image], term_source(self._header, settings), source.phase_sign, settings)
        (task,) = prepare(on_solving_grid(encoded, source), source, self._noise, settings)
        if isinstance(task, Failure):
            raise InputError(str(task), setting=task.setting)
        if not task.maps.sensitivities.any():
            raise InputError(f"{self.index}: the maps show no object here.")
        return replace(task, delay_s=task.delay_s - self.navigator_delay_s) if task.delay_s else task

    def best_unit(self, units: Sequence[str], settings: Settings) -> str | None:
        """The unit of `traj` under which the centre of k-space fits clearly best, if there is one."""
        try:
            with silence():
                tasks = [self.task(replace(settings, traj_unit=unit)) for unit in units]
                variants = [task.shots() for task in tasks]
        except InputError:
            return None
        if not tasks[0].has_signal():
            return None
        centre = Centre.of(variants, tasks[0].maps, cells=TRIAL_CELLS)
        costs = [misfit(centre.shots(shots), centre.maps, TRIAL, settings.resources) for shots in variants]
        (least, unit), (next_least, _), *_ = sorted(zip(costs, units, strict=True))
        return unit if next_least > _CLEAR * least else None


class _Remembering(Wrapped):
    """Resamples the maps only once. All trials take the grid of the first, so that their images can be compared."""

    def __init__(self, source: MapSource, grid: Grid | None) -> None:
        super().__init__(source)
        self.first_grid = grid
        self._has_seen = False
        self._maps: Maps | None = None

    def grid(self, image: Encoded) -> Grid:
        if not (self._has_seen and self.first_grid):
            own, self._has_seen = super().grid(image), True
            self.first_grid = self.first_grid or own
        return self.first_grid

    def maps(self, index: ImageIndex, grid: Grid) -> Maps:
        self._maps = self._maps or super().maps(index, grid)
        return self._maps
