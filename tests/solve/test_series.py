"""The criteria in the chain and on the command line."""

import gc
import weakref
from dataclasses import replace

import nibabel
import numpy as np
import pytest

from benchmarks.stopping import first_task
from gadgets.settings import Settings
from gadgets.stages.model.index import Failure
from nfsense_core import InputError, sense
from nfsense_core.resources import Resources
from nfsense_core.solve.model import SolverOptions
from nfsense_core.solve.series import planned_once
from tests.support import (
    GOOD,
    OBLIQUE,
    calibration_of,
    changed,
    exam_of,
    images_of,
    read_images,
    results_of,
    stream_bytes,
    with_readouts,
)

# Each repetition alone would stop at another count, since their SNRs differ.
SERIES = {"acceleration": 4, "coils": 10, "readout_ms": 5.0, "slices": 2, "repetitions": 3, "reuse_signal": True}
SERIES |= {"signal_change": (1.0, 0.2, 3.0)}
RECON = ("recon", "scan.mrd", "--prescan", "prescan.mrd", "--set", "threads=1", "-q")


def stops(images):
    return [(int(image.meta["nfsense_iterations"]), image.meta["nfsense_stop_reason"]) for image in images]


@pytest.fixture(scope="module")
def first_counts():
    return [count for count, _ in stops(images_of(exam_of(**SERIES), iterations="auto"))[:2]]


@pytest.mark.parametrize("threads", [1, 3])
def test_a_series_keeps_the_count_of_its_first_image(first_counts, threads):
    images = images_of(exam_of(**SERIES), iterations="auto", threads=threads)
    assert stops(images) == [(count, reason) for reason in ("noise", "series", "series") for count in first_counts]


@pytest.mark.parametrize("factor", [np.nan, 0], ids=["fails", "is blank"])
def test_the_second_image_finds_the_count_if_the_first_cannot(first_counts, factor):
    exam = exam_of(**SERIES)

    def spoiled(readout):
        hit = (readout.head.idx.slice, readout.head.idx.repetition) == (1, 0)
        return changed(readout, data=readout.data * np.float32(factor)) if hit else readout

    results = results_of(with_readouts(exam.scan(), spoiled), calibration_of(exam), iterations="auto", threads=3)
    assert isinstance(results[1], Failure) or not results[1].data.any()
    (count, reason), kept = stops(results[3::2])
    assert (reason, kept) == ("noise", (count, "series"))
    assert count < first_counts[1]  # it is the noisier image
    assert stops(results[2::2]) == [(first_counts[0], "series")] * 2


def test_the_noise_scan_does_not_steer_the_count(first_counts):
    exam = exam_of(**SERIES)
    louder = with_readouts(exam.scan(), lambda readout: changed(readout, data=readout.data * 64))
    assert [count for count, _ in stops(images_of(exam, louder, iterations="auto"))[:2]] == first_counts


@pytest.fixture
def files(tmp_path, monkeypatch):
    exam = exam_of(acceleration=4, coils=10, readout_ms=5.0, slices=2, **OBLIQUE)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scan.mrd").write_bytes(stream_bytes(exam.scan()))
    (tmp_path / "prescan.mrd").write_bytes(stream_bytes(exam.prescan()))


def by_ssim(nfsense, reference):
    return nfsense(*RECON, "-o", "out.h5", "--set", "iterations=ssim", "--set", f"ssim_reference={reference}")


@pytest.mark.parametrize(
    ("name", "output"), [("ref.h5", "magnitude"), ("ref.h5", "complex"), ("ref.nii.gz", "magnitude")]
)
def test_ssim_finds_the_count_of_a_reference_file(nfsense, files, name, output):
    assert nfsense(*RECON, "-o", name, "--set", "iterations=9", "--set", f"output={output}").status == 0
    assert by_ssim(nfsense, name).status == 0
    assert stops(read_images("out.h5")) == [(9, "ssim")] * 2


def test_a_reference_is_placed_by_its_affine(nfsense, files):
    nfsense(*RECON, "-o", "ref.nii", "--set", "iterations=9")
    nibabel.save(nibabel.load("ref.nii").as_reoriented(np.array([[2, -1], [0, 1], [1, -1]])), "turned.nii")
    assert by_ssim(nfsense, "turned.nii").status == 0
    assert stops(read_images("out.h5")) == [(9, "ssim")] * 2


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("", "needs an image to compare with"),
        ("missing.nii", "Cannot open missing.nii"),
        ("scan.mrd", "neither NIfTI nor ISMRMRD"),
        ("cut.nii.gz", "Cannot read the reference image"),
        ("elsewhere.nii.gz", "does not cover it"),
    ],
)
def test_an_unusable_reference_is_named(nfsense, files, tmp_path, name, message):
    voxels = np.random.default_rng(0).random((20, 20, 20))
    nibabel.save(nibabel.Nifti1Image(voxels, np.eye(4)), "elsewhere.nii.gz")
    (tmp_path / "cut.nii.gz").write_bytes((tmp_path / "elsewhere.nii.gz").read_bytes()[:9000])
    result = by_ssim(nfsense, name)
    assert result.status != 0
    assert message in result.last_error


def test_a_client_cannot_name_the_reference():
    with pytest.raises(InputError, match="A client cannot set ssim_reference"):
        Settings().updated({"ssim_reference": "ref.nii"}, from_client=True)


def test_the_same_data_give_the_same_image_later_in_a_series():
    exam = exam_of(shots=8, readout_ms=2.0, repetitions=2, reuse_signal=True, snr=None)
    first, second = images_of(exam, iterations="auto")
    assert second.meta["nfsense_stop_reason"] == "series"
    np.testing.assert_array_equal(first.data, second.data)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("reuse_signal", "plans"), [(True, 2), (False, 6)])
def test_a_slice_is_planned_once_if_its_recording_repeats(reuse_signal, plans, threads, monkeypatch):
    exam, made = exam_of(slices=2, repetitions=3, reuse_signal=reuse_signal), []
    plan = sense.plan
    monkeypatch.setattr(sense, "plan", lambda *arguments: made.append(1) or plan(*arguments))
    images = images_of(exam, threads=threads)
    assert len(made) == plans
    assert max(map(exam.nrmse, images)) < GOOD


@pytest.mark.parametrize(("fields", "sharing"), [("plain", 3), ("field_terms", 1)])
def test_only_a_nominal_trajectory_is_expected_to_repeat(fields, sharing, monkeypatch):
    solves, plan = set(), sense.plan
    monkeypatch.setattr(sense, "plan", lambda *arguments: solves.add(arguments[-1]) or plan(*arguments))
    images_of(exam_of(fields=fields, repetitions=3))
    assert max(solves) == sharing


def test_plans_are_kept_only_within_their_budget_and_while_their_maps_live():
    task = first_task(exam_of())
    shots, maps, resources = task.shots(), replace(task.maps), Resources(1, 10**9)
    nbytes = sense.plan_model(shots, maps, SolverOptions(), resources).operator.nbytes
    gc.collect()

    def planned(number, shots=shots):
        options = SolverOptions(series=(number,), keep_bytes=nbytes * 3 // 2)
        return planned_once(lambda: sense.plan_model(shots, maps, options, resources), shots, maps, options)

    assert planned(0) is planned(0)
    assert planned(1) is not planned(1)
    moved = replace(shots, terms=shots.terms.copy())
    moved.terms[0, 1, 1] += 1
    kept = planned(0)
    assert planned(0, moved) is not kept
    kept, maps = weakref.ref(planned(0, moved)), None
    assert kept() is None
