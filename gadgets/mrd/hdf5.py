"""The raw data in an ISMRMRD HDF5 file, read in blocks and in the order of a stream."""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from gadgets.mrd import limits
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import (
    FIRST_CUSTOM_WAVEFORM_ID,
    Acquisition,
    Message,
    Waveform,
    check_acquisition,
    check_waveform,
)
from nfsense_core import InputError

_USUAL_GROUP = "dataset"
_CACHE_BYTES = 2**20
_BLOCK_BYTES = 4 * 2**20
_MOST_BLOCK_ROWS = 64  # row sizes are unknown until read, and may jump
_REFERENCE = struct.Struct("<IQI")  # how a row points to an array: its length, its heap's address, its number there
_HEAP = struct.Struct("<4s4xQ")  # signature and size
_OBJECT = struct.Struct("<H6xQ")  # number and size; number 0 is the free space, and its size counts this head
_LONG_GAP = 256  # samples; half a disk block
_CHANCE_ZEROS = 8


def open_for_one_pass(file: object, mode: str, **options: object) -> h5py.File:
    """With small caches. HDF5's own grow by tens of MB over a long series, with rows that are never used again."""
    opened = h5py.File(file, mode, rdcc_nbytes=_CACHE_BYTES, **options)
    cache = opened.id.get_mdc_config()
    cache.set_initial_size = True
    cache.min_size = cache.initial_size = cache.max_size = _CACHE_BYTES
    opened.id.set_mdc_config(cache)
    return opened


class Hdf5Reader:
    def __init__(self, path: Path, group: str | None = None) -> None:
        self._path = path
        with self._reading():
            # Without a lock, so that neither a read-only mount nor another reader is in the way.
            self._file = open_for_one_pass(path, "r", locking=False)
        try:
            with self._reading():
                self._descriptor: int = self._file.id.get_vfd_handle()
                self._group = self._find_group(group)
        except InputError:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def header(self) -> bytes:
        with self._reading():
            xml = self._group["xml"]
            limits.check("The size of the header in bytes", xml.size * xml.dtype.itemsize, limits.TEXT_BYTES)
            Heaps(xml, self._descriptor).check_until(1)
            text = np.ravel(xml[()])
            raw = text.tobytes() if text.dtype.itemsize == 1 else bytes(text[0])
            if not raw.strip(b"\0"):
                raise ValueError("its header is blank")
            return raw

    def image_counts(self) -> dict[str, int]:
        with self._reading():
            series = {name: _member(self._group, name) for name in self._group}
            return {name: len(item["header"]) for name, item in series.items() if _holds(item, "header")}

    def messages(self) -> Iterator[Message]:
        """Acquisitions in the file's order, each behind the custom waveforms that carry its `scan_counter`.

        The file does not keep how the two were interleaved. This order lets the chain pair them holding neither.
        """
        with self._reading():
            acquisitions = _Rows(_member(self._group, "data"), self._descriptor)
            waveforms = _Rows(_member(self._group, "waveforms"), self._descriptor)
            rows_by_counter: dict[int, list[int]] = {}
            for number, row in enumerate(waveforms):
                if row["head"]["waveform_id"] < FIRST_CUSTOM_WAVEFORM_ID:
                    yield _waveform(row)
                else:
                    rows_by_counter.setdefault(int(row["head"]["scan_counter"]), []).append(number)
            for acquisition in map(_acquisition, acquisitions):
                for number in rows_by_counter.pop(acquisition.head.scan_counter, ()):
                    yield _waveform(waveforms[number])
                yield acquisition
            for numbers in rows_by_counter.values():
                yield from (_waveform(waveforms[number]) for number in numbers)

    def _find_group(self, wanted: str | None) -> h5py.Group:
        names = [name for name in self._file if _holds(_member(self._file, name), "xml")]
        if not names:
            raise InputError(f"{self._path} is an HDF5 file with no ISMRMRD header. Convert the scan to ISMRMRD.")
        name = names[0] if len(names) == 1 else wanted or _USUAL_GROUP  # one setting serves scan and prescan
        if name not in names:
            raise InputError(f"{self._path} holds the groups {names[:20]}. Set hdf5_group to one of them.")
        return self._file[name]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, RuntimeError, ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
            cause = "it is truncated" if "truncated" in str(error) else f"it is damaged ({str(error)[:120]})"
            raise InputError(f"Cannot read {self._path}: {cause}. Copy or export it again.") from None


def _member(group: h5py.Group, name: str) -> h5py.HLObject:
    """A member, or None. What is stored in other files is not read, since a name in a file is never a path."""
    link = group.get(name, getlink=True)
    if isinstance(link, h5py.ExternalLink):
        return None
    item = group[name] if isinstance(link, h5py.HardLink) else group.get(name)  # `get` takes a damaged one for none
    return None if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual) else item


def _holds(item: h5py.HLObject, name: str) -> bool:
    return isinstance(item, h5py.Group) and _member(item, name) is not None


class _Rows:
    """A table's rows. A read costs h5py half a millisecond, so a run of rows is read in growing blocks."""

    def __init__(self, table: h5py.Dataset | None, descriptor: int) -> None:
        self._table: h5py.Dataset = table
        self._heaps = None if table is None else Heaps(table, descriptor)
        self._start = 0
        self._block: np.ndarray = np.empty(0)

    def __iter__(self) -> Iterator[np.void]:
        return map(self.__getitem__, range(0 if self._table is None else len(self._table)))

    def __getitem__(self, number: int) -> np.void:
        if not 0 <= number - self._start < len(self._block):
            self._read_from(number)
        check_row(row := self._block[number - self._start])
        return row

    def _read_from(self, number: int) -> None:
        count = 1
        if 0 <= number - self._start < 2 * len(self._block):
            largest = max(row.nbytes for row in self._block["data"])
            count = max(1, min(4 * len(self._block), _MOST_BLOCK_ROWS, _BLOCK_BYTES // max(largest, 1)))
        if self._heaps:
            self._heaps.check_until(number + count)
        # Whole rows: h5py leaks when it reads only their heads.
        self._start, self._block = number, _with_standard_heads(self._table[number : number + count])


def _with_standard_heads(block: np.ndarray) -> np.ndarray:
    """The C++ library and other writers may pad a row's head differently."""
    standard = ismrmrd.hdf5.acquisition_dtype if "traj" in (block.dtype.names or ()) else ismrmrd.hdf5.waveform_dtype
    if block.dtype["head"] == standard["head"]:
        return block
    converted = np.zeros(len(block), standard)
    for name in standard.names:
        converted[name] = block[name]
    return converted


def _acquisition(row: np.void) -> Acquisition:
    head = ismrmrd.AcquisitionHeader.from_buffer_copy(row["head"].tobytes())
    check_acquisition(head)
    data = np.asarray(row["data"], np.float32).view(np.complex64)
    traj = np.asarray(row["traj"], np.float32)
    samples = head.number_of_samples
    check_samples(data := data.reshape(head.active_channels, samples))
    return Acquisition(head, data, traj.reshape(samples, head.trajectory_dimensions))


def _waveform(row: np.void) -> Waveform:
    head = ismrmrd.WaveformHeader(**dict(zip(row["head"].dtype.names, row["head"].item(), strict=True)))
    check_waveform(head)
    return Waveform(head, np.asarray(row["data"], np.uint32).reshape(head.channels, head.number_of_samples))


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
