import h5py
import matplotlib.image
import numpy as np
import pytest

from gadgets.calibration import load_calibration
from tests.support import (
    GOOD,
    OBLIQUE,
    changed,
    difference,
    exam_of,
    read_images,
    stream_bytes,
    with_header,
    with_readouts,
)

EXAM = exam_of(**OBLIQUE, slices=2, matrix=(32, 28))
RECON = ("recon", "scan.h5", "--prescan", "prescan.h5", "-o", "out.h5")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    EXAM.prescan().write("prescan.h5")
    EXAM.scan().write("scan.h5")
    return tmp_path


def test_recon_writes_images_that_ismrmrd_reads(nfsense):
    for _ in range(2):  # the second run replaces the file, and does not append to it
        assert nfsense(*RECON).status == 0
    images = read_images("out.h5")
    assert [(image.data.shape, image.data.dtype) for image in images] == [((1, 1, 28, 32), np.float32)] * 2
    assert max(map(EXAM.nrmse, images)) < GOOD


def test_stored_maps_and_stream_files_give_the_same_images(nfsense, folder):
    nfsense(*RECON)
    (folder / "scan.mrd").write_bytes(stream_bytes(EXAM.scan()))
    (folder / "prescan.mrd").write_bytes(stream_bytes(EXAM.prescan()))
    assert nfsense("calibrate", "prescan.mrd", "-o", "maps").status == 0
    assert nfsense("recon", "scan.mrd", "--maps", "maps", "-o", "again.h5").status == 0
    assert difference(read_images("again.h5"), read_images("out.h5")) < 1e-6


def test_set_overrides_the_config(nfsense, folder):
    properties = '<property name="iterations" value="3"/><property><name>output</name><value>complex</value></property>'
    (folder / "mine.xml").write_text(f"<configuration>{properties}</configuration>", "utf-16")
    assert nfsense(*RECON, "--config", "mine.xml", "--set", "iterations=2").status == 0
    image = read_images("out.h5")[0]
    assert (image.meta["nfsense_iterations"], image.data.dtype) == ("2", np.complex64)


def test_a_failed_image_leaves_the_others_and_a_status_of_1(nfsense):
    with_readouts(EXAM.scan(), lambda a: a if a.head.idx.slice else changed(a, data=a.data * np.nan)).write("scan.h5")
    result = nfsense(*RECON)
    assert result.status == 1
    assert "slice 0: The samples hold values that are not finite" in result.last_error
    assert [image.slice for image in read_images("out.h5")] == [1]


def test_a_file_whose_limits_leave_out_its_averages_is_read_again(nfsense):
    exam = exam_of(fields="plain", slices=2)
    exam.prescan().write("prescan.h5")
    exam.scan().write("scan.h5")
    nfsense(*RECON[:5], "once.h5", "--set", "iterations=8")
    with_readouts(exam.scan(), lambda a: [a, changed(a, data=3 * a.data, idx={"average": 1})]).write("scan.h5")
    result = nfsense(*RECON, "--set", "iterations=8")
    assert (result.status, "Starting over" in result.err) == (0, True)
    for twice, once in zip(read_images("out.h5"), read_images("once.h5"), strict=True):
        np.testing.assert_allclose(twice.data, 2 * once.data, atol=0.01 * once.data.max())
    assert "Readouts     2 an image" in nfsense("inspect", "scan.h5").out


def test_a_named_group_does_not_bind_a_file_that_has_only_one(nfsense):
    with h5py.File("scan.h5", "r+") as file:
        file.move("dataset", "dataset_2")
        file["dataset_1/xml"] = ["an adjustment"]
    assert "hdf5_group" in nfsense(*RECON).last_error
    assert nfsense(*RECON, "--set", "hdf5_group=dataset_2").status == 0


def test_another_exams_prescan_gets_a_warning_that_names_nobody(nfsense):
    exam_of(**OBLIQUE, slices=2, matrix=(32, 28), study="Doe").prescan().write("prescan.h5")
    result = nfsense(*RECON)
    assert result.status == 0
    assert "another exam" in result.err
    assert "Doe" not in result.err


def cut(folder, name, content):
    (folder / name).write_bytes(content[: len(content) * 3 // 4])


def foreign_hdf5(folder):
    with h5py.File(folder / "scan.h5", "w") as file:
        file["something"] = [1]


def saved_maps(**changes):
    arrays = {"sensitivities": np.ones((6, 2, 28, 32)), "b0_hz": np.zeros((2, 28, 32))} | changes
    return lambda _: np.savez("maps.npz", **{name: array for name, array in arrays.items() if array is not None})


WITH_MAPS = ("recon", "scan.h5", "--maps", "maps.npz", "-o", "out.h5")
BAD = {
    "missing scan": (lambda f: (f / "scan.h5").unlink(), RECON, "scan.h5: No such file"),
    "missing prescan": (lambda f: (f / "prescan.h5").unlink(), RECON, "prescan.h5: No such file"),
    "empty": (lambda f: (f / "scan.h5").write_bytes(b""), RECON, "is empty"),
    "foreign": (lambda f: (f / "scan.h5").write_text("hello"), RECON, "neither ISMRMRD"),
    "foreign HDF5": (foreign_hdf5, RECON, "no ISMRMRD header"),
    "cut HDF5": (lambda f: cut(f, "scan.h5", (f / "scan.h5").read_bytes()), RECON, "truncated"),
    "cut stream": (lambda f: cut(f, "scan.h5", stream_bytes(EXAM.scan())), RECON, "cut short"),
    "cut prescan": (lambda f: cut(f, "prescan.h5", stream_bytes(EXAM.prescan())), RECON, "cut short"),
    "header": (lambda _: with_header(EXAM.scan(), "<y>28", "<y>many").write("scan.h5"), RECON, "not a number"),
    "no terms": (
        lambda _: with_header(EXAM.scan(), "field_terms", "ecg").write("scan.h5"),
        RECON,
        "No trajectory found",
    ),
    "prescan as scan": (None, ("recon", "prescan.h5", *RECON[2:]), "taken for a prescan"),
    "scan as prescan": (None, (*RECON[:3], "scan.h5", *RECON[4:]), "Cartesian"),
    "no maps": (None, ("recon", "scan.h5", "-o", "out.h5"), "--prescan or --maps"),
    "raw data as maps": (None, ("recon", "scan.h5", "--maps", "prescan.h5", "-o", "out.h5"), "--prescan"),
    "maps turned": (saved_maps(sensitivities=np.ones((6, 2, 32, 28)), b0_hz=np.ones((2, 32, 28))), WITH_MAPS, "grid"),
    "maps of other coils": (saved_maps(sensitivities=np.ones((5, 2, 28, 32))), WITH_MAPS, "its maps have 5"),
    "maps without B0": (saved_maps(b0_hz=None), WITH_MAPS, "no b0_hz"),
    "maps not finite": (saved_maps(b0_hz=np.full((2, 28, 32), np.nan)), WITH_MAPS, "not finite"),
    "maps of objects": (saved_maps(b0_hz=np.array([{}])), WITH_MAPS, "plain numbers"),
    "maps with no voxel": (saved_maps(mask=np.zeros((2, 28, 32))), WITH_MAPS, "is empty"),
    "no such folder": (None, (*RECON[:5], "nowhere/out.h5"), "Cannot write nowhere/out.h5"),
    "output is a folder": (None, (*RECON[:5], "."), "is a folder"),
    "output is the input": (None, (*RECON[:5], "scan.h5"), "also an input"),
    "no such config": (None, (*RECON, "--config", "other.xml"), "nfsense.xml"),
    "calibrate a scan": (None, ("calibrate", "scan.h5", "-o", "out.h5"), "Cartesian"),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_input_gets_one_message_and_changes_no_file(nfsense, folder, case):
    spoil, arguments, message = BAD[case]
    if spoil:
        spoil(folder)
    (folder / "out.h5").write_text("an earlier result")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = nfsense(*arguments)
    assert result.status == 1
    assert message in result.last_error
    assert result.err.count("Error") == 1
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--set", "itterations=3"), "Did you mean iterations?"),
        (("--set", "iterations=2.5"), "a whole number from 1"),
        (("--set", "phase_sign=2"), "+1, -1 or auto"),
        (("--set", "iterations"), "KEY=VALUE"),
        (("--maps", "maps.npz"), "not both"),
    ],
)
def test_bad_usage_has_a_status_of_2(nfsense, arguments, message):
    result = nfsense(*RECON, *arguments)
    assert result.status == 2
    assert message in result.last_error


def test_inspect_tells_each_kind_of_file(nfsense):
    nfsense(*RECON)
    nfsense("calibrate", "prescan.h5", "-o", "maps")
    EXAM.write_maps("maps.npz")
    for name, facts in {
        "scan.h5": ["field_terms in waveform", "32 x 28 x 1 voxels", "needs --prescan, --maps"],
        "prescan.h5": ["Calibration lines", "A prescan"],
        "maps": ["nfsense calibration", "B0"],
        "maps.npz": ["2 x 28 x 32"],
        "out.h5": ["2 image(s)"],
    }.items():
        result = nfsense("inspect", name)
        assert result.status == 0
        assert [fact for fact in facts if fact not in result.out] == []


def test_inspect_says_why_skopes_example_gives_no_image(nfsense, shared):
    out = nfsense("inspect", shared / "data/ismrmrd-skope-header/test.h5").out
    assert [fact for fact in ("No trajectory", "--seq", "No image can be made") if fact not in out] == []


def test_the_measured_siemens_prescan_gives_its_known_field(nfsense, shared):
    assert nfsense("calibrate", shared / "data/ismrmrd-siemens-gre/fieldMap_30_2.h5", "-o", "maps").status == 0
    (maps,) = load_calibration("maps").stacks
    assert 2410 < maps.mask.sum() < 3600
    assert np.median(maps.b0_hz[maps.trusted]) == pytest.approx(-3.5, abs=1.5)


def test_the_demo_leaves_a_real_exam_in_its_folder_alone(nfsense, folder):
    exam_of(study="real").scan().write("scan.h5")
    before = (folder / "scan.h5").read_bytes()
    result = nfsense("demo", "-o", ".")
    assert (result.status, (folder / "scan.h5").read_bytes()) == (1, before)
    assert "scan.h5 is not from an earlier demo" in result.last_error


def test_the_demo_shows_what_each_part_of_the_model_gains(nfsense, folder):
    result = nfsense("demo", "-o", "new/demo")
    no_b0, first_order, full = (float(line.split("NRMSE")[1].split()[0]) for line in result.out.splitlines()[:3])
    assert full < 0.04 < 0.06 < min(no_b0, first_order)
    assert matplotlib.image.imread(folder / "new/demo/demo.png").std() > 0.1


def test_the_demo_without_a_camera_can_run_twice(nfsense, folder, monkeypatch):
    monkeypatch.setattr("gadgets.cli.demo.DEMO", exam_of(matrix=16, coils=4, readout_ms=2.0).protocol)
    monkeypatch.setattr("gadgets.cli.demo.draw_panels", lambda panels, path: None)
    assert [nfsense("demo", "--nominal", "--set", "iterations=2").status for _ in range(2)] == [0, 0]
