"""Whole exams, read back with nibabel and held against the subject where the affine says."""

import nibabel
import numpy as np
import pytest

from nfsense_core.grid import Grid
from tests.output.cases import names_in, positions_mm, sidecar_of
from tests.support import GOOD, OBLIQUE, changed, exam_of, read_images, with_header, with_readouts

SLICES = {**OBLIQUE, "matrix": (32, 29), "slices": 3, "thickness_mm": 9.0, "interleaved": True}


def errors(exam, volume, shift=(0, 0, 0)):
    """The NRMSE of each slice, or of a 3D scan's volume, by nothing but the file. `shift` is in voxels."""
    steps = volume.affine[:3, 2::-1].T * [-1, -1, 1] * 1e-3
    spacing = np.linalg.norm(steps, axis=1)
    centres = positions_mm(volume)[volume.shape[0] // 2, volume.shape[1] // 2] * 1e-3 + shift @ steps
    voxels = np.asarray(volume.dataobj).T
    parts = [(voxels, centres[len(voxels) // 2])] if exam.protocol.is_3d else zip(voxels[:, None], centres, strict=True)
    return [exam.array_nrmse(part, Grid(part.shape, spacing, at, steps / spacing[:, None])) for part, at in parts]


@pytest.mark.parametrize(
    "protocol",
    [
        SLICES,
        SLICES | {"left_handed": True, "patient_position": "FFDL", "vendor": "GE"},
        {**OBLIQUE, "trajectory": "stack", "slices": 4, "thickness_mm": 6.0, "matrix": 24, "left_handed": True},
    ],
    ids=["right-handed", "left-handed", "volume"],
)
def test_the_anatomy_is_where_the_affine_says(recon, protocol):
    exam = exam_of(**protocol)
    assert recon(exam, "-o", "out.nii.gz").status == 0
    volume = nibabel.load("out.nii.gz")
    assert volume.shape[2] == protocol["slices"]
    assert (np.linalg.det(volume.affine) < 0) == exam.protocol.left_handed
    np.testing.assert_allclose(volume.get_qform(), volume.get_sform(), atol=1e-3)
    found = max(errors(exam, volume))
    assert found < (1.5 * GOOD if exam.protocol.is_3d else GOOD)
    for shift in np.eye(3):
        assert max(errors(exam, volume, shift)) > 1.5 * found


def test_a_series_with_phase_and_maps_holds_what_the_ismrmrd_file_does(recon, folder):
    exam = exam_of(**OBLIQUE, slices=2, repetitions=2, signal_change=(1.0, 1.1), reuse_signal=True)
    for name in ("out.h5", "out.nii"):
        assert recon(exam, "-o", name, output="complex", output_phase=True, output_maps=True).status == 0
    suffixes = ["", "_part-phase", "_map-b0", "_map-mask", "_map-sensitivities", "_map-r2star"]
    assert names_in(folder, "*.nii") == sorted(f"out{suffix}.nii" for suffix in suffixes)
    volumes = [nibabel.load(f"out{suffix}.nii") for suffix in suffixes]
    assert [volume.shape[2:] for volume in volumes] == [(2, 2), (2, 2), (2,), (2,), (2, 6), (2,)]
    for series, volume in zip((1, 2, 3, 4, 5, 8), volumes, strict=True):
        assert np.array_equal(volume.affine, volumes[0].affine)
        for image in read_images("out.h5", series):
            stored = np.asarray(volume.dataobj)[:, :, image.slice].T
            assert np.array_equal(stored[image.repetition] if series < 3 else stored, image.data.squeeze())
    assert volumes[0].header.get_zooms()[3] == 1
    assert [sidecar_of(folder / f"out{suffix}.nii")["Units"] for suffix in suffixes[1:3]] == ["rad", "Hz"]


def test_integers_read_back_as_the_same_values(recon, folder):
    for name, kind in (("floats.nii", "float32"), ("integers.nii", "uint16")):
        assert recon(exam_of(), "-o", name, output_type=kind, output_phase=True, output_maps=True).status == 0
    (scale,) = sidecar_of(folder / "integers.nii")["nfsense"]["Scale"]
    for suffix, factor, step in (("", scale, 1), ("_part-phase", 1, 2 * np.pi / 2048), ("_map-b0", 1, 1)):
        floats, integers = (nibabel.load(f"{name}{suffix}.nii") for name in ("floats", "integers"))
        assert integers.get_data_dtype() == np.uint16
        assert np.abs(integers.get_fdata() - factor * floats.get_fdata()).max() < 0.51 * step


def test_a_failed_slice_is_nan_between_its_true_neighbours(recon):
    exam = exam_of(**SLICES)
    scan = with_readouts(exam.scan(), lambda a: changed(a, data=a.data * np.nan) if a.head.idx.slice == 2 else a)
    assert recon(exam, "-o", "out.nii", scan=scan, output_maps=True).status == 1
    first, middle, last = errors(exam, nibabel.load("out.nii"))
    assert max(first, last) < GOOD < middle
    for name in ("out.nii", "out_map-b0.nii"):
        assert np.isnan(nibabel.load(name).get_fdata()).mean(axis=(0, 1)).tolist() == [0, 1, 0]


def test_the_sidecar_tells_how_and_not_who_or_where(recon, folder):
    exam = exam_of()
    scan = with_header(
        exam.scan(), "<patientID>.*</patientID>", "<patientName>Doe</patientName><patientID>Doe</patientID>"
    )
    assert (
        recon(exam, "-o", folder / "Doe.nii", scan=scan, name="Doe.h5", iterations=3, hdf5_group="dataset").status == 0
    )
    sidecar = sidecar_of(folder / "Doe.nii")
    assert (sidecar["EchoTime"], sidecar["MagneticFieldStrength"], sidecar["nfsense"]["Iterations"]) == (0.002, 3, [3])
    assert sidecar["nfsense"]["Settings"]["iterations"] == "3"
    assert sidecar["ConversionSoftwareVersion"]
    stored = (folder / "Doe.json").read_bytes() + (folder / "Doe.nii").read_bytes()[:352]
    assert [word for word in ("Doe", "2.25.", folder.name, "hdf5_group", "threads") if word.encode() in stored] == []
