"""The image of a scan that `check` tries its hypotheses on."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from gadgets.calibration import Calibration
from gadgets.mrd.header import Header
from gadgets.mrd.messages import Message
from gadgets.settings import Settings
from gadgets.stages.chain import read_until_maps
from gadgets.stages.gather import Gathered, gather
from gadgets.stages.model import Context, Failure, ImageError, each_image
from gadgets.stages.model.bands import group_count
from gadgets.stages.model.geometry import image_grid
from gadgets.stages.noise import NoiseScans
from gadgets.stages.route.map_sources import MapSource, map_source
from gadgets.stages.terms import term_source
from gadgets.stages.trials import TrialImage
from nfsense_core import InputError
from nfsense_core.diagnosis.residual import MOSTLY_NOISE, noise_fraction


def take_trial_slice(header: Header, messages: Iterable[Message], settings: Settings, context: Context) -> TrialImage:
    """The image with the most signal. Reading ends once each slice has come, if one of them has any."""
    noise = NoiseScans()
    scan = read_until_maps(header, messages, settings, noise, context)
    if isinstance(scan, Calibration):
        raise InputError("The scan is a prescan. Give the spiral or EPI as the scan, and this file with --prescan.")
    source_for = partial(map_source, scan.maps, context.b0_map, header)
    try:
        source = source_for(settings)
    except InputError:  # where the headers disagree on the sign, either serves to choose a slice
        source = source_for(replace(settings, phase_sign=1))
    choice = _Choice(source, settings, needs_recordings=(camera := term_source(header, settings).camera) is not None)
    seen: set[int] = set()
    for result in each_image(choice.consider, gather(scan.messages, header, settings, camera)):
        if isinstance(result, Failure):
            choice.obstacle = str(result)
        # One image more, since only what follows an image shows that it had not ended early.
        if choice.best and len(seen) >= group_count(result.index.encoding):
            break
        seen.add(result.index.head.idx.slice)
    if choice.best is None:
        raise InputError(f"There is no image to check. {choice.obstacle}")
    return TrialImage(choice.best, header, source_for, noise)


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
            raise ImageError("The samples hold values that are not finite. Check the conversion of the raw data.")
        # One without its recordings is still taken if there is no other, so that its refusal says what is missing.
        rank = (not self._needs_recordings or all(readout.recording for readout in image.readouts), energy)
        if self.best is None or rank > self._rank:
            if noise_fraction(data) >= MOSTLY_NOISE:
                raise ImageError("The samples are mostly noise. Check a scan with more signal.")
            grid = image_grid(image.index, self._settings)
            if not self._settings.self_calibrate and not self._source.maps(image.index, grid).mask.any():
                raise ImageError("The maps show no object here. Check that they belong to this scan.")
            self.best, self._rank = image, rank
        return image
