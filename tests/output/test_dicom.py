"""DICOM files, as pydicom, dciodvfy and dcm2niix read them."""

import errno
import json
import re
import shutil
import subprocess
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from xml.sax.saxutils import escape

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom.pixels import apply_modality_lut, apply_voi_lut

from gadgets.mrd.images import warning_attributes
from gadgets.output.dicom import dicom_files
from gadgets.settings import Settings
from nfsense_core import InputError
from tests.output.cases import SHAPE, TILTED, failure_of, header_of, image_at, names_in, positions_mm, write
from tests.support import OBLIQUE, exam_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # pydicom's word for an invalid value

LEFT = TILTED * [[1], [1], [-1]]
SAGITTAL = np.array([[0.0, 1, 0], [0, 0, -1], [1, 0, 0]])
STACKS = {
    "one slice": lambda: [image_at()],
    "shuffled, with gaps": lambda: [image_at(4.5 * k, slice=n) for n, k in enumerate([2, 0, 3, 1])],
    "left-handed": lambda: [image_at(3.0 * k, axes=LEFT, slice=k) for k in range(3)],
    "sagittal": lambda: [image_at(3.0 * k, axes=SAGITTAL, slice=k) for k in range(3)],
    "volume": lambda: [image_at(shape=(4, 6, 5))],
    "left-handed volumes": lambda: [image_at(shape=(5, 6, 5), axes=LEFT, repetition=t) for t in range(2)],
    "time series": lambda: [image_at(3.0 * k, slice=k, repetition=t) for t in (2, 0, 1) for k in range(2)],
}


def program(name):
    return shutil.which(name) or pytest.skip(f"needs {name}, from Debian's dicom3tools and dcm2niix")


def written(folder, results, header=None):
    with dicom_files(folder, header or header_of(), Settings()) as add:
        for result in results:
            add(result)
    return series_in(folder)


def series_in(folder):
    series = defaultdict(list)
    for plane in map(pydicom.dcmread, sorted(folder.glob("*.dcm"))):
        series[plane.SeriesInstanceUID].append(plane)
    return list(series.values())


def values(plane):
    return apply_modality_lut(plane.pixel_array, plane)


def gain(plane):
    return float(plane.get("DerivationDescription", "Values are 1").split()[2])


def with_subject(**elements):
    inner = "".join(f"<{name}>{escape(text)}</{name}>" for name, text in elements.items())
    header = header_of()
    raw = re.sub(
        rb"<(subject|study)Information>.*?</\1Information>",
        lambda found: b"<%bInformation>%b</%bInformation>" % (found[1], inner.encode(), found[1]),
        header.raw,
        flags=re.DOTALL,
    )
    return replace(header, raw=raw, identifiers=elements)


def errors_of(path):
    told = subprocess.run([program("dciodvfy"), path], capture_output=True, text=True, errors="replace", check=False)
    assert "MRImage" in told.stderr
    return [line for line in told.stderr.splitlines() if line.startswith("Error")]


def assert_converts_to(folder, pattern, ours, gain=1.0):
    """Each voxel of dcm2niix's file has the value that ours has in that place, whichever way it turns the axes."""
    subprocess.run([program("dcm2niix"), "-w", "1", "-f", "%s", "-o", folder, folder], capture_output=True, check=True)
    (path,) = folder.glob(pattern)
    theirs, ours = nibabel.load(path), nibabel.load(ours)
    indices = nibabel.affines.apply_affine(np.linalg.inv(ours.affine), positions_mm(theirs) * [-1, -1, 1])
    assert abs(indices - indices.round()).max() < 1e-3
    assert (np.prod(theirs.shape), indices.round().min()) == (np.prod(ours.shape), 0)
    expected = ours.get_fdata()[tuple(np.moveaxis(indices.round().astype(int), -1, 0))]
    assert abs(theirs.get_fdata() / gain - expected).max() < 2e-4 * abs(expected).max()
    assert theirs.header.get_zooms()[3:] == pytest.approx(ours.header.get_zooms()[3:])


@pytest.mark.parametrize("case", STACKS)
def test_each_pixel_lies_where_the_standard_says(case, tmp_path):
    images = STACKS[case]()
    (planes,) = written(tmp_path, images)
    assert len({plane.SOPInstanceUID for plane in planes}) == sum(image.data.shape[1] for image in images)
    for plane in planes:
        rows, columns = np.indices((plane.Rows, plane.Columns))[..., None]
        along_row, along_column = np.reshape(plane.ImageOrientationPatient, (2, 3))
        points = plane.ImagePositionPatient + columns * plane.PixelSpacing[1] * along_row
        points += rows * plane.PixelSpacing[0] * along_column
        expected = points @ [1, 7, -3] + 1000 * (plane.get("TemporalPositionIdentifier", 1) - 1)
        assert abs(values(plane) / gain(plane) - expected).max() < 0.1
        assert plane.SliceThickness == pytest.approx(3)


@pytest.mark.parametrize("vendor", ["Siemens", "GE MEDICAL SYSTEMS", "Philips"])
@pytest.mark.parametrize("case", STACKS)
def test_dcm2niix_agrees_with_our_nifti(case, vendor, tmp_path):
    header = header_of(vendor=vendor, shots=2)
    written(tmp_path / "dicom", STACKS[case](), header)
    assert_converts_to(tmp_path / "dicom", "*.nii", write(tmp_path / "ours.nii", STACKS[case](), header))


def test_dcm2niix_finds_the_slice_timing_of_siemens_stamps(tmp_path):
    stamps = {(t, k): 14_400_000 + 400 * t + (0, 200, 100)[k] for t, k in np.ndindex(2, 3)}
    images = [image_at(3.0 * k, slice=k, repetition=t, acquisition_time_stamp=n) for (t, k), n in stamps.items()]
    (planes,) = written(tmp_path / "dicom", images)
    assert planes[1].AcquisitionTime == "100000.500000"
    assert_converts_to(tmp_path / "dicom", "1.nii", write(tmp_path / "ours.nii", images))
    told = json.loads((tmp_path / "dicom/1.json").read_text())
    assert (told["SliceTiming"], told.get("MultibandAccelerationFactor")) == ([0, 0.5, 0.25], None)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_values_and_windows_hold_at_any_scale(scale, tmp_path):
    data = (scale * np.linspace(0, 1, 30).reshape(SHAPE)).astype(np.float32)
    ((bright, faint),) = written(tmp_path, [image_at(data=data), image_at(3.0, data=data / 100, slice=1)])
    assert abs(values(bright) / gain(bright) - data[0]).max() < 2e-4 * scale
    shown = [apply_voi_lut(values(plane), plane) for plane in (bright, faint)]
    assert (shown[0][2, 4] - shown[0].min()) / np.ptp(shown[0]) == pytest.approx(14 / 29, abs=0.01)
    assert np.ptp(shown[1]) == pytest.approx(np.ptp(shown[0]) / 100, rel=0.02)


def test_tiny_magnitudes_become_whole_numbers_and_the_noise_goes_along(tmp_path):
    data = np.linspace(0, 2e-7, 30, dtype=np.float32).reshape(SHAPE)
    contents = {"main": data, "noise": data / 50, "gfactor": data * 1e7}
    images = [
        image_at(data=data, meta={"nfsense_content": content}, image_series_index=index)
        for index, (content, data) in enumerate(contents.items())
    ]
    (main,), (noise,), (gfactor,) = written(tmp_path, images)
    assert (main.RescaleSlope, main.pixel_array.max(), main.WindowWidth) == (1, 20000, pytest.approx(20000, rel=0.01))
    assert (values(noise).max(), values(gfactor).max()) == pytest.approx((400, 2))
    assert ("VOILUTFunction" in main, gfactor.VOILUTFunction) == (False, "LINEAR_EXACT")
    assert errors_of(tmp_path / "001-000001.dcm") == []


def test_complex_integer_and_unknown_series(tmp_path):
    rng = np.random.default_rng(0)
    coils = (rng.normal(size=(2, *SHAPE, 2)) @ [1, 1j]).astype(np.complex64)
    whole = rng.integers(0, 4096, SHAPE).astype(np.uint16)
    rescale = {"RescaleSlope": "1", "RescaleIntercept": "-2048"}
    contents = {"main": (whole, {}), "b0": (whole, rescale), "sensitivities": (coils, {}), "T1\\ρ": (coils[0].real, {})}
    images = [
        image_at(data=data, meta={"nfsense_content": content} | meta, image_series_index=index)
        for index, (content, (data, meta)) in enumerate(contents.items())
    ]
    main, b0, size, phase, other = series = written(tmp_path, images)
    names = ["", "_b0", "_sensitivities", "_sensitivities_phase", "_t1_"]
    assert [planes[0].SeriesDescription for planes in series] == [f"spiral nfsense{name}" for name in names]
    assert [planes[0].SeriesNumber for planes in series] == [1, 2, 3, 4, 5]
    assert np.array_equal(main[0].pixel_array, whole[0])
    assert (np.array_equal(values(b0[0]), whole[0] - 2048.0), b0[0].RescaleType) == (True, "Hz")
    for channel in (0, 1):
        assert np.allclose(values(size[channel]) * np.exp(1j * values(phase[channel])), coils[channel, 0], atol=1e-3)
    assert np.allclose(values(other[0]), coils[0, 0].real, atol=1e-3)


def test_warnings_and_missing_images_are_in_the_comments(tmp_path):
    warned = image_at(meta=warning_attributes(["Off by 2 µs.", "Another."]))
    results = [warned, failure_of(image_at(3.0, slice=1)), image_at(6.0, slice=2)]
    ((first, missing, last),) = written(tmp_path, results)
    assert (first.ImageComments, last.ImageComments) == ("WARNING: Off by 2 µs. WARNING: Another.", "")
    assert ("is missing" in missing.ImageComments, missing.pixel_array.any()) == (True, False)


def test_the_patient_and_the_study_are_the_headers(tmp_path, caplog):
    name = "Yamada^Tarō=山田^太郎"
    given = {"patientName": name, "patientID": "Иванов-7", "patientBirthdate": "1970-02-03", "patientGender": "F"}
    header = with_subject(**given, studyTime="11:08:31.5+01:00", studyInstanceUID="1.2.30", patientWeight_kg="70.5")
    ((plane,),) = written(tmp_path, [image_at()], header)
    found = [plane[keyword].value for keyword in ("PatientName", "PatientID", "PatientBirthDate", "PatientSex")]
    assert found == [name, "Иванов-7", "19700203", "F"]
    assert (plane.StudyTime, plane.StudyInstanceUID, plane.PatientWeight) == ("110831", "1.2.30", 70.5)
    assert (names_in(tmp_path), caplog.text) == (["001-000001.dcm"], "")


ODD_TEXTS = [
    "../a\\b\tc\x85d\x9b",
    "語" * 70,
    "a^b^c^d^e^f^g=h=i=j",
    "1.02.3",
    "2021-13-45",
    "٢٠٢١٠١٠١",
    "nan",
    "😀" * 17,
]


def with_odd(text):
    names = ["patientName", "patientID", "patientBirthdate", "patientGender", "patientWeight_kg", "studyID"]
    return with_subject(**dict.fromkeys([*names, "studyTime", "studyInstanceUID", "accessionNumber"], text))


@pytest.mark.parametrize("text", ODD_TEXTS, ids=range(len(ODD_TEXTS)))
def test_any_text_stays_one_value_within_its_limit(text, tmp_path, caplog):
    ((plane,),), ((again,),) = (written(tmp_path / name, [image_at()], with_odd(text)) for name in "ab")
    for keyword, size in {"PatientName": 64, "PatientID": 64, "StudyID": 16}.items():
        value = str(plane[keyword].value)
        assert (plane[keyword].VM, value[:3], value.isprintable()) == (1, text[:3], True)
        assert len(value.encode()) <= size
    assert (plane.PatientBirthDate, plane.PatientSex, plane.StudyInstanceUID.is_valid) == ("", "", True)
    assert plane.StudyInstanceUID == again.StudyInstanceUID
    assert ("patientBirthdate" in caplog.text, text in caplog.text) == (True, False)


@pytest.mark.parametrize("text", ["", *ODD_TEXTS], ids=range(1 + len(ODD_TEXTS)))
def test_dciodvfy_accepts_any_header(text, tmp_path):
    written(tmp_path, [image_at(meta=warning_attributes([text]))], with_odd(text))
    assert errors_of(tmp_path / "001-000001.dcm") == []


def test_a_whole_exam_is_valid_and_converts(recon, folder):
    exam = exam_of(**OBLIQUE, slices=2, repetitions=2, left_handed=True, scale=1e-6, coils=4)
    assert recon(exam, "-o", "out.nii", "--dicom", "new/dicom", output_phase=True, output_maps=True).status == 0
    dicom = folder / "new/dicom"
    assert [len(planes) for planes in series_in(dicom)] == [4, 4, 2, 2, 8, 8, 2]
    assert [error for path in dicom.glob("*-000002.dcm") for error in errors_of(path)] == []
    for pattern, name in {"1.nii": "", "2_ph.nii": "_part-phase", "3.nii": "_map-b0", "4.nii": "_map-mask"}.items():
        assert_converts_to(dicom, pattern, folder / f"out{name}.nii", 1 if name else gain(series_in(dicom)[0][0]))


@pytest.mark.parametrize(
    ("name", "content"),
    [("IM0001", bytes(128) + b"DICM"), ("a/b/DOE.IMA", b""), ("old", b"\x08\0\x05\0CS"), ("001-000001.dcm", b"x")],
    ids=["no ending", "deeper", "no preamble", "an earlier run"],
)
def test_a_folder_with_dicom_files_is_refused_before_the_work(name, content, recon, folder):
    (path := folder / "dicom" / name).parent.mkdir(parents=True)
    path.write_bytes(content)
    result = recon(exam_of(), "-o", "out.h5", "--dicom", "dicom")
    assert (result.status, result.err.count("\n"), "already holds DICOM" in result.last_error) == (1, 1, True)
    assert (path.read_bytes(), len(names_in(folder / "dicom")), names_in(folder, "out*")) == (content, 1, [])


def test_other_files_stay_and_a_file_is_no_folder(tmp_path):
    (tmp_path / "notes.txt").write_text("kept")
    with pytest.raises(InputError, match="takes a folder"):
        written(tmp_path / "notes.txt", [image_at()])
    written(tmp_path, [image_at()])
    assert (names_in(tmp_path), (tmp_path / "notes.txt").read_text()) == (["001-000001.dcm", "notes.txt"], "kept")


def test_files_that_arrive_during_the_work_stay(tmp_path):
    def results():
        yield image_at()
        (tmp_path / "001-000001.dcm").write_text("theirs")

    with pytest.raises(InputError, match="already holds"):
        written(tmp_path, results())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]


@pytest.mark.parametrize("step", ["write_bytes", "replace"])
def test_a_disk_that_fills_leaves_nothing(step, tmp_path, monkeypatch):
    real = getattr(Path, step)

    def filling(path, argument):
        if path.name == "001-000003.dcm":
            raise OSError(errno.ENOSPC, "full")
        return real(path, argument)

    monkeypatch.setattr(Path, step, filling)
    with pytest.raises(InputError, match=r"Cannot write .*dicom: No space left"):
        written(tmp_path / "new/dicom", STACKS["volume"]())
    assert names_in(tmp_path) == []
