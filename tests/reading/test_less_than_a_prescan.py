"""Maps from the scan's own centre, and a B0 map from NIfTI."""

import gzip
import json

import nibabel
import numpy as np
import pytest

from gadgets.calibration.volumes import load_b0_map
from gadgets.mrd.messages import Flag
from nfsense_core import InputError
from tests.reading.scans import LINES, N, stream, subject
from tests.reading.test_no_traj import cartesian
from tests.support import GOOD, OBLIQUE, changed, exam_of, read_images, results_of

SHORT = {"shots": 12, "readout_ms": 1.0}  # so that off-resonance hardly acts


@pytest.mark.parametrize(
    "protocol",
    [{}, {"vendor": "GE", "fields": "plain", "slices": 2}, {"coils": 1}, {"coils": 32, "noise_scans": "neither"}],
    ids=str,
)
def test_a_scan_calibrates_itself(protocol):
    exam = exam_of(**OBLIQUE, **SHORT, **protocol)
    images = results_of(exam.scan(), None, self_calibrate=True)
    assert len(images) == len(exam.grids)
    assert max(map(exam.nrmse, images)) < GOOD


def test_a_volume_calibrates_itself():
    exam = exam_of(trajectory="stack", slices=6, matrix=24, shots=6, readout_ms=1.5, fields="plain")
    (image,) = results_of(exam.scan(), None, self_calibrate=True)
    assert exam.nrmse(image) < 2 * GOOD


@pytest.mark.parametrize("trajectory", ["spiral", "epi"])
def test_an_undersampled_centre_is_refused(trajectory):
    with pytest.raises(InputError, match=r"undersampled.*--prescan"):
        results_of(exam_of(acceleration=2, trajectory=trajectory).scan(), None, self_calibrate=True)


def test_reference_lines_give_an_undersampled_scan_its_centre():
    exam = subject(coils=8)
    lines = cartesian(exam)
    references = [changed(line, flags=Flag.CALIBRATION.value) for line in lines[3:-3]]
    scan = stream(exam, references + lines[::2], limits=LINES, encoded=(2 * N, 432))
    (image,) = results_of(scan, None, self_calibrate=True, iterations=20)
    assert exam.nrmse(image) < 1.5 * GOOD


def test_it_is_no_fallback_and_the_refusal_names_it():
    with pytest.raises(InputError, match="self_calibrate=true"):
        results_of(exam_of(**SHORT).scan(), None)


EXAM = exam_of(**OBLIQUE)


def b0_volume(half_mm=(130, 130, 60), unit_mm=1.0):
    """On a sagittal grid in RAS, which shares no axis order or direction with the scan."""
    axes, step = np.array([[0, -1, 0], [0, 0, 1], [1, 0, 0]]), 4.0
    shape = (2 * abs(axes) @ half_mm / step).astype(int) + 1
    origin = -step * (shape // 2) @ axes
    ras = origin + step * np.moveaxis(np.indices(shape), 0, -1) @ axes
    values = EXAM.subject.b0_hz((ras * [-1e-3, -1e-3, 1e-3]).reshape(-1, 3)).reshape(shape).astype(np.float32)
    affine = np.eye(4)
    affine[:3] = np.column_stack([step * axes.T, origin]) / unit_mm
    return values, affine


@pytest.fixture
def recon(nfsense, tmp_path):
    """With maps whose own B0 is zero."""
    maps = EXAM.true_maps()
    np.savez(tmp_path / "maps.npz", sensitivities=maps.sensitivities, b0_hz=0 * maps.b0_hz, mask=maps.mask)
    words = ("recon", EXAM.scan().write(tmp_path / "scan.h5"), "--maps", tmp_path / "maps.npz", "-o", tmp_path / "o.h5")
    return lambda b0: nfsense(*words, "--b0", b0, "--set", "output_maps=true", "--set", "iterations=12")


@pytest.mark.parametrize("form", ["plain", "masked", "metres", "rad/s"])
def test_a_b0_map_is_placed_by_its_affine(form, recon, tmp_path):
    values, affine = b0_volume(unit_mm=1e3 if form == "metres" else 1)
    if form == "masked":
        values[:3] = np.nan
    if form == "rad/s":
        values *= 2 * np.pi
        (tmp_path / "b0.json").write_text(json.dumps({"Units": "rad/s"}))
    volume = nibabel.Nifti1Image(values, affine)
    volume.header.set_xyzt_units("meter" if form == "metres" else "mm")
    nibabel.save(volume, tmp_path / "b0.nii.gz")
    assert recon(tmp_path / "b0.nii.gz").status == 0
    maps = EXAM.true_maps()
    assert abs(read_images(tmp_path / "o.h5", 3)[0].data[0] - maps.b0_hz)[maps.mask].max() < 2
    assert EXAM.nrmse(read_images(tmp_path / "o.h5")[0]) < GOOD


def test_one_echo_is_warned_of_once_in_each_run_unless_a_b0_map_is_given(nfsense, tmp_path):
    exam = exam_of(**OBLIQUE, echo_times_ms=(2.5,))
    scan, prescan = exam.scan().write(tmp_path / "scan.h5"), exam.prescan().write(tmp_path / "gre.h5")
    nibabel.save(nibabel.Nifti1Image(*b0_volume()), tmp_path / "b0.nii")
    recon = ("recon", scan, "-o", tmp_path / "o.h5", "--set", "iterations=12")
    for words, count in (
        (("calibrate", prescan, "-o", tmp_path / "gre.cal"), 1),
        ((*recon, "--maps", tmp_path / "gre.cal"), 1),
        ((*recon, "--prescan", prescan), 1),
        ((*recon, "--prescan", prescan, "--b0", tmp_path / "b0.nii"), 0),
    ):
        assert nfsense(*words).err.count("has one echo") == count
    assert exam.nrmse(read_images(tmp_path / "o.h5")[0]) < GOOD


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("small", "covers only"),
        ("cut", "Cannot read"),
        ("text", "not NIfTI"),
        ("series", "one real"),
        ("huge", "memory_gb"),
        ("unplaced", "no affine"),
    ],
)
def test_a_b0_map_that_cannot_serve_is_refused(fault, words, recon, tmp_path):
    values, affine = b0_volume((40, 40, 40) if fault == "small" else (130, 130, 60))
    values = np.stack([values] * 2, -1) if fault == "series" else values
    volume = nibabel.Nifti1Image(values, None if fault == "unplaced" else affine)
    raw = bytearray(volume.to_bytes())
    if fault == "huge":
        raw[42:48] = np.full(3, 30000, "<i2").tobytes()
    packed = gzip.compress(b"hello" * 200 if fault == "text" else raw)
    (tmp_path / "b0.nii.gz").write_bytes(packed[: len(packed) // 2] if fault == "cut" else packed)
    refused = recon(tmp_path / "b0.nii.gz")
    assert (refused.status, words in refused.last_error) == (1, True), refused.err


def test_a_b0_maps_unit_is_never_passed_over(tmp_path):
    path = tmp_path / "b0.nii.gz"
    nibabel.save(nibabel.Nifti1Image(np.full((2, 2, 2), 2 * np.pi, np.float32), np.eye(4)), path)
    (tmp_path / "b0.JSON").write_text('{"units": "rad/s"}', "utf-16")
    assert load_b0_map(path, 2**20).voxels == pytest.approx(1)
    (tmp_path / "b0.JSON").write_text('{"Units": "rad/s",}')
    with pytest.raises(InputError, match="unit is unknown"):
        load_b0_map(path, 2**20)
