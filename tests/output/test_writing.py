"""The ISMRMRD file, and what every output does when the disk refuses."""

import errno
import os
import resource
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest

from gadgets.mrd.library import ismrmrd
from nfsense_core.errors import InputError
from tests.output.cases import contents_of, header_of, image_at, names_in, write
from tests.support import exam_of, read_images

NAMES = ["out.h5", "out.nii", "out.nii.gz"]
RECON = ("recon", "scan.h5", "--set=iterations=2", "--set=output_maps=true")


@contextmanager
def room_for(size):
    """No file can grow past `size` bytes. The system refuses such a write just as it does on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def noise_images(count, size=64):
    data = np.random.default_rng(0).random((1, size, size), np.float32)
    for index in range(count):
        yield image_at(3.0 * (index % 4), slice=index % 4, repetition=index // 4, data=data + index)


@pytest.mark.parametrize("dtype", [np.uint16, np.int16, np.float32, np.complex64])
def test_ismrmrd_reads_back_every_image_of_every_series(tmp_path, dtype):
    images = [
        image_at(
            index, image_series_index=1 + index % 2, meta={"a": f"ü<{index}"}, data=np.full((2, 1, 3, 4), index, dtype)
        )
        for index in range(135)
    ]
    path = write(tmp_path / "out.h5", images)
    for found, image in zip(read_images(path, 1) + read_images(path, 2), images[::2] + images[1::2], strict=True):
        assert (found.meta, found.position[:], found.data.dtype) == (image.meta, image.position[:], dtype)
        assert np.array_equal(found.data, image.data)
    with ismrmrd.Dataset(str(path), mode="r") as dataset:
        assert ismrmrd.xsd.CreateFromDocument(dataset.read_xml_header()).encoding[0].reconSpace.matrixSize.x == 5


def test_a_series_of_two_sizes_is_refused(tmp_path):
    with pytest.raises(InputError, match="differ in size"):
        write(tmp_path / "out.h5", [image_at(), image_at(shape=(1, 4, 4))])
    assert names_in(tmp_path) == []


@pytest.mark.parametrize("name", NAMES)
def test_a_long_series_is_never_in_memory(tmp_path, name):
    header = header_of()
    write(tmp_path / name, noise_images(1), header)  # imports
    tracemalloc.start()
    try:
        write(tmp_path / name, noise_images(160, 256), header)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 160 * 256 * 256 * 4 / 3


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("share", [0, 0.001, 0.3, 0.9, 0.99999])
def test_a_disk_that_fills_at_any_point_leaves_the_earlier_result(tmp_path, name, share):
    size = write(tmp_path / name, noise_images(70)).stat().st_size
    before = contents_of(tmp_path)
    with pytest.raises(InputError, match=f"Cannot write .*{name}: File too large"), room_for(int(share * size)):
        write(tmp_path / name, noise_images(70))
    assert contents_of(tmp_path) == before


def test_no_file_of_a_set_is_replaced_before_all_are_on_the_disk(tmp_path, monkeypatch):
    write(tmp_path / "out.nii", [image_at(contrast=index) for index in range(2)])
    before, outcomes = contents_of(tmp_path), [None] * 3

    def refuse_the_last(_):
        if not outcomes:
            raise OSError(errno.EDQUOT, "")
        outcomes.pop()

    monkeypatch.setattr(os, "fsync", refuse_the_last)
    with pytest.raises(InputError, match="quota"):
        write(tmp_path / "out.nii", [image_at(9, contrast=index) for index in range(2)])
    assert contents_of(tmp_path) == before


@pytest.mark.parametrize("name", NAMES)
def test_an_interruption_leaves_nothing(tmp_path, name):
    def interrupted():
        yield from noise_images(70)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / name, interrupted())
    assert names_in(tmp_path) == []


@pytest.mark.parametrize("name", NAMES)
def test_a_link_stays_a_link_and_a_private_file_private(tmp_path, name):
    (tmp_path / "real").touch(0o600)
    (tmp_path / name).symlink_to("real")
    write(tmp_path / name, [image_at()])
    assert (tmp_path / name).is_symlink()
    assert (tmp_path / "real").stat().st_size > 0
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("arguments", "room", "refused", "new"),
    [
        ((*RECON, "-o", "out.h5"), 9000, "out.h5", []),
        ((*RECON, "-o", "out.nii"), 9000, "out.nii", []),
        (("calibrate", "scan.h5", "-o", "out.h5", "--report", "out.html"), 9000, "out.h5", []),
        (("calibrate", "scan.h5", "-o", "maps", "--report", "out.html"), None, "out.html", ["maps"]),
        ((*RECON, "-o", "new.h5", "--report", "out.html"), 220_000, "out.html", ["new.h5"]),
    ],
)
def test_a_full_disk_gets_one_message(nfsense, folder, arguments, room, refused, new):
    exam_of(matrix=16 if room is None else 32).scan(with_calibration=True).write("scan.h5")
    (folder / refused).write_text("an earlier result")
    before = contents_of(folder)
    with room_for(room or 18_000):
        result = nfsense(*arguments)
    assert (result.status, result.err.count("Error")) == (1, 1)
    assert f"Cannot write {refused}" in result.last_error
    assert {name: content for name, content in contents_of(folder).items() if name not in new} == before
    assert names_in(folder) == sorted([*before, *new])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("recon", "-o", "nowhere/out.nii.gz"), "Cannot write nowhere/out.nii.gz"),
        (("recon", "-o", "scan.h5/out.nii"), "Cannot write scan.h5/out.nii"),
        (("recon", "-o", "x" * 300 + ".nii"), "too long"),
        (("recon", "-o", "folder.nii"), "folder.json is a folder"),
        (("recon", "-o", "out.dcm"), ".h5, .nii or .nii.gz"),
        (("recon", "-o", "mine.xml", "--config", "mine.xml"), "also an input"),
        (("calibrate", "-o", "nowhere/maps"), "Cannot write nowhere/maps"),
        (("calibrate", "-o", "maps.nii.gz"), "output_maps=true"),
    ],
)
def test_a_bad_output_is_refused_before_the_work(nfsense, folder, arguments, message):
    exam_of().scan(with_calibration=True).write("scan.h5")
    (folder / "folder.json").mkdir()
    (folder / "mine.xml").write_text("<configuration/>")
    before = contents_of(folder)
    result = nfsense(*arguments, "scan.h5")
    assert (result.status, result.err.count("\n")) == (1, 1)
    assert message in result.err
    assert contents_of(folder) == before
