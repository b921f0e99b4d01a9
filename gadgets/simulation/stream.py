"""A header with its messages, and their ISMRMRD file."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from gadgets.mrd.hdf5_writing import Hdf5Writer
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Message, Waveform

Messages = TypeVar("Messages", bound=Iterable[Message])

_BATCH = 128  # `ismrmrd.Dataset` appends one row at a time, which takes a hundred times as long


@dataclass(frozen=True, eq=False)
class Stream(Generic[Messages]):
    header: bytes
    messages: Messages

    def write(self, path: Path | str) -> Path:
        """Make an ISMRMRD HDF5 file, in place of any that is there."""
        messages = iter(self.messages)
        with closing(Hdf5Writer()) as file:
            file.open(Path(path), self.header)
            while batch := list(islice(messages, _BATCH)):
                if acquisitions := [message for message in batch if isinstance(message, Acquisition)]:
                    file.append("data", _acquisition_rows(acquisitions))
                if waveforms := [message for message in batch if isinstance(message, Waveform)]:
                    file.append("waveforms", _waveform_rows(waveforms))
        return Path(path)


def _acquisition_rows(acquisitions: list[Acquisition]) -> np.ndarray:
    rows = _rows(acquisitions, ismrmrd.hdf5.acquisition_dtype)
    for index, acquisition in enumerate(acquisitions):
        rows["traj"][index] = acquisition.traj.astype(np.float32).ravel()
        rows["data"][index] = acquisition.data.astype(np.complex64).ravel().view(np.float32)
    return rows


def _waveform_rows(waveforms: list[Waveform]) -> np.ndarray:
    rows = _rows(waveforms, ismrmrd.hdf5.waveform_dtype)
    for index, waveform in enumerate(waveforms):
        rows["data"][index] = waveform.data.ravel()
    return rows


def _rows(messages: list[Acquisition] | list[Waveform], dtype: np.dtype) -> np.ndarray:
    rows = np.empty(len(messages), dtype)
    rows["head"] = np.frombuffer(b"".join(bytes(message.head) for message in messages), dtype["head"])
    return rows
