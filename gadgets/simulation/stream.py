"""A header with its messages, and their ISMRMRD file."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Generic, TypeVar

import h5py
import numpy as np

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
        with ismrmrd.Dataset(str(path), mode="w") as dataset:
            dataset.write_xml_header(self.header)
        messages = iter(self.messages)
        with h5py.File(path, "r+") as file:
            while batch := list(islice(messages, _BATCH)):
                _append(file, "dataset/data", _acquisition_rows([m for m in batch if isinstance(m, Acquisition)]))
                _append(file, "dataset/waveforms", _waveform_rows([m for m in batch if isinstance(m, Waveform)]))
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


def _append(file: h5py.File, name: str, rows: np.ndarray) -> None:
    if not len(rows):
        return
    table = file[name] if name in file else file.create_dataset(name, (0,), rows.dtype, maxshape=(None,))
    table.resize(len(table) + len(rows), axis=0)
    table[-len(rows) :] = rows
