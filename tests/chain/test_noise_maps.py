"""The wavelet and the noise maps in the whole chain."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest

from gadgets.mrd.header import parse_header
from gadgets.stages.chain import run_chain
from gadgets.stages.model.context import Context, Observer
from nfsense_core import InputError
from tests.support import calibration_of, changed, exam_of, images_of, settings_of, with_readouts

TINY = {"matrix": 16, "coils": 4, "readout_ms": 3.0, "snr": 15.0}
WAVELET = {"regularizer": "wavelet", "iterations": "auto"}


def of_content(images, content):
    return [image for image in images if image.meta["nfsense_content"] == content]


@pytest.mark.parametrize("settings", [{"iterations": "auto"}, WAVELET], ids=str)
def test_the_noise_map_is_the_scatter_of_the_series(settings):
    exam = exam_of(**TINY, repetitions=30, reuse_signal=True, scale=1e-7)
    images = images_of(exam, output_noise=True, **settings)
    (noise,), (gfactor,) = of_content(images, "noise"), of_content(images, "gfactor")
    scatter, mask = np.std([image.data for image in of_content(images, "main")], axis=0, ddof=1), noise.data > 0
    assert np.median(noise.data[mask] / scatter[mask]) == pytest.approx(1, abs=0.07)
    assert (noise.image_series_index, gfactor.image_series_index) == (6, 7)
    assert 0.5 < np.median(gfactor.data[mask]) < 1.5


@pytest.mark.parametrize("iterations", ["auto", 15])
def test_a_series_keeps_one_weight_and_count(iterations):
    exam = exam_of(**TINY, repetitions=3, reuse_signal=True, noise_scans="neither")
    scan = with_readouts(exam.scan(), lambda each: changed(each, data=each.data * (1 + each.head.idx.repetition)))
    observer, solved = Observer(), []
    observer.solved = solved.append
    settings = settings_of(**WAVELET | {"iterations": iterations})
    context = Context(maps=calibration_of(exam), observer=observer)
    list(run_chain(parse_header(scan.header), scan.messages, settings, context))
    first, *later = (each.reconstruction for each in solved)
    for result in later:
        assert (result.iterations, result.penalty.cg_iterations) == (first.iterations, first.penalty.cg_iterations)
        assert result.penalty.noise == pytest.approx(first.penalty.noise)
        assert result.stop_reason == ("series" if iterations == "auto" else "iterations")


@pytest.mark.parametrize(
    "protocol", [{"trajectory": "stack", "slices": 4}, {"slices": 2, "multiband": 2, "thickness_mm": 20.0}], ids=str
)
def test_volumes_and_bands_get_both(protocol, monkeypatch):
    exam = exam_of(**TINY | protocol)
    monkeypatch.setattr("nfsense_core.solve.replicas._REPLICAS", 4)
    monkeypatch.setattr("nfsense_core.solve.replicas._REPLICAS_OF_A_VOLUME", 4)
    images = images_of(exam, output_noise=True, **WAVELET)
    main, maps = of_content(images, "main"), of_content(images, "noise")
    for plain, image, noise in zip(images_of(exam, iterations="auto"), main, maps, strict=True):
        assert exam.nrmse(image) < exam.nrmse(plain)
        assert (noise.data.shape, noise.position[:]) == (image.data.shape, image.position[:])
        assert 5 < image.data.mean() / noise.data.mean() < 30


def test_a_heavy_weight_is_not_taken_for_a_wrong_model(monkeypatch):
    monkeypatch.setattr("nfsense_core.solve.wavelet._THRESHOLD", 2.0)  # a phantom has less detail to lose than a brain
    (image,) = images_of(exam_of(**TINY | {"snr": 40.0}), **WAVELET, regularizer_weight=100)
    assert float(image.meta["nfsense_residual"]) > 0.13
    assert "nfsense_warnings" not in image.meta


def test_without_noise_scans_there_is_no_noise_map():
    with pytest.raises(InputError, match=r"noise scans.*set output_noise=false"):
        images_of(exam_of(**TINY, noise_scans="neither"), output_noise=True)


def test_integers_keep_the_units():
    exam = exam_of(**TINY)
    _, *real = images_of(exam, output_noise=True, iterations=3)
    image, noise, gfactor = images_of(exam, output_noise=True, iterations=3, output_type="uint16")
    assert abs(noise.data - real[0].data * float(image.meta["nfsense_scale"])).max() < 0.51
    assert abs(gfactor.data * float(gfactor.meta["RescaleSlope"]) - real[1].data).max() < 0.0051


def test_nifti_has_one_map_for_each_contrast(nfsense, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exam = exam_of(**TINY, slices=2, repetitions=4, reuse_signal=True)

    def in_two_contrasts(each):
        repetition, contrast = divmod(each.head.idx.repetition, 2)
        return changed(each, idx={"repetition": repetition, "contrast": contrast})

    scan, prescan = with_readouts(exam.scan(), in_two_contrasts).write("scan.h5"), exam.prescan().write("prescan.h5")
    given = ("--set", "output_noise=true", "--set", "iterations=2")
    assert nfsense("recon", scan, "--prescan", prescan, "-o", "out.nii", *given).status == 0
    assert len(list(Path().glob("*.nii"))) == 6
    image, noise = (nibabel.load(f"out_contrast-1{suffix}.nii") for suffix in ("", "_map-noise"))
    assert (image.shape, noise.shape) == ((16, 16, 2, 2), (16, 16, 2))
    assert np.array_equal(image.affine, noise.affine)
    assert json.loads(Path("out_contrast-0_map-gfactor.json").read_text())["nfsense"]["Iterations"] == [2, 2]
