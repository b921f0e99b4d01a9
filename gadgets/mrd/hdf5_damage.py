"""Signs that part of an HDF5 file was lost, which then reads as zeros. HDF5 itself keeps no checksums.

Each check raises ValueError, as h5py does for the damage that it finds.
"""

import os
import struct
from collections.abc import Iterator

import h5py
import numpy as np

_REFERENCE = struct.Struct("<IQI")  # how a row points to an array: its length, its heap's address, its number there
_HEAP = struct.Struct("<4s4xQ")  # signature and size
_OBJECT = struct.Struct("<H6xQ")  # number and size; number 0 is the free space, and its size counts this head
_LONG_GAP = 256  # samples; half a disk block
_CHANCE_ZEROS = 8


class Heaps:
    """A table's arrays lie in heaps. HDF5 never returns from one in which a block of zeros starts."""

    def __init__(self, table: h5py.Dataset, descriptor: int) -> None:
        self._table, self._descriptor, self._base = table, descriptor, table.file.userblock_size
        self._checked: set[int] = set()  # in the last rows, with which the next ones may share a heap
        self._rows_checked = 0
        self._chunk_rows = table.chunks[0] if table.chunks else 0
        self._row_bytes, self._offsets = _references_in(table)

    def check_until(self, stop: int) -> None:
        """Check the heaps of the rows before `stop` that have not been checked yet."""
        addresses = {
            _REFERENCE.unpack_from(rows, start + offset)[1]
            for rows in (self._stored_rows(min(stop, len(self._table))) if self._offsets else ())
            for start in range(0, len(rows) - self._row_bytes + 1, self._row_bytes)
            for offset in self._offsets
        }
        for address in addresses - self._checked - {0}:
            self._walk(self._base + address)
        self._checked = addresses

    def _stored_rows(self, stop: int) -> Iterator[bytes]:
        while (first := self._rows_checked) < stop:
            self._rows_checked = first + self._chunk_rows if self._chunk_rows else stop
            if self._chunk_rows:
                yield self._table.id.read_direct_chunk((first,))[1][: (len(self._table) - first) * self._row_bytes]
            elif (start := self._table.id.get_offset()) is not None:
                yield os.pread(self._descriptor, (stop - first) * self._row_bytes, start + first * self._row_bytes)

    def _walk(self, address: int) -> None:
        signature, size = self._read(_HEAP, address)
        position, end = address + _HEAP.size, address + size
        while signature == b"GCOL" and position + _OBJECT.size <= end:
            number, size = self._read(_OBJECT, position)
            if not (number or size):
                raise ValueError(f"part of {self._table.name} is blank")
            position += _OBJECT.size + -(-size // 8) * 8 if number else size

    def _read(self, layout: struct.Struct, position: int) -> tuple:
        raw = os.pread(self._descriptor, layout.size, position) if position < 2**62 else b""
        if len(raw) < layout.size:
            raise ValueError(f"{self._table.name} points past the end of the file")
        return layout.unpack(raw)


def _references_in(table: h5py.Dataset) -> tuple[int, list[int]]:
    """The size of a stored row, and where in it the references lie. A compressed or unusual table shows none."""
    stored, sizes = table.id.get_type(), table.file.id.get_create_plist().get_sizes()
    if table.ndim != 1 or sizes != (8, 8) or table.id.get_create_plist().get_nfilters():
        return 1, []
    if not table.dtype.names:
        return _REFERENCE.size, [0] if table.dtype.kind == "O" else []
    members = range(stored.get_nmembers())
    return stored.get_size(), [
        stored.get_member_offset(k) for k in members if stored.get_member_class(k) == h5py.h5t.VLEN
    ]


def check_row(row: np.void) -> None:
    if not row["data"].size and not any(row["head"].tobytes()):
        raise ValueError("it has blank rows")


def check_samples(data: np.ndarray) -> None:
    """`data` are (channels, samples). Dead channels and padding explain zeros, but not a gap in only some channels."""
    words = data.view(np.uint64)
    if words.size - np.count_nonzero(words) < _LONG_GAP:
        return
    zero = words == 0
    unexplained = (zero & ~zero.all(axis=0) & ~zero.all(axis=1, keepdims=True)).ravel()
    edges = np.flatnonzero(np.diff(zero.ravel(), prepend=False, append=False)).reshape(-1, 2)
    for start, stop in edges[edges[:, 1] - edges[:, 0] >= _LONG_GAP]:
        if unexplained[start:stop].sum() > _CHANCE_ZEROS:
            raise ValueError("a block of an acquisition's samples is blank")
