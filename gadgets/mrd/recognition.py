"""Whether a file holds raw data, which cannot be made again."""

from pathlib import Path

import h5py

from gadgets.mrd.messages import Acquisition, Waveform
from gadgets.mrd.wire import MRD_V2_MAGIC, Id, Text, read_items
from nfsense_core.errors import InputError

_OPENING_IDS = (Id.CONFIG_NAME, Id.CONFIG_TEXT, Id.HEADER, Id.TEXT, Id.ACQUISITION, Id.WAVEFORM)


def raw_data_in(path: Path) -> str | None:
    """Why the file must be taken for raw data, as words that follow its name; None if it holds none."""
    with path.open("rb") as file:
        start = file.peek(len(MRD_V2_MAGIC))
        if start.startswith(MRD_V2_MAGIC):
            return "is an MRD v2 file"
        try:
            if int.from_bytes(start[:2], "little") in _OPENING_IDS:
                items = (item for item in read_items(file) if not isinstance(item, Text))
                holds = any(isinstance(item, Acquisition | Waveform) for item in items)
            else:
                holds = h5py.is_hdf5(path) and _has_raw_table(path)
        except (InputError, OSError, RuntimeError, KeyError, ValueError, TypeError):
            return "is damaged or still being written, and may hold raw data"
    return "holds raw data" if holds else None


def _has_raw_table(path: Path) -> bool:
    def is_raw(_: str, item: h5py.HLObject) -> bool | None:
        is_table = isinstance(item, h5py.Dataset) and {"head", "data"} <= set(item.dtype.names or ())
        return (is_table and item.size > 0) or None  # None goes on with the visit

    with h5py.File(path, "r", locking=False) as file:
        return bool(file.visititems(is_raw))
