import logging
from dataclasses import replace

import numpy as np
import pytest

from gadgets.calibration.external import ExternalMaps
from gadgets.mrd.header import parse_header
from gadgets.simulation import Stream
from gadgets.stages import delay
from gadgets.stages.chain import open_stream
from gadgets.stages.model.context import Context, Observer
from gadgets.stages.model.index import Failure
from tests.check.mistakes import given_maps, only_noise
from tests.online.support import exchange, inner_config, serving
from tests.support import OBLIQUE, calibration_of, exam_of, images_of, settings_of, with_readouts


def tasks_of(scan, maps):
    return open_stream(parse_header(scan.header), scan.messages, settings_of(delay_us="auto"), Context(maps=maps)).tasks


def delays_us(scan, maps):
    return [task.delay_s * 1e6 for task in tasks_of(scan, maps)]


@pytest.mark.parametrize(
    ("delay_us", "protocol"),
    [
        (20.0, {}),
        (-27.0, {"fields": "probe_phases", "waveform_parts": 3, "waveforms_first": False}),
        (-11.0, {"fields": "described", "vendor": "GE"}),
        (8.0, {"fields": "plain", "shots": 3}),
        (-20.0, {"trajectory": "epi"}),
        (26.0, {"trajectory": "epi", "coils": 12, "readout_ms": 16.0}),
        (7.0, {"trajectory": "epi-lines", "fields": "plain"}),
        (13.0, {"trajectory": "stack", "matrix": 20, "slices": 4}),
    ],
)
def test_auto_gives_the_image_of_the_aligned_exam(delay_us, protocol):
    aligned, late = exam_of(**OBLIQUE, **protocol), exam_of(**OBLIQUE, **protocol, camera_delay_us=delay_us)
    (image,) = images_of(aligned, late.scan(), delay_us="auto")
    assert float(image.meta["nfsense_delay_us"]) == pytest.approx(delay_us, abs=0.5)
    assert aligned.nrmse(image) < 1.1 * aligned.nrmse(images_of(aligned)[0])


def test_one_survey_serves_a_scan_and_holds_back_no_later_image(monkeypatch, caplog):
    surveys, survey = [], delay.survey_delays
    monkeypatch.setattr(delay, "survey_delays", lambda *given: surveys.append(1) or survey(*given))
    caplog.set_level(logging.INFO, "gadgets")
    exam = exam_of(camera_delay_us=9.0, repetitions=4, reuse_signal=True)
    scan = exam.scan()
    messages = iter(scan.messages)
    tasks = tasks_of(Stream(scan.header, messages), given_maps(exam))
    first = next(tasks)
    assert messages.__length_hint__() >= 6
    assert {task.delay_s for task in tasks} == {first.delay_s}
    assert len(surveys) == 1
    assert f"The delay is {first.delay_s * 1e6:+.2f} µs" in caplog.text


@pytest.mark.parametrize("noise_scans", ["both", "neither"])
def test_an_empty_first_slice_gets_the_delay_of_the_next(noise_scans):
    exam = exam_of(camera_delay_us=-14.0, slices=2, noise_scans=noise_scans)
    scan = with_readouts(exam.scan(), lambda readout: readout if readout.head.idx.slice else only_noise(readout))
    assert delays_us(scan, calibration_of(exam)) == pytest.approx([-14, -14], abs=0.5)


def test_a_long_run_of_failures_does_not_use_up_the_wait():
    exam = exam_of(camera_delay_us=-14.0)
    task = replace(next(tasks_of(exam.scan(), given_maps(exam))), delay_s=0.0)
    *failures, last = delay.with_delay(
        [*[Failure(task.index, "No terms.")] * 100, task], settings_of(delay_us="auto"), Observer()
    )
    assert len(failures) == 100
    assert last.delay_s == pytest.approx(-14e-6, abs=0.5e-6)


def test_noise_alone_decides_nothing(caplog):
    exam = exam_of()
    assert delays_us(with_readouts(exam.scan(), only_noise), given_maps(exam)) == [0]
    assert "cannot decide the delay" in caplog.text


def test_one_even_coil_with_no_mask_decides_nothing(caplog):
    exam = exam_of(coils=1, acceleration=3, camera_delay_us=10.0, fields="plain")
    maps = given_maps(exam)
    even = ExternalMaps(np.ones_like(maps.sensitivities), maps.b0_hz, np.ones_like(maps.mask))
    assert delays_us(exam.scan(), even) == [0]
    assert "cannot decide the delay" in caplog.text


def test_a_delay_beyond_the_range_is_reported(caplog):
    exam = exam_of(**OBLIQUE, camera_delay_us=60.0)
    assert delays_us(exam.scan(), given_maps(exam)) == pytest.approx([30])
    assert "at the edge of the range" in caplog.text


def test_a_false_minimum_of_an_epi_is_not_passed_off_as_the_delay(caplog):
    exam = exam_of(**OBLIQUE, trajectory="epi", readout_ms=24.0, camera_delay_us=50.0)
    assert delays_us(exam.scan(), given_maps(exam)) == [0]
    assert "cannot decide the delay" in caplog.text


def test_every_trial_takes_the_same_samples():
    exam = exam_of(trajectory="epi-lines", fields="plain")
    task = next(tasks_of(exam.scan(), given_maps(exam)))
    trimmed = task.with_rows(task.rows_covered((-30e-6, 30e-6)))
    times = [replace(trimmed, delay_s=delay_s).shots().times for delay_s in (-30e-6, 0.0, 11e-6, 30e-6)]
    assert all(np.array_equal(times[0], other) for other in times)
    assert 0.5 < times[0].size / exam.times.size < 1


def test_a_client_can_ask_for_it(tmp_path):
    exam = exam_of(camera_delay_us=-9.0)
    with serving(tmp_path) as server:
        peer = exchange(server.port, exam.scan(with_calibration=True), inner_config(delay_us="auto"))
    (image,) = peer.images
    assert float(image.meta["nfsense_delay_us"]) == pytest.approx(-9, abs=0.5)
