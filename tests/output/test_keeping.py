"""No command destroys what cannot be made again."""

import gzip
import json
import shutil
import socket

import h5py
import pytest

from gadgets.atomic import replacing
from gadgets.mrd.wire import CLOSE, Id, Text, encode
from nfsense_core.errors import InputError
from tests.output.cases import contents_of, image_at, names_in, placed, sidecar_of, write
from tests.support import exam_of, settings_of, stream_bytes

SCAN = exam_of(matrix=16, coils=4).scan(with_calibration=True)


def regrouped(path):
    with h5py.File(SCAN.write(path), "r+") as file:
        file.move("dataset", "study/run 2")


def in_another_layout(path):
    with h5py.File(path, "w") as file:
        file["Data/kspace"] = SCAN.messages[-1].data.repeat(8, axis=1)


PRECIOUS = {
    "archive.h5": in_another_layout,
    "as-text.h5": lambda path: path.write_bytes(SCAN.write(path).read_bytes().replace(b"\n", b"\r\n")),
    "meas": lambda path: path.write_bytes(bytes(4) + b"\2" * 9999),
    "site.xml": lambda path: path.write_text("<configuration/>"),
    "raw.h5": SCAN.write,
    "nested.h5": regrouped,
    "cut.h5": lambda path: path.write_bytes(SCAN.write(path).read_bytes()[:9000]),
    "stream.mrd": lambda path: path.write_bytes(stream_bytes(SCAN)),
    "headless": lambda path: path.write_bytes(encode(SCAN.messages[0])),
    "version2.mrd": lambda path: path.write_bytes(b"yardl\1\0\0\0"),
    "meas.dat": lambda path: path.write_bytes(bytes(4) + b"\2" * 99),
    "protocol": lambda path: path.write_text('{"TaskName": "rest"}'),
}


@pytest.mark.parametrize("name", PRECIOUS)
@pytest.mark.parametrize("command", ["recon", "calibrate", "send"])
def test_raw_data_and_others_files_are_never_an_output(nfsense, folder, command, name):
    SCAN.write("scan.h5")
    PRECIOUS[name](folder / name)
    before = contents_of(folder)
    with socket.socket() as noise_only:
        noise_only.bind(("127.0.0.1", 0))
        result = nfsense(command, "scan.h5", "-o", name, *["--port", noise_only.getsockname()[1]] * (command == "send"))
    assert (result.status, f"Error: {name} " in result.err, "would be lost" in result.err) == (1, True, True)
    assert contents_of(folder) == before


def test_raw_data_that_appear_during_the_work_stay(folder):
    with pytest.raises(InputError, match="holds raw data"), replacing(folder / "out.h5"):
        SCAN.write("out.h5")
    assert names_in(folder) == ["out.h5"]


def test_the_demo_spares_raw_data_under_its_images_name(nfsense, folder):
    SCAN.write("images.h5")
    assert "images.h5 holds raw data" in nfsense("demo", "-o", ".").last_error


def test_images_are_replaced_whatever_their_name_and_an_odd_name_is_told(folder, caplog):
    (folder / "out.mrd").write_bytes(encode(Text(Id.HEADER, SCAN.header)) + encode(image_at()) + CLOSE)
    for name in ("out.mrd", "run.2"):
        write(write(folder / name, [image_at()]), [image_at()])
    assert not caplog.messages
    write(write(folder / "out.nrrd", [image_at()]), [image_at()])
    assert "is an ISMRMRD HDF5 file" in caplog.text
    with pytest.raises(InputError, match=r"cannot be written as \.mat"):
        write(folder / "out.mat", [image_at()])


@pytest.mark.parametrize("name", ["out.json", "out_part-phase.json", "out_part-phase.nii", "out_contrast-1.json"])
def test_others_files_beside_a_nifti_file_stay(folder, name):
    (folder / name).write_text("theirs")
    with pytest.raises(InputError, match=f"{name} was not written by nfsense"):
        write(folder / "out.nii", [image_at(contrast=k) for k in (0, 1)], settings=settings_of(output_phase=True))
    assert contents_of(folder) == {name: b"theirs"}


def test_fields_that_a_user_added_to_the_json_file_stay(folder):
    path = write(folder / "out.nii", [image_at(0), image_at(4, slice=1)])
    (folder / "out.json").write_text(json.dumps(sidecar_of(path) | {"TaskName": "rest"}))
    fields = sidecar_of(write(path, [image_at()]))
    assert (fields["TaskName"], "SpacingBetweenSlices" in fields) == ("rest", False)


def test_bids_names_get_entities_in_their_order(folder):
    phase = {"image_series_index": 2, "meta": {"nfsense_content": "phase"}}
    stem = "sub-01_task-rest_run-1"
    path = write(folder / f"{stem}_part-mag_bold.nii", [image_at(), image_at(**phase)])
    assert names_in(folder, "*.nii") == [f"{stem}_part-mag_bold.nii", f"{stem}_part-phase_bold.nii"]
    assert sidecar_of(path)["TaskName"] == "rest"
    for ending in ("nii", "json"):  # as the first release named them
        shutil.copy(folder / f"{stem}_part-phase_bold.{ending}", folder / f"{stem}_part-mag_bold_part-phase.{ending}")
    write(path, [image_at(contrast=k, **fields) for k in (0, 1) for fields in ({}, phase)])
    names = [f"{stem}_echo-{k}_part-{part}_bold" for k in (1, 2) for part in ("mag", "phase")]
    assert names_in(folder) == [f"{name}.{ending}" for name in names for ending in ("json", "nii")]
    placed(folder / f"{names[-1]}.nii")


def test_compressed_raw_data_stay(nfsense, folder):
    packed = gzip.compress(SCAN.write("scan.h5").read_bytes(), 1)
    (folder / "scan.h5.gz").write_bytes(packed)
    assert "would be lost" in nfsense("calibrate", "scan.h5", "-o", "scan.h5.gz").last_error
    assert "gunzip" in nfsense("inspect", "scan.h5.gz").last_error
    assert (folder / "scan.h5.gz").read_bytes() == packed
