"""The coil covariance, from the noise scans of a stream."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from gadgets.mrd.messages import Acquisition, Flag, Message
from nfsense_core import InputError

_LEAST_SAMPLES_PER_CHANNEL = 4  # fewer leave a covariance whose inverse amplifies noise


@dataclass
class _Sums:
    products: np.ndarray  # (channels, channels)
    samples: int = 0


class NoiseScans:
    """What the noise scans have shown so far. Scans with another channel count, as of a body coil, are kept apart."""

    def __init__(self) -> None:
        self._sums: dict[int, _Sums] = {}
        self.dwell_known = True

    def add(self, scan: Acquisition) -> None:
        samples = scan.data[:, scan.kept].astype(np.complex128)
        if not np.isfinite(samples).all():
            return
        dwell_s = scan.head.sample_time_us * 1e-6
        if not 0 < dwell_s < 1:
            dwell_s, self.dwell_known = 1e-6, False
        channels, count = samples.shape
        sums = self._sums.setdefault(channels, _Sums(np.zeros((channels, channels), np.complex128)))
        sums.products += dwell_s * (samples @ samples.conj().T)
        sums.samples += count

    def covariance(self, channels: int) -> np.ndarray | None:
        """(channels, channels), of the samples as stored, times the dwell time in s; None without enough noise."""
        sums = self._sums.get(channels)
        if sums is None or sums.samples < _LEAST_SAMPLES_PER_CHANNEL * channels or not sums.products.any():
            return None
        return sums.products / sums.samples


def take_noise(messages: Iterable[Message], noise: NoiseScans) -> Iterator[Message]:
    """Pass on waveforms, imaging data, navigators and calibration lines. Noise goes into `noise`."""
    for message in messages:
        if isinstance(message, Acquisition) and message.has(Flag.NOISE):
            noise.add(message)
        elif (
            not isinstance(message, Acquisition)
            or message.has(Flag.PHASE_CORRECTION)
            or not message.has(Flag.NOT_IMAGING)
        ):
            yield message


class NoiseAloneError(InputError):
    """A host with a cache keeps the noise instead of failing."""


def refuse_noise_alone(messages: Iterable[Message]) -> Iterator[Message]:
    noise_scans, has_lines = 0, False
    for message in messages:
        if isinstance(message, Acquisition):
            noise_scans += message.has(Flag.NOISE)
            has_lines = has_lines or not message.has(Flag.NOISE | Flag.NOT_IMAGING)
        yield message
    if noise_scans and not has_lines:
        raise NoiseAloneError(
            f"The input is a noise measurement: it holds {noise_scans} noise scan(s) and no imaging data. Siemens' "
            "raw files start with one, so convert the last measurement (siemens_to_ismrmrd -z -1), or choose its "
            "group with hdf5_group."
        )
