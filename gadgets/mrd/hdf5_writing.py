"""Writing HDF5 so that a full disk is one message. HDF5 cannot close a file after a failed write, and may crash."""

import io
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gadgets.mrd.hdf5 import open_for_one_pass

TEXT = h5py.string_dtype("ascii")  # the type that the C++ library writes and expects, whatever the bytes


class Hdf5Writer:
    """An ISMRMRD file whose tables grow. Each method raises the OSError of a write that failed."""

    def __init__(self) -> None:
        self._opened = ExitStack()
        self._disk: _ShieldedFile | None = None
        self._tables: dict[str, h5py.Dataset] = {}

    def open(self, path: Path, header_xml: bytes) -> None:
        self._disk = self._opened.enter_context(_ShieldedFile(path))
        self._file = self._opened.enter_context(open_for_one_pass(self._disk, "w"))
        self._file.create_dataset("dataset/xml", data=[header_xml], dtype=TEXT)
        self._check()

    def append(self, name: str, rows: np.ndarray, chunks: tuple[int, ...] | bool = True) -> None:
        """Add rows to the table `dataset/<name>`."""
        if name not in self._tables:
            shape = rows.shape[1:]
            layout = {"maxshape": (None, *shape), "chunks": chunks}
            self._tables[name] = self._file.create_dataset(f"dataset/{name}", (0, *shape), rows.dtype, **layout)
        table = self._tables[name]
        table.resize(len(table) + len(rows), axis=0)
        table[-len(rows) :] = rows
        self._check()

    def close(self) -> None:
        self._tables.clear()
        self._opened.close()
        self._check()

    def _check(self) -> None:
        if self._disk and self._disk.refusal:
            raise self._disk.refusal


class _ShieldedFile(io.FileIO):
    """Hides the system's refusals from HDF5, and keeps the first as `refusal`."""

    def __init__(self, path: Path) -> None:
        self.refusal: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []  # by position, since HDF5 reads back what it wrote
        super().__init__(path, "w+")

    def write(self, content: Any) -> int:
        whole = rest = memoryview(content).cast("B")
        while rest and not self.refusal:
            rest = rest[self._attempt(super().write, rest) :]
        if rest:
            self._unwritten.append((self.tell(), bytes(rest)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        target, start = memoryview(buffer).cast("B"), self.tell()
        count = self._attempt(super().readinto, target)
        target[count:] = bytes(len(target) - count)
        for position, content in self._unwritten:
            first, end = max(start, position), min(start + len(target), position + len(content))
            if first < end:
                target[first - start : end - start] = content[first - position : end - position]
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        return self._attempt(super().truncate, size)

    def close(self) -> None:
        self._attempt(super().close)

    def _attempt(self, operation: Callable[..., Any], *arguments: Any) -> int:
        try:
            return operation(*arguments)
        except OSError as error:
            self.refusal = self.refusal or error.with_traceback(None)
            return 0
