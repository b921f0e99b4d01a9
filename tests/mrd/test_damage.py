"""HDF5 files of full size, of which a part never reached the disk."""

import subprocess
import sys

import h5py
import numpy as np
import pytest

from gadgets.mrd.files import open_raw
from gadgets.mrd.messages import Acquisition
from gadgets.simulation import Stream
from nfsense_core import InputError
from tests.online.support import ROOT
from tests.support import changed, exam_of

LINE = next(message for message in exam_of().scan().messages if isinstance(message, Acquisition))
HEADER = exam_of().lazy_scan().header


def written(path, samples, count=20):
    data = np.random.default_rng(0).normal(1, size=(count, 4, samples)).astype(np.complex64)
    return Stream(HEADER, [changed(LINE, data=rows, traj=np.zeros((samples, 0))) for rows in data]).write(path), data


def read(path):
    with open_raw(path) as raw:
        return [message.data for message in raw.messages]


def test_every_zeroed_tail_is_called_damaged(tmp_path):
    path, _ = written(tmp_path / "scan.h5", 700)
    raw = path.read_bytes()
    for cut in range(0, len(raw.rstrip(b"\0")) - 4096, 16384):
        path.write_bytes(raw[:cut].ljust(len(raw), b"\0"))
        with pytest.raises(InputError, match="it is damaged"):
            read(path)


def test_rows_that_were_never_written_are_damage(tmp_path):
    path, _ = written(tmp_path / "scan.h5", 8)
    with h5py.File(path, "r+") as file:
        file["dataset/data"].resize((21,))
    with pytest.raises(InputError, match="it is damaged"):
        read(path)


def test_a_blank_block_among_the_samples_is_damage_but_padding_and_dead_channels_are_not(tmp_path):
    path, data = written(tmp_path / "scan.h5", 2000, 2)
    raw = bytearray(path.read_bytes())
    start = raw.index(data[1, 2, 100:104].tobytes())
    raw[start : start + 4096] = bytes(4096)
    path.write_bytes(raw)
    with pytest.raises(InputError, match=r"damaged .* samples is blank"):
        read(path)
    data[0, 1], data[0, :, :500] = 0, 0
    Stream(HEADER, [changed(LINE, data=data[0], traj=np.zeros((2000, 0)))]).write(path)
    assert np.array_equal(read(path), data[:1])


def test_a_blank_block_in_a_heap_does_not_hang(tmp_path):
    """In a process of its own, since HDF5's loop would not let a test end."""
    path, data = written(tmp_path / "scan.h5", 8)
    raw = bytearray(path.read_bytes())
    start = raw.index(data[10].tobytes()) - 16
    raw[start : start + 16] = bytes(16)
    path.write_bytes(raw)
    program = f"from pathlib import Path; from tests.mrd.test_damage import read; read(Path({str(path)!r}))"
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True, timeout=100)
    assert "it is damaged" in done.stderr


def test_mrd_v2_is_named(tmp_path):
    (tmp_path / "scan.mrd").write_bytes(b"yardl\1\0\0\0" + bytes(99))
    with pytest.raises(InputError, match="is MRD v2"):
        read(tmp_path / "scan.mrd")


@pytest.mark.parametrize(("old", "new"), [(b"\r\n", b"\n"), (b"\n", b"\r\n"), (b"\x89HDF", b"?HDF")])
def test_a_file_that_was_copied_as_text_is_called_damaged(tmp_path, old, new):
    path, _ = written(tmp_path / "scan.h5", 8)
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(InputError, match="it is damaged"):
        read(path)
