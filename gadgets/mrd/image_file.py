"""Images into an ISMRMRD HDF5 file."""

import io
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gadgets.atomic import replacing, writing
from gadgets.mrd.hdf5 import open_for_one_pass
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.xml import as_utf8
from nfsense_core.errors import InputError

AddImage = Callable[[ismrmrd.Image], None]

_TEXT = h5py.string_dtype("ascii")  # the type that the C++ library writes and expects, whatever the bytes
_BATCH_IMAGES = 64  # HDF5 takes about as long to append these as to append one
_BATCH_BYTES = 4 * 2**20
_CHUNK_BYTES = 2**20


@contextmanager
def image_file(path: Path, header_xml: bytes, inputs: Iterable[Path] = ()) -> Iterator[AddImage]:
    """A function that adds an image to `dataset/image_<series>`. The file appears only if the block ends well."""
    batches: dict[int, _Batch] = {}

    def store(batch: _Batch) -> None:
        thread.submit(file.append, batch).result()
        batch.rows.clear()

    def add(image: ismrmrd.Image) -> None:
        batch = batches.get(image.image_series_index) or batches.setdefault(image.image_series_index, _Batch(image))
        batch.add(image)
        if batch.is_full:
            store(batch)

    # h5py gets a thread of its own. In the main one, a Ctrl-C that lands in one of its callbacks would be lost.
    with replacing(path, inputs) as temporary, ThreadPoolExecutor(1, "nfsense-write") as thread:
        file = thread.submit(_Hdf5File, path).result()  # starts the thread while there is nothing to close
        try:
            thread.submit(file.open, temporary, as_utf8(header_xml)).result()
            yield add
            for batch in batches.values():
                if batch.rows:
                    store(batch)
        finally:
            closed = thread.submit(file.close)
        closed.result()


class _Batch:
    """The images of one series that wait to be written."""

    def __init__(self, first: ismrmrd.Image) -> None:
        self.series, self.shape, self.dtype = first.image_series_index, first.data.shape, first.data.dtype
        self.stored = ismrmrd.hdf5.get_hdf5type(first.data_type) if self.dtype.kind == "c" else self.dtype
        self.image_bytes = first.data.nbytes
        self.rows: list[tuple[bytes, bytes, bytes]] = []

    @property
    def is_full(self) -> bool:
        return len(self.rows) == _BATCH_IMAGES or len(self.rows) * self.image_bytes >= _BATCH_BYTES

    def add(self, image: ismrmrd.Image) -> None:
        if (image.data.shape, image.data.dtype) != (self.shape, self.dtype):
            raise InputError(
                f"The images of series {self.series} differ in size or type, which an ISMRMRD file cannot hold. "
                "Give the output a name that ends in .nii.gz."
            )
        head, attributes = image.getHead(), image.attribute_string.encode()
        head.attribute_string_len = len(attributes)
        self.rows.append((bytes(head), attributes, image.data.tobytes()))

    def tables(self) -> Iterator[tuple[str, np.ndarray, tuple[int, ...] | bool]]:
        """Each table's name, new rows and chunk shape."""
        heads, attributes, voxels = zip(*self.rows, strict=True)
        yield "header", np.frombuffer(b"".join(heads), ismrmrd.hdf5.image_header_dtype), (_BATCH_IMAGES,)
        yield "attributes", np.array(attributes, _TEXT), (_BATCH_IMAGES,)
        chunk = (1, *self.shape) if self.image_bytes <= _CHUNK_BYTES else (1, 1, 1, *self.shape[2:])
        data = np.frombuffer(b"".join(voxels), self.stored).reshape(len(voxels), *self.shape)
        yield "data", data, chunk if self.image_bytes else True


class _Hdf5File:
    def __init__(self, name: Path) -> None:
        self._name, self._opened = name, ExitStack()
        self._tables: dict[str, h5py.Dataset] = {}

    def open(self, temporary: Path, header_xml: bytes) -> None:
        with writing(self._name):
            self._disk = self._opened.enter_context(_ShieldedFile(temporary))
        self._file = self._opened.enter_context(open_for_one_pass(self._disk, "w"))
        self._file.create_dataset("dataset/xml", data=[header_xml], dtype=_TEXT)
        self._disk.check(self._name)

    def append(self, batch: _Batch) -> None:
        for part, rows, chunks in batch.tables():
            name, shape = f"dataset/image_{batch.series}/{part}", rows.shape[1:]
            if name not in self._tables:
                layout = {"maxshape": (None, *shape), "chunks": chunks}
                self._tables[name] = self._file.create_dataset(name, (0, *shape), rows.dtype, **layout)
            table = self._tables[name]
            table.resize(len(table) + len(rows), axis=0)
            table[-len(rows) :] = rows
        self._disk.check(self._name)

    def close(self) -> None:
        self._tables.clear()
        self._opened.close()
        self._disk.check(self._name)


class _ShieldedFile(io.FileIO):
    """Hides the system's refusals until `check`. HDF5 cannot close a file after a failed write, and may crash."""

    def __init__(self, path: Path) -> None:
        self._refusal: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []  # by position, since HDF5 reads back what it wrote
        super().__init__(path, "r+")

    def write(self, content: Any) -> int:
        whole = rest = memoryview(content).cast("B")
        while rest and not self._refusal:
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

    def check(self, path: Path) -> None:
        if self._refusal:
            with writing(path):
                raise self._refusal

    def _attempt(self, operation: Callable[..., Any], *arguments: Any) -> int:
        try:
            return operation(*arguments)
        except OSError as error:
            self._refusal = self._refusal or error.with_traceback(None)
            return 0
