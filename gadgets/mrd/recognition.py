"""Whether a file holds raw data, which cannot be made again."""

from pathlib import Path

import h5py

from gadgets.mrd.messages import Acquisition, Waveform
from gadgets.mrd.wire import MRD_V2_MAGIC, Id, read_items
from nfsense_core.errors import InputError

SLIGHT_BYTES = 4096  # fewer hold nobody's measurement
_OPENING_IDS = (Id.CONFIG_NAME, Id.CONFIG_TEXT, Id.HEADER, Id.TEXT, Id.ACQUISITION, Id.WAVEFORM, Id.IMAGE)
_TEXTS = ("xml", "config", "config_file")  # that MRD's clients put beside their images
_RAW = "holds raw data"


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
