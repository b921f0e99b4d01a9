import json
import os
import re

import numpy as np
import pytest

from gadgets.mrd.library import ismrmrd
from gadgets.simulation.camera import probe_offsets_t
from gadgets.simulation.physics import PROTON_HZ_PER_T
from nfsense_core.errors import InputError
from tests.camera.skope import STEM, edit, recordings_of, unmonitored, write_skope
from tests.fields.support import demodulated, phase_error
from tests.support import OBLIQUE, difference, exam_of, images_of, read_images, with_header

PROCESSING = "scanDef.processingParameters"
SECOND_ORDER = (1,) * 9 + (0,) * 7 + (1,) * 4


def small(**protocol):
    return exam_of(**{"coils": 3, "oversampling": 1, "camera_noise_mrad": 0.0} | protocol)


def error_rad(stream, exam, **settings):
    return phase_error(demodulated(stream, **settings), demodulated(exam.scan()))


@pytest.mark.parametrize(
    "protocol",
    [
        {"slices": 2, "shots": 2},
        {"terms": SECOND_ORDER, "pieces": 3},
        {"fields": "probe_phases", "probe_gamma_hz_per_t": 40.074e6},
        {"fields": "probe_signals", "probe_gamma_hz_per_t": 40.074e6},
        {"trajectory": "epi-lines", "shots": 2},
        {"camera_dwell_us": 0.125},  # more samples than one waveform holds
        {"fov_shift_in_data": True, **OBLIQUE},
    ],
    ids=str,
)
def test_the_files_give_what_the_waveforms_gave(protocol, tmp_path, merged):
    exam = small(**protocol)
    stream = merged(unmonitored(exam), write_skope(tmp_path, exam, interleaves=3))
    assert error_rad(stream, exam) < 2e-4
    assert len(ismrmrd.xsd.CreateFromDocument(stream.header).waveformInformation) == 1


def test_recon_and_inspect_take_a_camera(tmp_path, nfsense):
    exam = exam_of()
    camera, scan = write_skope(tmp_path, exam), unmonitored(exam).write(tmp_path / "scan.h5")
    options = ["--prescan", exam.prescan().write(tmp_path / "prescan.h5"), "--set", "iterations=12"]
    assert nfsense("recon", scan, "--camera", camera, "-o", tmp_path / "out.h5", *options).status == 0
    assert difference(read_images(tmp_path / "out.h5"), images_of(exam)) < 1e-3
    assert re.search(r"Recordings +1 of \d+ samples at 2 µs", nfsense("inspect", camera).out)
    assert "--camera" in nfsense("inspect", scan).out
    assert re.search(r"field_terms in waveform 1024.*Images +1", nfsense("inspect", scan, "--camera", camera).out, re.S)


def test_a_scan_is_named_by_any_file_its_stem_or_its_folder(tmp_path, merged):
    exam = small()
    camera = write_skope(tmp_path, exam, stem="7_0p5.mm")
    write_skope(tmp_path, exam, 0 * recordings_of(exam.scan()), stem="7_0p5.mm_sync")
    for path in (camera.with_suffix(".kspha"), camera.with_suffix(".kcoco"), camera.with_suffix(""), tmp_path):
        assert error_rad(merged(unmonitored(exam), path), exam) < 1e-9
    write_skope(tmp_path, exam, 0 * recordings_of(exam.scan()), stem="17_other")
    with pytest.raises(InputError, match="holds 2 camera scans"):
        merged(unmonitored(exam), tmp_path)
    number = "<userParameterLong><name>Trajectory scan ID</name><value>7</value></userParameterLong>"
    numbered = with_header(
        unmonitored(exam), "</trajectory>", f"\\g<0><trajectoryDescription>{number}</trajectoryDescription>"
    )
    assert error_rad(merged(numbered, tmp_path), exam) < 1e-9


def test_naming_a_data_file_chooses_it(tmp_path, merged):
    write_skope(tmp_path, small())
    camera = write_skope(tmp_path, small(fields="probe_signals"))
    assert b"field_terms" in merged(unmonitored(small()), camera).header
    assert b"probe_signals" in merged(unmonitored(small()), camera.with_suffix(".raw")).header


def test_names_inside_the_description_are_only_text(tmp_path, merged):
    exam = small()
    (tmp_path / "other").mkdir()
    other = write_skope(tmp_path / "other", exam, 0 * recordings_of(exam.scan()))
    camera = write_skope(tmp_path, exam)
    for name in ("acquisitionResults.scanID", "scanDef.scanName", f"{PROCESSING}.simulationSourceFile"):
        edit(camera, name, str(other.with_suffix("")))
    assert error_rad(merged(unmonitored(exam), camera), exam) < 1e-9


def test_a_camera_replaces_the_waveforms_of_the_scan(tmp_path, merged):
    exam = small(seed=1)
    assert phase_error(demodulated(exam.scan()), demodulated(small().scan())) > 0.1
    stream = merged(small().scan(), write_skope(tmp_path, exam))
    np.testing.assert_array_equal(recordings_of(stream), recordings_of(exam.scan()))


def test_missing_concomitant_terms_are_computed(tmp_path, merged, caplog):
    exam = small(field_strength_t=0.05, rotation_deg=(50.0, 30.0, 0.0))
    camera = write_skope(tmp_path, exam)
    camera.with_suffix(".kcoco").unlink()
    assert error_rad(merged(unmonitored(exam), camera), exam) < 2e-3
    assert "no .kcoco" in caplog.text
    edit(camera, "scanDef.processingTasks.trajectory.kConcomitantCorrection", False)
    assert error_rad(merged(unmonitored(exam), camera), exam) > 0.05


@pytest.mark.parametrize("removed", [False, True])
@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize(("noise_mrad", "limit_rad"), [(0.0, 2e-4), (10.0, 0.02)])
def test_the_phases_show_whether_they_hold_the_offsets(removed, declared, noise_mrad, limit_rad, tmp_path, merged):
    exam = small(fields="probe_phases", camera_noise_mrad=noise_mrad)
    phases = recordings_of(exam.scan())
    phases -= removed * 2 * np.pi * PROTON_HZ_PER_T * np.outer(np.arange(phases.shape[1]) * 2e-6, probe_offsets_t(16))
    camera = write_skope(tmp_path, exam, phases + np.arange(16))
    edit(camera, "scanDef.processingTasks.phase.PhaseOffresonanceCorrection", declared)
    assert error_rad(merged(unmonitored(exam), camera), exam) < limit_rad


def test_channels_that_are_not_stored_or_not_to_be_used_are_left_out(tmp_path, merged):
    exam = small(fields="probe_signals", terms=9)
    signals = np.delete(recordings_of(exam.scan()), [4, 5], axis=2)
    signals[..., 10:12] = signals[..., :2]
    camera = write_skope(tmp_path, exam, signals)
    edit(camera, "scanDef.data.raw.channels", [channel != 2 for channel in range(16)])
    edit(camera, f"{PROCESSING}.kInChannels", [channel != 6 for channel in range(16)])
    assert error_rad(merged(unmonitored(exam), camera), exam) < 2e-4


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Windows": lambda text: (
        json.dumps(json.loads(text), indent=2, ensure_ascii=False).replace("\n", "\r\n").encode("cp1252")
    ),
    "Japanese Windows": lambda text: text.replace("für", "ソ表").encode("cp932"),
    "padded": lambda text: text.encode() + b"\n\0\0",
    "flags as numbers": lambda text: text.replace("true", "1").encode(),
    "counts as floats": lambda text: json.dumps(json.loads(text, parse_int=float)).encode(),
    "numbers as text": lambda text: json.dumps(json.loads(text, parse_int=str, parse_float=str)).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_description_may_be_saved_in_other_ways(form, tmp_path, merged):
    exam = small(fields="probe_signals")
    camera = write_skope(tmp_path, exam)
    clean = merged(unmonitored(exam), camera)
    camera.write_bytes(SAVED[form](camera.read_text("utf-8")))
    stream = merged(unmonitored(exam), camera)
    assert stream.header == clean.header
    np.testing.assert_array_equal(recordings_of(stream), recordings_of(clean))


def resized(suffix, share):
    def resize(camera):
        path = camera.with_suffix(suffix)
        os.truncate(path, int(path.stat().st_size * share))

    return resize


def swapped(camera):
    path = camera.with_suffix(".kspha")
    np.fromfile(path, ">f8").astype("<f8").tofile(path)


BAD = {
    "cut terms": (resized(".kspha", 0.7), r"kspha is truncated.* bytes, but .* describes"),
    "cut at a recording": (resized(".kspha", 0.5), "kspha is truncated"),
    "cut concomitant terms": (resized(".kcoco", 0.99), "kcoco is truncated"),
    "long terms": (resized(".kspha", 2), "kspha belongs to another scan"),
    "little-endian terms": (swapped, "big-endian"),
    "cut description": (resized(".scan", 0.5), "not whole, valid JSON"),
    "empty description": (resized(".scan", 0), "is empty"),
    "nested description": (lambda camera: camera.write_text("[" * 100_000), "valid JSON"),
    "other JSON": (lambda camera: camera.write_text("[1, 2]"), "lacks scanDef"),
    "no description": (lambda camera: camera.unlink(), f"no camera file .*{STEM}.scan"),
    "no data": (lambda camera: camera.with_suffix(".kspha").unlink(), "no .kspha, .raw or .phase"),
    "other channels": (lambda camera: edit(camera, "scanDef.data.k.channels", [True] * 9), "9 channels"),
    "vast": (lambda camera: edit(camera, "scanDef.data.k.nrInterleaveSamples", 10**9), "above the limit"),
    "step in µs": (lambda camera: edit(camera, "scanDef.data.k.dt", 2), r"scanDef.data.k.dt is '2', but must be"),
    "no delay": (lambda camera: edit(camera, "scanDef.data.k.delay", None), "delay is missing"),
    "too short": (lambda camera: edit(camera, "scanDef.data.k.dt", 1e-6), "recorded from .* but the readouts last"),
    "other magnet": (lambda camera: edit(camera, f"{PROCESSING}.B0", 6.98), "at 6.98 T, but the scan at 3 T"),
    "other basis": (lambda camera: edit(camera, f"{PROCESSING}.basisID", "cylindrical"), "basis 'cylindrical'"),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_files_get_one_message(case, tmp_path, merged):
    exam, (spoil, message) = small(slices=2), BAD[case]
    spoil(camera := write_skope(tmp_path, exam))
    with pytest.raises(InputError, match=message):
        merged(unmonitored(exam), camera)


@pytest.mark.parametrize("positions", [[[0, 0, 0]] * 16, [[90, 0, 0]] * 16, [[0.1, 0]] * 16, [[0.1, 0, 0]] * 15, "x"])
def test_probes_without_a_calibration_are_refused(positions, tmp_path, merged):
    exam = small(fields="probe_signals")
    edit(camera := write_skope(tmp_path, exam), f"{PROCESSING}.positions", positions)
    with pytest.raises(InputError, match="positions is"):
        merged(unmonitored(exam), camera)


def test_the_trigger_delay_comes_from_the_setting_or_the_header(tmp_path, merged):
    exam = small()
    camera = write_skope(tmp_path, exam)
    with pytest.raises(InputError, match="Set trigger_to_adc_us"):
        merged(unmonitored(exam, other=1), camera)
    assert error_rad(merged(unmonitored(exam, TriggerToScannerAcqDelay=755.808e-6), camera), exam) < 1e-9
    wrong = unmonitored(exam, triggerToAcquisitionDelay=0.2)
    assert error_rad(merged(wrong, camera, trigger_to_adc_us=755.808), exam) < 1e-9


def test_an_off_centre_scan_is_not_taken_for_granted(tmp_path, merged, caplog):
    exam = small(**OBLIQUE)
    camera = write_skope(tmp_path, exam)
    assert error_rad(merged(unmonitored(exam), camera), exam) < 1e-9
    assert "fov_shift=read,phase" in caplog.text
    converted = unmonitored(exam, undoFieldOfViewShifts=0, triggerToAcquisitionDelay=0.755808)
    with pytest.raises(InputError, match="fov_shift=read,phase"):
        merged(converted, camera)
    assert error_rad(merged(converted, camera, fov_shift="off"), exam) < 1e-9


@pytest.mark.parametrize("fields", ["probe_phases", "probe_signals"])
def test_timing_and_probes_may_be_described_only_once(fields, tmp_path, merged):
    exam = small(fields=fields)
    camera = write_skope(tmp_path, exam)
    for kind in ("raw", "phase"):
        edit(camera, f"scanDef.data.{kind}", {"nrInterleaveSamples": recordings_of(exam.scan()).shape[1]})
    assert error_rad(merged(unmonitored(exam), camera), exam) < 2e-4


@pytest.mark.parametrize("dynamics", [1, 2])
def test_an_incomplete_last_dynamic_needs_no_count_of_its_own(dynamics, tmp_path, merged):
    exam = small(slices=2, shots=2)
    camera = write_skope(tmp_path, exam, interleaves=3)
    edit(camera, "acquisitionResults", {"acquiredDynamics": dynamics})
    assert error_rad(merged(unmonitored(exam), camera), exam) < 1e-9


def test_harmonics_go_by_several_names_but_an_asymmetric_coil_is_refused(tmp_path, merged):
    exam = small()
    camera = write_skope(tmp_path, exam)
    for name in ("Spherical_Harmonics", 0):
        edit(camera, f"{PROCESSING}.basisID", name)
        assert error_rad(merged(unmonitored(exam), camera), exam) < 1e-9
    edit(camera, f"{PROCESSING}.basisID", "sphericalHarmonicsAndAsymmetricGradientConcomitant")
    with pytest.raises(InputError, match="in the basis"):
        merged(unmonitored(exam), camera)
