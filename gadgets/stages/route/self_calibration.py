"""`self_calibrate=true`: sensitivities from the first image of each slice, with B0 = 0."""

import logging
from dataclasses import dataclass

import numpy as np

from gadgets.calibration import Calibration, Exam
from gadgets.mrd.header import Header
from gadgets.settings import Settings
from gadgets.stages.model import Encoded, EncodedShot, ImageError, ImageIndex
from gadgets.stages.model.phase_sign import for_sign
from gadgets.stages.noise import NoiseScans
from gadgets.stages.oversampling import encoded_grid
from nfsense_core import Grid, InputError
from nfsense_core.fields.timing import sample_series
from nfsense_core.maps import Maps, calibrate
from nfsense_core.maps.masks import NoObjectError
from nfsense_core.maps.own_centre import LEAST_RADIUS, coil_images, sampled_radius

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OwnCentre:
    """Stands in for a calibration that the scan's images have yet to give."""

    coils: int
    noise: NoiseScans


class SelfCalibrated:
    has_own_scale = False

    def __init__(self, centre: OwnCentre, header: Header, settings: Settings, phase_sign: int) -> None:
        self.phase_sign = phase_sign
        self.noise_covariance: np.ndarray | None = None  # the scan's own is used, and there is no other
        self.active = np.ones(centre.coils, bool)
        self._noise, self._header, self._settings = centre.noise, header, settings
        self._slices: dict[tuple[int, int], Calibration] = {}

    def grid(self, image: Encoded) -> Grid:
        """Only counters tie k to `encodedSpace`, and so show that its whole field of view is free of aliasing."""
        wide = encoded_grid(image) if image.index.head.trajectory_dimensions < 2 else image.grid
        if _key(image.index) not in self._slices:
            self._slices[_key(image.index)] = self._calibration(image, wide)
        return wide

    def maps(self, index: ImageIndex, grid: Grid) -> Maps:
        return self._slices[_key(index)].maps_on(grid, self._settings)

    def _calibration(self, image: Encoded, wide: Grid) -> Calibration:
        settings, grid = self._settings, image.grid.in_frame(image.rotation)
        # Separate reference lines may have another contrast, so they serve alone if they can.
        for shots in filter(None, ([shot for shot in image.shots if shot.is_reference], image.shots)):
            terms, data = _samples(shots, (settings.delay_us or 0.0) * 1e-6)
            if (radius := sampled_radius(terms, grid)) >= LEAST_RADIUS:
                break
        else:
            raise InputError(
                f"self_calibrate needs a centre of k-space that is fully sampled over {2 * LEAST_RADIUS:g} lines, but "
                f"this scan is undersampled beyond {2 * radius:.0f}. Give --prescan or --maps."
            )
        if not self._slices:
            log.info("The sensitivities come from the central %.0f lines of k-space, without a B0 map.", 2 * radius)
        if not data.any():
            raise ImageError("All samples are zero. Check the conversion of the raw data.")
        images, coarse = coil_images(terms, data, grid, radius, wide.in_frame(image.rotation))
        covariance, coarse = self._noise.covariance(len(images)), coarse.in_frame(image.rotation.T)
        try:
            maps = calibrate(
                images[None],
                [0.0],
                coarse,
                noise_covariance=for_sign(covariance, self.phase_sign),
                mask_threshold=settings.mask_threshold,
                sensitivity_smoothing=settings.sensitivity_smoothing,
                threads=1,
            )
        except NoObjectError:
            maps = Maps.empty(coarse, len(images))
        return Calibration(
            stacks=(maps,),
            noise_covariance=None,
            active=self.active,
            coil_labels=(),
            phase_sign=self.phase_sign,
            phase_sign_declared=True,
            exam=Exam.of(self._header, image.index.head, settings),
            volumetric=image.index.is_volume,
        )


def _key(index: ImageIndex) -> tuple[int, int]:
    return index.head.encoding_space_ref, index.head.idx.slice


def _samples(shots: list[EncodedShot], delay_s: float) -> tuple[np.ndarray, np.ndarray]:
    """The terms (samples, terms) and the data (samples, coils) of all `shots`."""
    sampled = [sample_series(shot.term_series, shot.times_s + delay_s) for shot in shots]
    data = [shot.data[covered] for shot, (_, covered) in zip(shots, sampled, strict=True)]
    return np.concatenate([terms[covered] for terms, covered in sampled]), np.concatenate(data)
