"""`import nfsense`: from files to images and arrays."""

import pydoc
import runpy
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import nfsense as api
import nfsense_core
from gadgets.calibration import save_calibration
from gadgets.settings import Settings
from tests.support import GOOD, OBLIQUE, calibration_of, changed, exam_of, read_images, with_readouts

ROOT = Path(__file__).resolve().parents[2]
EXAM = exam_of(**OBLIQUE, slices=2, vendor="GE")
QUICK = {"iterations": 12, "threads": 1}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exam")
    EXAM.scan().write(folder / "scan.h5")
    EXAM.prescan().write(folder / "prescan.h5")
    save_calibration(calibration_of(EXAM), folder / "exam.cal")
    return folder


def test_recon_gives_what_the_command_writes(files, nfsense, tmp_path):
    images = api.recon(str(files / "scan.h5"), prescan=files / "prescan.h5", **QUICK)
    arguments = ("--prescan", files / "prescan.h5", "--set=iterations=12", "--set=threads=1")
    assert nfsense("recon", files / "scan.h5", "-o", tmp_path / "out.h5", *arguments).status == 0
    for image, written in zip(images, read_images(tmp_path / "out.h5"), strict=True):
        assert np.array_equal(image.data, written.data)
        assert EXAM.nrmse(image) < GOOD


def test_read_gives_the_arrays_of_recons_images(files):
    given = {"maps": files / "exam.cal", "delay_us": 0.5, "virtual_coils": 4}
    images = api.recon(files / "scan.h5", output="complex", **given, **QUICK)
    for image, arrays in zip(images, api.read(files / "scan.h5", **given), strict=True):
        assert (arrays.head.idx.slice, arrays.phase_sign, arrays.data.shape[-1]) == (image.slice, -1, 4)
        assert np.array_equal(api.reconstruct(**arrays, **QUICK).image.conj(), image.data[0])


def test_read_gives_white_noise_of_the_stated_variance(files, tmp_path):
    rng, mixer = np.random.default_rng(0), np.linalg.cholesky(EXAM.noise_covariance / 2)

    def noise(message):
        white = rng.normal(size=(*message.data.shape, 2)) @ [1, 1j] / np.sqrt(message.head.sample_time_us * 1e-6)
        return changed(message, data=(mixer @ white).astype(np.complex64))

    scan = with_readouts(EXAM.scan(), noise).write(tmp_path / "noise.h5")
    (arrays,) = api.read(scan, maps=files / "exam.cal", only={"slice": 1})
    found = np.cov(arrays.data[0].T)
    assert arrays.head.idx.slice == 1
    assert abs(found / arrays.noise_variance - np.eye(len(found))).max() < 0.25


def test_a_series_past_the_memory_budget_can_be_read_in_parts(tmp_path):
    exam = exam_of(matrix=16, repetitions=12, reuse_signal=True)
    scan, maps = exam.scan().write(tmp_path / "scan.h5"), exam.write_maps(tmp_path / "maps.npz")
    with pytest.raises(api.InputError, match="Read a part"):
        api.read(scan, maps=maps, memory_gb=2.5e-3)
    (arrays,) = api.read(scan, maps=maps, memory_gb=2.5e-3, only={"repetition": 11})
    assert arrays.head.idx.repetition == 11


def test_multiband_and_the_wavelet_solver_pass_through(tmp_path):
    exam = exam_of(matrix=16, coils=8, readout_ms=4.0, slices=2, multiband=2, slice_step_mm=40.0)
    scan, maps = exam.scan().write(tmp_path / "scan.h5"), exam.write_maps(tmp_path / "maps.npz")
    images = api.recon(scan, maps=maps, regularizer="wavelet", **QUICK)
    (arrays,) = api.read(scan, maps=maps)
    together = abs(api.reconstruct(**arrays, regularizer="wavelet", **QUICK).image)
    assert np.array_equal(together, [image.data[0, 0] for image in images])


def test_read_warns_of_the_solvers_options(files, caplog):
    api.read(files / "scan.h5", maps=files / "exam.cal", tikhonov=0.1, threads=1, virtual_coils=4)
    assert [text.partition(",")[0] for text in caplog.messages] == ["tikhonov=0.1 has no effect"]


def test_settings_are_python_values(files, monkeypatch):
    monkeypatch.setattr(api, "with_late_readouts", lambda run, settings, *sources: settings)
    given = {"matrix": [np.int64(8), 6], "fov_mm": np.array([2.5, 3]), "mask": np.False_, "delay_us": None}
    found = api.recon(files / "scan.h5", **given, axis_map=("y", "-x", "z"), ssim_reference=Path("a b.nii"))
    expected = {"matrix": (8, 6), "fov_mm": (2.5, 3.0), "mask": False, "delay_us": None}
    assert found == Settings(**expected, axis_map=("y", "-x", "z"), ssim_reference="a b.nii")


@pytest.mark.parametrize("function", [api.recon, api.read])
def test_a_failed_image_raises_and_keeps_the_others(function, files, tmp_path):
    scan = with_readouts(EXAM.scan(), lambda m: m if m.head.idx.slice else changed(m, data=m.data * np.float32("nan")))
    with pytest.raises(api.InputError, match=r"1 image.*slice 0: .*not finite") as caught:
        function(scan.write(tmp_path / "scan.h5"), maps=files / "exam.cal", **QUICK)
    assert len(caught.value.images) == 1


@pytest.mark.parametrize(
    ("function", "scan", "given", "message"),
    [
        (api.recon, "absent.h5", {}, r"absent\.h5"),
        (api.recon, "scan.h5", {"prescan": "prescan.h5"}, "not both"),
        (api.recon, "scan.h5", {"maps": np.ones(3)}, "maps is a ndarray"),
        (api.recon, "scan.h5", {"itterations": 3}, "Did you mean iterations"),
        (api.recon, "scan.h5", {"iterations": 2.5}, "iterations cannot be"),
        (api.read, "prescan.h5", {"maps": None}, "is a prescan"),
        (api.read, "scan.h5", {"only": {"echo": 1}}, "only is"),
        (api.read, "scan.h5", {"only": {"slice": 7}}, "no image with"),
    ],
)
def test_bad_input_is_an_input_error(function, scan, given, message, files):
    with pytest.raises(api.InputError, match=message):
        function(files / scan, **{"maps": files / "exam.cal"} | given)


def test_load_maps_gives_the_field_where_the_grid_says(files):
    maps = api.load_maps(files / "exam.cal")
    inside = EXAM.inside(maps.grid)
    true = EXAM.true_maps(maps.grid).b0_hz[inside]
    assert np.std(maps.b0_hz[inside] - true) < 0.2 * np.std(true)
    assert isinstance(api.load_maps(ROOT / "tests/calibration/format1.cal", stack=0), api.Maps)
    with pytest.raises(api.InputError, match="from 0 to 0"):
        api.load_maps(files / "exam.cal", stack=1)
    with pytest.raises(api.InputError, match="not a file from"):
        api.load_maps(files / "prescan.h5")


def test_the_names_are_those_of_the_core_and_three_more():
    assert set(api.__all__) == {*nfsense_core.__all__, "recon", "read", "load_maps"}
    assert api.__version__ == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]


@pytest.mark.parametrize("name", api.__all__)
def test_help_is_readable_and_the_manual_has_each_argument(name):
    text = pydoc.render_doc(getattr(api, name), renderer=pydoc.plaintext)
    assert "_SupportsArray" not in text
    code = getattr(getattr(api, name), "__code__", None)
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount] if code else ()
    signature = (ROOT / "docs/api.md").read_text(encoding="utf-8").partition(f"\n    {name}(")[2].partition("\n\n")[0]
    assert [argument for argument in arguments if argument not in signature] == []


@pytest.mark.filterwarnings("error")
def test_the_example_runs(files, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["notebook.py", str(files / "scan.h5"), str(files / "prescan.h5")])
    names = runpy.run_path(str(ROOT / "examples/notebook.py"))
    assert EXAM.nrmse(names["image"]) < GOOD
    assert names["full"].residual < names["linear"].residual
    assert names["difference"] < 0.1


def test_the_wheel_and_the_docker_context_hold_every_package():
    packages = {path.parent.name for path in ROOT.glob("*/__init__.py")} - {"tests"}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert set(project["tool"]["scikit-build"]["wheel"]["packages"]) == packages
    assert {f"!{name}" for name in packages} <= set((ROOT / ".dockerignore").read_text().split())
