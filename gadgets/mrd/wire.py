"""MRD's wire format, which is also that of stream files. `ismrmrd`'s own reader checks no lengths."""

import ctypes
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from io import BufferedIOBase
from typing import TypeAlias
from xml.etree.ElementTree import ParseError

import numpy as np

from gadgets.mrd import limits
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Waveform, check_acquisition, check_waveform
from gadgets.mrd.xml import decode_text, parse_xml
from nfsense_core import InputError

MRD_V2_MAGIC = b"yardl"
IS_MRD_V2 = "is MRD v2, and nfsense reads only MRD v1 (ISMRMRD). Convert it to ISMRMRD, or export it as that."

_CONFIG_NAME_BYTES = 1024
_DATA_TYPES = dict(enumerate(("<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16"), start=1))
_MOST_ARRAY_AXES = 16


class Id(IntEnum):
    CONFIG_NAME = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ERROR = 8
    ACQUISITION = 1008
    IMAGE = 1022
    WAVEFORM = 1026
    ARRAY = 1030


# What stands before the bytes of each text message. The length comes last, and a correlation id before it.
_TEXT_PREFIXES = {
    Id.CONFIG_TEXT: "<I",
    Id.HEADER: "<I",
    Id.TEXT: "<I",
    Id.QUERY: "<8xQQ",
    Id.RESPONSE: "<QQ",
    Id.ERROR: "<Q",
}


@dataclass(frozen=True)
class Text:
    """Any message that holds a text: a config, a header, a log line, a query, its response or an error."""

    id: Id
    raw: bytes
    correlation: int = 0  # of a query or response

    @property
    def text(self) -> str:
        return decode_text(self.raw)


Item: TypeAlias = Text | Acquisition | Waveform | ismrmrd.Image
CLOSE = struct.pack("<H", Id.CLOSE)


class CutShortError(InputError):
    """The bytes ended before the close message."""


def read_items(source: BufferedIOBase) -> Iterator[Item]:
    """The messages up to the close message. Arrays (id 1030) mean nothing to the node, and are skipped."""
    while True:
        (number,) = _unpack(source, "<H")
        if number == Id.CLOSE:
            return
        if number == Id.ACQUISITION:
            yield _read_acquisition(source)
        elif number == Id.WAVEFORM:
            yield _read_waveform(source)
        elif number == Id.IMAGE:
            yield _read_image(source)
        elif number == Id.ARRAY:
            _skip_array(source)
        elif number == Id.CONFIG_NAME:
            yield Text(Id.CONFIG_NAME, _read(source, _CONFIG_NAME_BYTES).partition(b"\0")[0])
        elif number in _TEXT_PREFIXES:
            *correlation, length = _unpack(source, _TEXT_PREFIXES[Id(number)])
            limits.check("The length of a text message", length, limits.TEXT_BYTES)
            raw = _read(source, length)
            yield Text(Id(number), raw if b"\0" in raw[:4] else raw.rstrip(b"\0"), *correlation)  # UTF-16 needs NULs
        elif struct.pack("<H", number) == MRD_V2_MAGIC[:2] and source.read(3) == MRD_V2_MAGIC[2:]:
            raise InputError(f"The stream {IS_MRD_V2}")
        else:
            raise InputError(
                f"The stream has a message with the unknown id {number}. It is damaged or not MRD; "
                "send plain acquisitions and waveforms."
            )


def encode(item: Item) -> bytes:
    if isinstance(item, Acquisition):
        traj, data = np.ascontiguousarray(item.traj, "<f4"), np.ascontiguousarray(item.data, "<c8")
        return b"".join([struct.pack("<H", Id.ACQUISITION), item.head, traj.tobytes(), data.tobytes()])
    if isinstance(item, Waveform):
        return b"".join([struct.pack("<H", Id.WAVEFORM), item.head, np.ascontiguousarray(item.data, "<u4").tobytes()])
    if not isinstance(item, Text):
        return struct.pack("<H", Id.IMAGE) + item.to_bytes()
    if item.id == Id.CONFIG_NAME:
        limits.check("The length of a config's name", len(item.raw), _CONFIG_NAME_BYTES - 1)
        return struct.pack("<H", item.id) + item.raw.ljust(_CONFIG_NAME_BYTES, b"\0")
    correlation = [item.correlation] if item.id in (Id.QUERY, Id.RESPONSE) else []
    return struct.pack("<H", item.id) + struct.pack(_TEXT_PREFIXES[item.id], *correlation, len(item.raw)) + item.raw


def _read_acquisition(source: BufferedIOBase) -> Acquisition:
    head = _read_head(source, ismrmrd.AcquisitionHeader)
    check_acquisition(head)
    traj = _read_array(source, "<f4", (head.number_of_samples, head.trajectory_dimensions))
    return Acquisition(head, _read_array(source, "<c8", (head.active_channels, head.number_of_samples)), traj)


def _read_waveform(source: BufferedIOBase) -> Waveform:
    head = _read_head(source, ismrmrd.WaveformHeader)
    check_waveform(head)
    return Waveform(head, _read_array(source, "<u4", (head.channels, head.number_of_samples)))


def _read_image(source: BufferedIOBase) -> ismrmrd.Image:
    head = _read_head(source, ismrmrd.ImageHeader)
    (length,) = _unpack(source, "<Q")
    limits.check("The length of an image's attributes", length, limits.TEXT_BYTES)
    attributes = _read(source, length)
    data = _read_array(source, _data_type(head.data_type), (head.channels, *reversed(head.matrix_size)))
    if data.dtype == np.int32:
        data = data.astype(np.float64)  # `ismrmrd` cannot hold int32
    try:
        has_meta = parse_xml(attributes, "an image's attributes") is not None
        return ismrmrd.Image(head, decode_text(attributes) if has_meta else None, data=data)
    except (ParseError, AssertionError, AttributeError):
        raise InputError("An image's attributes are not MRD meta data. The stream is damaged; send it again.") from None


def _skip_array(source: BufferedIOBase) -> None:
    data_type, _, axes = _unpack(source, "<HHH")
    limits.check("The number of an array's axes", axes, _MOST_ARRAY_AXES)
    _read_array(source, _data_type(data_type), (math.prod(_unpack(source, f"<{axes}Q")),))


def _data_type(number: int) -> str:
    if number not in _DATA_TYPES:
        raise InputError(f"The stream names the unknown data type {number}. It is damaged; send it again.")
    return _DATA_TYPES[number]


def _read_head(source: BufferedIOBase, kind: type[ctypes.Structure]) -> ctypes.Structure:
    return kind.from_buffer_copy(_read(source, ctypes.sizeof(kind)))


def _read_array(source: BufferedIOBase, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    limits.check("The size of a message in bytes", size, limits.MESSAGE_BYTES)
    return np.frombuffer(_read(source, size), dtype).reshape(shape)


def _unpack(source: BufferedIOBase, layout: str) -> tuple[int, ...]:
    return struct.unpack(layout, _read(source, struct.calcsize(layout)))


def _read(source: BufferedIOBase, size: int) -> bytes:
    raw = source.read(size)
    if len(raw) < size:
        raise CutShortError("The stream ends before its close message, so it was cut short. Copy or send it again.")
    return raw
