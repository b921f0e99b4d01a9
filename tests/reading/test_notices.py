"""What `recon` says by itself: of a residual above the noise, and of settings that are off or have no effect."""

import numpy as np
import pytest

from gadgets.settings import Settings
from gadgets.stages.model.index import Failure
from nfsense_core import InputError
from tests.reading.scans import true_maps
from tests.support import OBLIQUE, calibration_of, changed, exam_of, images_of, read_images, results_of, with_readouts

PLAIN = exam_of(**OBLIQUE, fields="plain", snr=300.0)


@pytest.mark.parametrize(
    ("exam", "mistake", "advice"),
    [
        (PLAIN, {"fov_shift": "off"}, "fov_shift=all"),
        (exam_of(**OBLIQUE), {"fov_shift": "all"}, "fov_shift=off"),
        (exam_of(readout_ms=30.0, snr=300.0), {"b0_sign": -1}, "b0_sign=+1"),
        (exam_of(trajectory="epi", camera_delay_us=6.0), {}, "delay_us=auto"),
        (PLAIN, {"axis_map": "y,x,z"}, "axis_map="),
    ],
)
def test_the_warning_names_the_likely_setting(exam, mistake, advice, caplog):
    results_of(exam.scan(), calibration_of(exam), **mistake)
    (warning,) = [record.getMessage() for record in caplog.records if "explains the data" in record.getMessage()]
    assert advice in warning


def test_an_off_centre_scan_is_tested_for_its_demodulation_even_where_its_noise_is_unknown(caplog):
    exam = exam_of(**OBLIQUE, fields="plain", traj_unit="rad/m", snr=8.0, noise_scans="neither")
    offset = (np.array(exam.grids[0].axes[::-1]) @ exam.grids[0].centre_m)[:2]
    results_of(exam.scan(), true_maps(exam))
    assert "fov_shift" not in caplog.text
    results_of(
        with_readouts(exam.scan(), lambda a: changed(a, data=a.data * np.exp(1j * a.traj @ offset))), true_maps(exam)
    )
    assert "fov_shift=off" in caplog.text


def test_a_b0_map_made_elsewhere_is_tested_for_its_sign(caplog):
    exam = exam_of(noise_scans="neither")
    results_of(exam.scan(), true_maps(exam))
    assert "b0_sign" not in caplog.text
    results_of(exam.scan(), true_maps(exam, b0=-1))
    assert "b0_sign=-1" in caplog.text


def test_an_image_whose_model_explains_under_half_is_written_with_exit_status_1(nfsense, tmp_path):
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random(PLAIN.times.size))
    scan = with_readouts(PLAIN.scan(), lambda a: changed(a, data=a.data * turns))
    image, failure = results_of(scan, calibration_of(PLAIN))
    assert isinstance(failure, Failure)
    maps, out = PLAIN.write_maps(tmp_path / "maps.npz"), tmp_path / "out.h5"
    done = nfsense("recon", scan.write(tmp_path / "scan.h5"), "--maps", maps, "-o", out)
    assert (done.status, "less than half" in done.last_error) == (1, True)
    assert read_images(out)[0].data.shape == image.data.shape


@pytest.mark.parametrize("word", ["none", "off", "No", "false"])
def test_none_means_off_wherever_there_is_an_off(word):
    off = {
        "fov_shift": ("off",),
        "mask": False,
        "k0": "off",
        "kspace_filter": False,
        "save_streams": None,
        "delay_us": 0,
        "tikhonov": 0,
        "b0_smoothing": 0,
        "sensitivity_smoothing": 0,
        "mask_grow_mm": 0,
        "camera_skip": (0,),
        "virtual_coils": None,
        "ssim_reference": "",
    }
    settings = Settings().updated(dict.fromkeys(off, word))
    assert {name: getattr(settings, name) for name in off} == off


def test_elsewhere_none_stays_auto_and_off_names_no_folder():
    assert Settings().updated({"phase_sign": "none", "cache_dir": "none"}) == Settings()
    with pytest.raises(InputError, match="cache_dir"):
        Settings().updated({"cache_dir": "off"})


@pytest.mark.parametrize(
    ("fields", "setting"),
    [
        ("plain", {"max_order": 2}),
        ("plain", {"echo_spacing_ms": 1.0}),
        ("field_terms", {"traj_unit": "1/m"}),
        ("described", {"fov_shift_delay_us": 3.0}),
        ("plain", {"self_calibrate": "true"}),
        ("plain", {"output_scale": 2.0}),
        ("plain", {"echo_train_length": 4}),
        ("plain", {"piece_counter": "set"}),
        ("plain", {"directions": "y,x,z"}),
        ("plain", {"fov_unit": "m"}),
    ],
)
def test_a_setting_without_effect_gets_a_warning(fields, setting, caplog):
    exam = exam_of(fields=fields)
    plain = images_of(exam)
    assert "WARNING" not in caplog.text
    assert np.array_equal(images_of(exam, **setting)[0].data, plain[0].data)
    ((name, value),) = setting.items()
    assert f"{name}={value} has no effect" in caplog.text


def test_finished_maps_are_not_changed_by_settings_and_say_so(nfsense, tmp_path):
    scan, prescan = PLAIN.scan().write(tmp_path / "scan.h5"), PLAIN.prescan().write(tmp_path / "prescan.h5")
    nfsense("calibrate", prescan, "-o", tmp_path / "exam.cal")
    words = ("recon", scan, "-o", tmp_path / "out.h5", "--set", "b0_smoothing=0")
    assert "no effect" not in nfsense(*words, "--prescan", prescan).err
    said = nfsense(*words, "--maps", tmp_path / "exam.cal", "--set", "camera_reuse=all").err
    assert "b0_smoothing=0.0 has no effect" in said
    assert "camera_reuse=all has no effect" in said
