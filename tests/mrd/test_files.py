import h5py
import numpy as np
import pytest

from gadgets.mrd.files import open_raw
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition
from gadgets.mrd.wire import encode
from nfsense_core import InputError
from tests.support import exam_of

SCAN = exam_of(shots=2, waveform_parts=2, fov_shift_in_data=True).scan()


def as_library_objects(messages):
    for message in messages:
        if isinstance(message, Acquisition):
            yield ismrmrd.Acquisition(message.head, message.data, message.traj)
        else:
            yield ismrmrd.Waveform(message.head, message.data)


def read(path, group=None):
    with open_raw(path, group) as file:
        return file.header.raw, [encode(message) for message in file.messages]


def write_with_library(path, group="dataset"):
    with ismrmrd.Dataset(str(path), group) as dataset:
        dataset.write_xml_header(SCAN.header)
        for item in as_library_objects(SCAN.messages):
            (dataset.append_acquisition if isinstance(item, ismrmrd.Acquisition) else dataset.append_waveform)(item)
    return path


def test_hdf5_gives_each_recording_just_before_its_readout(tmp_path):
    path = write_with_library(tmp_path / "named like a stream.bin")
    path.chmod(0o444)
    before = path.read_bytes()
    assert read(path) == (SCAN.header, [encode(message) for message in SCAN.messages])
    assert path.read_bytes() == before


def test_a_stream_from_the_librarys_serializer_is_read(tmp_path):
    with (tmp_path / "scan.h5").open("wb") as file, ismrmrd.ProtocolSerializer(file) as serializer:
        serializer.serialize(ismrmrd.ConfigFile("default.xml"))
        serializer.serialize(ismrmrd.xsd.CreateFromDocument(SCAN.header))
        serializer.serialize(np.ones((2, 3), np.float32))
        for item in as_library_objects(SCAN.messages):
            serializer.serialize(item)
    assert read(tmp_path / "scan.h5")[1] == [encode(message) for message in SCAN.messages]


def test_the_only_group_is_read_whatever_its_name_and_several_need_a_setting(tmp_path):
    path = write_with_library(tmp_path / "scan.h5", "first")
    expected = read(path)
    write_with_library(path, "second")
    with pytest.raises(InputError, match="hdf5_group"):
        read(path)
    assert read(path, "second") == expected


def test_a_link_into_another_file_is_not_followed(tmp_path):
    with h5py.File(tmp_path / "link.h5", "w") as file:
        file["dataset"] = h5py.ExternalLink(str(write_with_library(tmp_path / "scan.h5")), "dataset")
    with pytest.raises(InputError, match="no ISMRMRD header"):
        read(tmp_path / "link.h5")


def test_a_row_that_disagrees_with_its_head_is_refused(tmp_path):
    with h5py.File(write_with_library(tmp_path / "scan.h5"), "r+") as file:
        rows = file["dataset/data"][:1]
        rows["head"]["number_of_samples"] += 1
        file["dataset/data"][:1] = rows
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path / "scan.h5")
