"""The data messages of a stream. They wrap `ismrmrd`'s heads around arrays, which are never copied or changed."""

from dataclasses import dataclass
from enum import IntFlag

import numpy as np

from gadgets.mrd import limits
from gadgets.mrd.library import ismrmrd
from nfsense_core import InputError

FIRST_CUSTOM_WAVEFORM_ID = 1024


def _bits(*numbers: int) -> int:
    return sum(1 << (number - 1) for number in numbers)


class Flag(IntFlag):
    LAST_IN_SLICE = _bits(8)
    NOISE = _bits(19)
    CALIBRATION = _bits(20)
    CALIBRATION_AND_IMAGING = _bits(21)
    REVERSE = _bits(22)
    PHASE_CORRECTION = _bits(24)
    NOT_IMAGING = _bits(23, 24, 26, 27, 28, 29, 30, 31)
    COMPRESSED = _bits(53, 54, 55, 56)


@dataclass(frozen=True, slots=True, eq=False)
class Acquisition:
    head: ismrmrd.AcquisitionHeader
    data: np.ndarray  # (channels, samples), complex64
    traj: np.ndarray  # (samples, columns), float32

    def has(self, flags: Flag) -> bool:
        """Whether any of `flags` is set."""
        return bool(self.head.flags & flags._value_)  # `value` takes as long as all the rest

    @property
    def kept(self) -> slice:
        """The samples between `discard_pre` and `discard_post`."""
        head = self.head
        return slice(head.discard_pre, max(0, head.number_of_samples - head.discard_post))

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + self.traj.nbytes


@dataclass(frozen=True, slots=True, eq=False)
class Waveform:
    head: ismrmrd.WaveformHeader
    data: np.ndarray  # (channels, samples), uint32

    @property
    def nbytes(self) -> int:
        return self.data.nbytes


Message = Acquisition | Waveform


def is_reference(acquisition: Acquisition) -> bool:
    """Whether it serves only to calibrate."""
    return acquisition.has(Flag.CALIBRATION) and not acquisition.has(Flag.CALIBRATION_AND_IMAGING)


def check_acquisition(head: ismrmrd.AcquisitionHeader) -> None:
    """Refuse an acquisition by its head, before its samples are read."""
    if head.flags & Flag.COMPRESSED.value:
        raise InputError("An acquisition is compressed, which is not supported. Send the data without compression.")
    limits.check("An acquisition's channel count", head.active_channels, limits.CHANNELS)
    limits.check("An acquisition's trajectory_dimensions", head.trajectory_dimensions, limits.TRAJECTORY_COLUMNS)


def check_waveform(head: ismrmrd.WaveformHeader) -> None:
    limits.check("A waveform's channel count", head.channels, limits.CHANNELS)
