"""Give each image its maps, and whiten both with one matrix."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets.settings import Settings
from gadgets.stages.model import Encoded, Failure, ImageError, Task, each_image
from gadgets.stages.model.phase_sign import for_sign
from gadgets.stages.noise import NoiseScans
from gadgets.stages.route.map_sources import MapSource
from nfsense_core import Grid, Maps
from nfsense_core.coils import Whitening, active_channels_of, believed, compression_matrix, echoless_channels
from nfsense_core.solve.memory import check_room

log = logging.getLogger(__name__)

_FAIR_FRACTION = 0.1  # of the median channel's sensitivity, squared


def prepare(
    images: Iterable[Encoded | Failure], source: MapSource, noise: NoiseScans, settings: Settings
) -> Iterator[Task | Failure]:
    return each_image(_Preparer(source, noise, settings).task, images)


class _Preparer:
    def __init__(self, source: MapSource, noise: NoiseScans, settings: Settings) -> None:
        self._source, self._noise, self._settings = source, noise, settings
        # By the channels that are live. The first sets the intensity scale, which the whole scan keeps.
        self._whitenings: dict[bytes, Whitening] = {}
        # The latest grid of each slice. Under motion correction it changes with every repetition.
        self._slices: dict[int, tuple[tuple[Grid, Whitening], Maps, np.ndarray]] = {}
        self._seeing: dict[int, np.ndarray] = {}

    def task(self, image: Encoded) -> Task:
        samples, resources = sum(len(shot.data) for shot in image.shots), self._settings.resources
        coils = min(len(self._source.active), self._settings.virtual_coils or len(self._source.active))
        check_room(image.grid, 0, 1 if self._settings.coil_energy else coils, samples, resources)
        whitening, index = self._whitening_for(image), image.index.head.idx.slice
        if index not in self._slices or self._slices[index][0] != (image.grid, whitening):
            self._slices[index] = ((image.grid, whitening), *self._mixed_maps(image, whitening.matrix))
        _, maps, matrix = self._slices[index]
        check_room(image.grid, int(maps.mask.sum()), len(matrix), samples, resources)
        shots = [replace(shot, data=shot.data @ matrix.T) for shot in image.shots]
        density = whitening.noise_density
        dwell_s = (self._settings.dwell_us or image.index.head.sample_time_us) * 1e-6
        variance = None if density is None else density / dwell_s
        return Task(replace(image, shots=shots), maps, variance, (self._settings.delay_us or 0.0) * 1e-6)

    def _whitening_for(self, image: Encoded) -> Whitening:
        power = np.concatenate([np.square(np.abs(shot.data), dtype=float) for shot in image.shots])
        if not (
            active := self._source.active & active_channels_of(power.sum(axis=0)) & ~self._noise_only(image, power)
        ).any():
            if self._source.maps(image.index, image.grid).mask.any():
                raise ImageError("All samples are zero. Convert the raw data to ISMRMRD again.")
            active = self._source.active  # a simulation without noise, beside its object
        if active.tobytes() not in self._whitenings:
            whitening = self._whitenings[active.tobytes()] = self._whitening_of(active, image)
            if whitening.dead:
                log.warning("%s: Dead channels were dropped: %s.", image.index, list(whitening.dead))
        return self._whitenings[active.tobytes()]

    def _noise_only(self, image: Encoded, power: np.ndarray) -> np.ndarray:
        """The channels (coils,) that hold only noise, although by the maps they see this image well."""
        echoless = echoless_channels(power) & self._source.active
        if not echoless.any():
            return echoless
        index = image.index.head.idx.slice
        if index not in self._seeing:
            maps = self._source.maps(image.index, image.grid)
            energy = np.square(np.abs(maps.sensitivities[:, maps.mask]), dtype=float).sum(axis=1)
            self._seeing[index] = energy > _FAIR_FRACTION * np.median(energy)
        return echoless & self._seeing[index]

    def _whitening_of(self, active: np.ndarray, image: Encoded) -> Whitening:
        own = self._noise.covariance(len(active))
        for stored in (own, self._source.noise_covariance):
            covariance = for_sign(stored, self._source.phase_sign)
            if (covariance := believed(covariance, active, (shot.data.T for shot in image.shots))) is not None:
                whitening = Whitening.of(covariance * np.outer(active, active))
                # A converter that gives the scan no dwell gave the prescan's noise none either.
                has_dwell = self._noise.dwell_known if stored is own else image.index.head.sample_time_us > 0
                return whitening if has_dwell else replace(whitening, noise_density=None)
        if not self._whitenings:
            log.warning("There is no noise scan, so the channels are not whitened.")
        return Whitening.none(active)

    def _mixed_maps(self, image: Encoded, matrix: np.ndarray) -> tuple[Maps, np.ndarray]:
        """The maps in whitened, perhaps compressed, channels, and the matrix (those channels, coils) that led there."""
        maps, settings = self._source.maps(image.index, image.grid), self._settings
        first = None if self._source.has_own_scale else next(iter(self._whitenings.values())).matrix
        on_grid = np.zeros((len(matrix), *maps.mask.shape), np.complex64)
        for plane, mask in enumerate(maps.mask):  # one at a time, since a volume's maps take gigabytes
            stored = maps.sensitivities[:, plane, mask]
            whitened = matrix @ stored
            if first is not None:
                scaled = whitened if matrix is first else first @ stored
                whitened /= np.maximum(np.linalg.norm(scaled, axis=0), np.finfo(np.float32).tiny)
            on_grid[:, plane, mask] = whitened
        maps = replace(maps, sensitivities=on_grid)
        if settings.virtual_coils or settings.coil_energy:
            compression = compression_matrix(
                on_grid.reshape(len(matrix), -1), settings.virtual_coils, settings.coil_energy
            )
            log.info("%s: %d channels are compressed to %d.", image.index, len(matrix), len(compression))
            on_grid, matrix = np.tensordot(compression, on_grid, 1), compression @ matrix
        b0_hz = settings.b0_sign * maps.b0_hz + settings.b0_offset_hz
        return replace(maps, grid=image.grid.in_frame(image.rotation), sensitivities=on_grid, b0_hz=b0_hz), matrix
