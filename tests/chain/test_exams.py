"""Whole exams against the analytic head, where each image's own header says that it is."""

import numpy as np
import pytest

from gadgets.calibration.external import load_external_maps
from nfsense_core.fields.frames import PATIENT_POSITIONS
from tests.support import GOOD, OBLIQUE, calibrated, difference, exam_of, images_of, results_of, with_header

EXAMS = {
    "terms": {},
    "nine terms": {"terms": 9},
    "masked terms": {"terms": (1,) * 9 + (0,) * 7 + (1,) * 4},
    "probe phases": {"fields": "probe_phases", "probe_gamma_hz_per_t": 40.074e6},
    "nine probes": {"fields": "probe_phases", "probes": 9},
    "probe signals": {"fields": "probe_signals", "probes": 18},
    "described": {"fields": "described", "pieces": 3},
    "described with a mask": {"fields": "described", "terms": (0,) + (1,) * 8 + (0,) * 7 + (1,) * 4},
    "plain": {"fields": "plain", "shots": 3, "density_column": True},
    "cycles": {"fields": "plain", "traj_unit": "cycles/fov"},
    "per metre": {"fields": "plain", "traj_unit": "1/m"},
    "radians": {"fields": "plain", "traj_unit": "rad/m", "vendor": "Philips"},
    "demodulated": {"fov_shift_in_data": True, "vendor": "GE"},
    "declared sign": {"phase_sign": -1},
    "spiral in": {"trajectory": "spiral-in"},
    "epi": {"trajectory": "epi"},
    "epi lines": {"trajectory": "epi-lines", "shots": 2},
    "epi lines in traj": {"trajectory": "epi-lines", "fields": "plain"},
    "gaps": {"pieces": 3, "piece_gap_us": 30.0},
    "waveforms last": {"waveforms_first": False, "waveform_parts": 3, "shots": 2},
    "no spare recording": {"camera_lead_us": 0.0, "camera_tail_us": 0.0},
    "odd sizes": {"matrix": (33, 29), "left_handed": True},
    "undersampled": {"acceleration": 2, "coils": 8, "snr": 200.0},
    "slices": {"slices": 3, "interleaved": True, "last_in_slice": False},
    "other prescan grid": {
        "prescan_matrix": 40,
        "prescan_rotation_deg": (17.0, -9.0, 5.0),
        "prescan_spare_slices": 2,
    },
    "volume": {"trajectory": "stack", "slices": 4, "matrix": 24},
    "plain volume": {"trajectory": "stack", "slices": 4, "matrix": 24, "fields": "plain", "prescan_3d": False},
    "tiny numbers": {"scale": 1e-12},
    "huge numbers": {"scale": 1e15},
    "noise in the prescan": {"noise_scans": "prescan"},
    "noise in the scan": {"noise_scans": "scan", "vendor": "GE"},
    **{position: {"patient_position": position} for position in PATIENT_POSITIONS},
}


@pytest.mark.parametrize("name", EXAMS)
def test_the_image_shows_the_head_where_it_is(name):
    exam = exam_of(**OBLIQUE, **EXAMS[name])
    images = images_of(exam)
    assert len(images) == len(exam.grids)
    assert max(map(exam.nrmse, images)) < GOOD


@pytest.mark.parametrize("wrong", [{"phase_sign": -1}, {"max_order": 1}, {"patient_position": "FFP"}])
def test_a_wrong_model_fails_that_measure(wrong):
    exam = exam_of(**OBLIQUE)
    assert exam.nrmse(images_of(exam, **wrong)[0]) > GOOD


def test_the_engines_agree():
    exam = exam_of(**OBLIQUE)
    assert difference(images_of(exam, engine="exact"), images_of(exam, engine="reference")) < 1e-3


def test_a_time_series_keeps_its_signal_changes_and_counters():
    images = images_of(exam_of(slices=2, repetitions=3, signal_change=(1.0, 1.05, 0.5), snr=None), threads=2)
    assert [(image.repetition, image.slice, image.image_index) for image in images] == [
        (repetition, index, 2 * repetition + index + 1) for repetition in range(3) for index in range(2)
    ]
    means = np.array([image.data.mean() for image in images]).reshape(3, 2)
    np.testing.assert_allclose(means / means[0], [[1, 1], [1.05, 1.05], [0.5, 0.5]], rtol=5e-3)


def test_calibration_lines_inside_the_scan_serve_it_before_or_after_its_data():
    exam = exam_of(**OBLIQUE)
    scan = exam.scan(with_calibration=True)
    before = results_of(scan, None)
    assert exam.nrmse(before[0]) < GOOD
    scan.messages.sort(key=lambda message: getattr(message.head, "encoding_space_ref", 0))
    assert difference(results_of(scan, None), before) < 1e-6


@pytest.mark.parametrize("delay_us", [-7.0, 12.0])
@pytest.mark.parametrize("fields", ["field_terms", "described"])
def test_a_positive_delay_takes_later_terms(fields, delay_us):
    exam = exam_of(**OBLIQUE, fields=fields, camera_delay_us=delay_us, camera_tail_us=0.0)
    errors = [exam.nrmse(images_of(exam, delay_us=delay)[0]) for delay in (delay_us, -delay_us)]
    assert errors[0] < GOOD < errors[1]


@pytest.mark.parametrize("vendor", ["Siemens", "GE"])
def test_foreign_maps_multiply_the_data_as_stored(tmp_path, vendor):
    exam = exam_of(**OBLIQUE, vendor=vendor, slices=2, interleaved=True)
    maps = load_external_maps(exam.write_maps(tmp_path / "maps.npz"), 10**9)
    plain = results_of(exam.scan(), maps, output="complex")
    assert max(map(exam.nrmse, plain)) < GOOD
    maps.sensitivities[...] *= 2j
    for image, expected in zip(results_of(exam.scan(), maps, output="complex"), plain, strict=True):
        np.testing.assert_allclose(image.data * 2j, expected.data, atol=2e-3 * np.abs(expected.data).max())


def test_a_sign_that_only_the_scan_declares_holds_for_its_prescan():
    exam = exam_of(**OBLIQUE, phase_sign=-1)
    prescan = with_header(exam.prescan(), "phaseSign", "unrelated")
    assert exam.nrmse(results_of(exam.scan(), calibrated(prescan))[0]) < GOOD


def test_phase_and_maps_follow_in_series_of_their_own():
    exam = exam_of(repetitions=2)
    images = images_of(exam, output="complex", output_phase=True, output_maps=True)
    assert [image.image_series_index for image in images] == [1, 2, 3, 4, 5, 8, 1, 2]
    main, phase, b0, mask, sensitivities = images[:5]
    np.testing.assert_array_equal(phase.data, np.angle(main.data))
    assert np.median(np.abs(b0.data[0] - exam.true_maps().b0_hz)[exam.inside()]) < 2
    assert mask.data[0][exam.inside()].all()
    assert sensitivities.data.shape == (6, 1, 32, 32)


@pytest.mark.parametrize(("setting", "coils"), [({"virtual_coils": 8}, [8]), ({"coil_energy": 0.98}, range(3, 12))])
def test_compressed_coils_give_nearly_the_same_image(setting, coils):
    exam = exam_of(coils=16)
    main, *_, sensitivities, _ = images_of(exam, output_maps=True, **setting)
    assert len(sensitivities.data) in coils
    assert difference([main], images_of(exam)) < 0.02
