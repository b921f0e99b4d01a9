"""Images into an ISMRMRD HDF5 file."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gadgets.atomic import replacing, writing
from gadgets.mrd.hdf5_writing import TEXT, Hdf5Writer
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.xml import as_utf8
from nfsense_core import InputError

AddImage = Callable[[ismrmrd.Image], None]

_BATCH_IMAGES = 64  # HDF5 takes about as long to append these as to append one
_BATCH_BYTES = 4 * 2**20
_CHUNK_BYTES = 2**20


@contextmanager
def image_file(path: Path, header_xml: bytes, inputs: Iterable[Path] = ()) -> Iterator[AddImage]:
    """A function that adds an image to `dataset/image_<series>`. The file appears only if the block ends well."""
    batches: dict[int, _Batch] = {}

    def store(batch: _Batch) -> None:
        with writing(path):
            for part, rows, chunks in batch.tables():
                thread.submit(file.append, f"image_{batch.series}/{part}", rows, chunks).result()
        batch.rows.clear()

    def add(image: ismrmrd.Image) -> None:
        batch = batches.get(image.image_series_index) or batches.setdefault(image.image_series_index, _Batch(image))
        batch.add(image)
        if batch.is_full:
            store(batch)

    # h5py gets a thread of its own. In the main one, a Ctrl-C that lands in one of its callbacks would be lost.
    with replacing(path, inputs) as temporary, ThreadPoolExecutor(1, "nfsense-write") as thread:
        file = thread.submit(Hdf5Writer).result()  # starts the thread while there is nothing to close
        try:
            with writing(path):
                thread.submit(file.open, temporary, as_utf8(header_xml)).result()
            yield add
            for batch in batches.values():
                if batch.rows:
                    store(batch)
        finally:
            closed = thread.submit(file.close)
        with writing(path):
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
        yield "attributes", np.array(attributes, TEXT), (_BATCH_IMAGES,)
        chunk = (1, *self.shape) if self.image_bytes <= _CHUNK_BYTES else (1, 1, 1, *self.shape[2:])
        data = np.frombuffer(b"".join(voxels), self.stored).reshape(len(voxels), *self.shape)
        yield "data", data, chunk if self.image_bytes else True
