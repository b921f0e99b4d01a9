"""One image's readouts, kept so that the later stages can run on them again under other settings."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from gadgets.calibration import Calibration
from gadgets.calibration.foreign import ForeignMaps
from gadgets.mrd.header import Header
from gadgets.mrd.messages import Message
from gadgets.settings import Settings
from gadgets.stages.chain import read_until_maps
from gadgets.stages.failure import Failure, ImageError, each_image
from gadgets.stages.frame import Frame, declared_count
from gadgets.stages.gather import Gathered, gather
from gadgets.stages.geometry import grid_of
from gadgets.stages.map_sources import MapSource, map_source
from gadgets.stages.margins import with_margins
from gadgets.stages.noise import NoiseScans
from gadgets.stages.prepare import prepare
from gadgets.stages.site import Site
from gadgets.stages.task import Task
from gadgets.stages.terms import term_source
from gadgets.stages.terms.encoded import Encoded, attach_terms
from nfsense_core.diagnosis.noise_share import MOSTLY_NOISE, noise_share
from nfsense_core.errors import InputError
from nfsense_core.grid import Grid
from nfsense_core.maps import Maps


class Excerpt:
    def __init__(self, image: Gathered, header: Header, maps: Calibration | ForeignMaps, noise: NoiseScans) -> None:
        self.frame = image.frame
        self.has_recordings = any(readout.recording for readout in image.readouts)
        self._image, self._header, self._maps, self._noise = image, header, maps, noise
        self._sources: dict[int | None, MapSource] = {}
        self._grid: Grid | None = None

    def task(self, settings: Settings) -> Task:
        """What the solver would get. Raises InputError where `recon` would refuse the image, as may its `shots`."""
        if settings.phase_sign not in self._sources:
            self._sources[settings.phase_sign] = _Remembering(map_source(self._maps, self._header, settings))
        source = self._sources[settings.phase_sign]
        encoded = attach_terms([self._image], term_source(self._header, settings), source.phase_sign, settings)
        (task,) = prepare(each_image(partial(self._widened, source.phase_sign), encoded), source, self._noise, settings)
        if isinstance(task, Failure):
            raise InputError(str(task))
        if not task.maps.sensitivities.any():
            raise InputError(f"{self.frame}: the maps show no object here.")
        return task

    def _widened(self, phase_sign: int, image: Encoded) -> Encoded:
        """All trials take the margins of the first, so that their images can be compared."""
        if self._grid is None:
            (widened,) = with_margins([image], self._maps, phase_sign)
            self._grid = widened.grid if isinstance(widened, Encoded) else image.grid
        return replace(image, grid=self._grid)


class _Remembering:
    """Resamples the maps only once."""

    def __init__(self, source: MapSource) -> None:
        self.phase_sign, self.noise_covariance = source.phase_sign, source.noise_covariance
        self.live, self.has_own_scale = source.live, source.has_own_scale
        self._source = source
        self._maps: Maps | None = None

    def maps(self, frame: Frame, grid: Grid) -> Maps:
        self._maps = self._maps or self._source.maps(frame, grid)
        return self._maps


def take_excerpt(header: Header, messages: Iterable[Message], settings: Settings, site: Site) -> Excerpt:
    """The image with the most signal. Reading ends once each slice has come, if one of them has any."""
    noise = NoiseScans()
    scan = read_until_maps(header, messages, settings, noise, site)
    if isinstance(scan, Calibration):
        raise InputError("The scan is a prescan. Give the spiral or EPI as the scan, and this file with --prescan.")
    try:
        source = map_source(scan.maps, header, settings)
    except InputError:  # where the headers disagree on the sign, either serves to choose a slice
        source = map_source(scan.maps, header, replace(settings, phase_sign=1))
    choice = _Choice(source, settings, needs_recordings=(camera := term_source(header, settings).camera) is not None)
    seen: set[int] = set()
    for result in each_image(choice.consider, gather(scan.messages, header, settings, camera)):
        if isinstance(result, Failure):
            choice.obstacle = str(result)
        seen.add(result.frame.head.idx.slice)
        if choice.best and len(seen) >= declared_count(result.frame.encoding, ("slice",)):
            break
    if choice.best is None:
        raise InputError(f"There is no image to check. {choice.obstacle}")
    return Excerpt(choice.best, header, scan.maps, noise)


class _Choice:
    def __init__(self, source: MapSource, settings: Settings, *, needs_recordings: bool) -> None:
        self.best: Gathered | None = None
        self.obstacle = ""
        self._source, self._settings, self._needs_recordings = source, settings, needs_recordings
        self._rank = (False, 0.0)

    def consider(self, image: Gathered) -> Gathered:
        data = [readout.data() for readout in image.readouts]
        energy = sum(float(np.square(np.abs(part), dtype=float).sum()) for part in data)
        if not np.isfinite(energy):
            raise ImageError("Its samples hold values that are not finite. Check the conversion of the raw data.")
        # One without its recordings is still taken if there is no other, so that its refusal says what is missing.
        rank = (not self._needs_recordings or all(readout.recording for readout in image.readouts), energy)
        if self.best is None or rank > self._rank:
            if noise_share(data) >= MOSTLY_NOISE:
                raise ImageError("Its samples are mostly noise. Check a scan with more signal.")
            grid = grid_of(image.frame.encoding.recon, image.frame.head, self._settings)
            if not self._source.maps(image.frame, grid).mask.any():
                raise ImageError("The maps show no object here. Check that they belong to this scan.")
            self.best, self._rank = image, rank
        return image
