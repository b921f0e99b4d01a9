"""Raw data files, HDF5 or stream, told apart by their content."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path

import h5py

from gadgets.mrd.hdf5 import Hdf5Reader
from gadgets.mrd.header import Header, parse_header
from gadgets.mrd.messages import Acquisition, Message, Waveform
from gadgets.mrd.wire import IS_MRD_V2, MRD_V2_MAGIC, Id, Item, Text, read_items
from nfsense_core import InputError

_FIRST_IDS = (Id.CONFIG_NAME, Id.CONFIG_TEXT, Id.HEADER, Id.TEXT)
_BLANK_BYTES = 512
SLIGHT_BYTES = 4096  # fewer hold nobody's measurement
_OPENING_IDS = (Id.CONFIG_NAME, Id.CONFIG_TEXT, Id.HEADER, Id.TEXT, Id.ACQUISITION, Id.WAVEFORM, Id.IMAGE)
_TEXTS = ("xml", "config", "config_file")  # that MRD's clients put beside their images
_RAW = "holds raw data"


@dataclass(frozen=True)
class RawFile:
    format: str
    header: Header
    messages: Iterator[Message]
    image_counts: Mapping[str, int]  # by series; a stream's are known once its messages have been read


def open_input(path: Path) -> BufferedReader:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the name and the permissions.") from None


@contextmanager
def open_raw(path: Path, hdf5_group: str | None = None) -> Iterator[RawFile]:
    """Open a file read-only. Its messages are read as they are asked for."""
    with open_input(path) as file:
        if path.is_file() and h5py.is_hdf5(path):
            with closing(Hdf5Reader(path, hdf5_group)) as reader:
                yield RawFile("HDF5", _parsed(path, reader.header()), reader.messages(), reader.image_counts())
        else:
            yield _open_stream(path, file)


def _open_stream(path: Path, file: BufferedReader) -> RawFile:
    start = file.peek(len(MRD_V2_MAGIC))
    if start.startswith(MRD_V2_MAGIC):
        raise InputError(f"{path} {IS_MRD_V2}")
    if start and not any(start[:_BLANK_BYTES]):
        raise InputError(f"Cannot read {path}: it is damaged, and starts with zeros. Copy or export it again.")
    if start.startswith(b"\x89H") or start[1:4] == b"HDF":
        raise InputError(f"Cannot read {path}: it is damaged at its start. Copy it again, as binary, or export it.")
    if start.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is compressed. Unpack it with gunzip.")
    if int.from_bytes(start[:2], "little") not in _FIRST_IDS:
        state = "is neither ISMRMRD HDF5 nor an MRD stream with a header" if start else "is empty"
        raise InputError(f"{path} {state}. Convert the scan to ISMRMRD, or copy it again.")
    items = _items(path, file)
    for item in items:
        if not isinstance(item, Text):
            break
        if item.id == Id.HEADER:
            images: Counter[str] = Counter()
            return RawFile("MRD stream", _parsed(path, item.raw), _messages(items, images), images)
    raise InputError(f"{path} has no header before its data. Export the scan again.")


def _items(path: Path, file: BufferedReader) -> Iterator[Item]:
    try:
        yield from read_items(file)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Copy it again.") from None


def _messages(items: Iterator[Item], images: Counter[str]) -> Iterator[Message]:
    for item in items:
        if isinstance(item, Acquisition | Waveform):
            yield item
        elif not isinstance(item, Text):
            images[f"image_{item.image_series_index}"] += 1


def _parsed(path: Path, raw: bytes) -> Header:
    try:
        return parse_header(raw)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def opens_as_stream(start: bytes) -> bool:
    return int.from_bytes(start[:2], "little") in _OPENING_IDS


def raw_data_in(path: Path) -> str | None:
    """Why the file must be taken for raw data, as words that follow its name; None if it holds none."""
    with path.open("rb") as file:
        start = file.peek(len(MRD_V2_MAGIC))
        if start.startswith(MRD_V2_MAGIC):
            return "is an MRD v2 file"
        try:
            if opens_as_stream(start):
                return _RAW if any(isinstance(item, Acquisition | Waveform) for item in read_items(file)) else None
            return _more_than_images(path) if h5py.is_hdf5(path) else None
        except (InputError, OSError, RuntimeError, KeyError, ValueError, TypeError):
            return "is damaged or still being written, and may hold raw data"


def _more_than_images(path: Path) -> str | None:
    """GE's archives and many collections keep k-space in HDF5 too, each in a layout of its own."""
    others: list[int] = []  # the size of each array that is no part of an MRD image

    def is_raw(name: str, item: h5py.HLObject) -> bool | None:
        if not isinstance(item, h5py.Dataset) or not item.size:
            return None  # goes on with the visit
        if name.rpartition("/")[2] not in _TEXTS and not {"header", "data"} <= set(item.parent):
            others.append(item.nbytes)
        return {"head", "data"} <= set(item.dtype.names or ()) or None

    with h5py.File(path, "r", locking=False) as file:
        if file.visititems(is_raw):
            return _RAW
    return "holds other data than MRD images" if sum(others) >= SLIGHT_BYTES else None
