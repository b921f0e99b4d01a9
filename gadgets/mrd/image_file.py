"""Images into an ISMRMRD HDF5 file."""

import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gadgets.atomic import replacing, writing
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
    with replacing(path, inputs) as temporary:
        with writing(path):
            disk = _PatientFile(temporary, "r+")
        with disk, h5py.File(disk, "w") as file:
            dataset = file.create_group("dataset")
            dataset.create_dataset("xml", data=[as_utf8(header_xml)], dtype=_TEXT)
            all_series: dict[int, _Series] = {}

            def add(image: ismrmrd.Image) -> None:
                number = image.image_series_index
                if number not in all_series:
                    all_series[number] = _Series(dataset.create_group(f"image_{number}"), image)
                all_series[number].add(image)
                disk.check(path)

            yield add
            for series in all_series.values():
                series.flush()
        disk.check(path)


class _PatientFile(io.FileIO):
    """Keeps the system's refusals until `check`. HDF5 cannot close a file after a failed write, and may crash."""

    _refusal: OSError | None = None

    def write(self, content: Any) -> int:
        whole = rest = memoryview(content).cast("B")
        while rest and not self._refusal:
            rest = rest[self._attempt(super().write, rest) :]
        return len(whole)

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


class _Series:
    def __init__(self, group: h5py.Group, first: ismrmrd.Image) -> None:
        self._form = shape, kind = first.data.shape, first.data.dtype
        self._stored = ismrmrd.hdf5.get_hdf5type(first.data_type) if kind.kind == "c" else kind
        chunk = shape if first.data.nbytes <= _CHUNK_BYTES else (1, 1, *shape[2:])
        self._tables = [
            group.create_dataset(name, (0, *row), dtype, maxshape=(None, *row), chunks=chunks)
            for name, row, dtype, chunks in (
                ("header", (), ismrmrd.hdf5.image_header_dtype, (_BATCH_IMAGES,)),
                ("attributes", (), _TEXT, (_BATCH_IMAGES,)),
                ("data", shape, self._stored, (1, *chunk) if first.data.size else True),
            )
        ]
        self._batch: list[tuple[bytes, bytes, bytes]] = []

    def add(self, image: ismrmrd.Image) -> None:
        if (image.data.shape, image.data.dtype) != self._form:
            raise InputError(
                f"The images of series {image.image_series_index} differ in size or type, which an ISMRMRD file "
                "cannot hold. Give the output a name that ends in .nii.gz."
            )
        head, attributes = image.getHead(), image.attribute_string.encode()
        head.attribute_string_len = len(attributes)
        self._batch.append((bytes(head), attributes, image.data.tobytes()))
        if len(self._batch) == _BATCH_IMAGES or len(self._batch) * image.data.nbytes >= _BATCH_BYTES:
            self.flush()

    def flush(self) -> None:
        if not self._batch:
            return
        heads, attributes, voxels = zip(*self._batch, strict=True)
        self._batch = []
        columns = (
            np.frombuffer(b"".join(heads), ismrmrd.hdf5.image_header_dtype),
            np.array(attributes, _TEXT),
            np.frombuffer(b"".join(voxels), self._stored).reshape(len(voxels), *self._form[0]),
        )
        for table, rows in zip(self._tables, columns, strict=True):
            table.resize(len(table) + len(rows), axis=0)
            table[-len(rows) :] = rows
