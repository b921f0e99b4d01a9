import numpy as np
import pytest

from gadgets.mrd.header import parse_header
from gadgets.simulation import Stream
from gadgets.stages import delay
from gadgets.stages.model.context import Context
from gadgets.tools.check import report, take_trial_slice
from gadgets.tools.check.search import closest_rival
from gadgets.tools.check.trials import Trial
from nfsense_core.errors import InputError
from nfsense_core.sense import Reconstruction
from tests.check.mistakes import MISTAKES, findings_of, given_maps, only_noise, traj
from tests.support import OBLIQUE, calibration_of, changed, exam_of, read_images, settings_of, with_readouts

SMALL = {"matrix": 20, "coils": 4, "readout_ms": 8.0, "camera_dwell_us": 8.0}
# Other tests here cover their kinds; benchmarks/check.py runs them all.
SLOW = {"wrong delay and B0 sign in --set", "B0 sign and offset", "phase sign and delay", "phase sign, given maps"}
SLOW |= {"phase sign", "swapped axes"}
QUICK = [name for name in MISTAKES if name not in SLOW]


@pytest.mark.parametrize("name", QUICK)
def test_the_words_mend_a_planted_mistake(name):
    mistake = MISTAKES[name]
    exam = mistake.exam(**SMALL)
    findings = findings_of(*mistake.planted(exam), **mistake.settings)
    assert mistake.is_named_by(findings.to_add), "\n".join(report(findings))
    assert "may only make up" not in "".join(report(findings))
    assert bool(findings.refusal) == mistake.is_refused
    assert mistake.error(exam, dict(findings.to_add)) < 1.1 * mistake.error_without(**SMALL)


@pytest.mark.parametrize(
    ("protocol", "settings"),
    [
        ({"trajectory": "epi-lines", "fields": "plain", "snr": None}, {}),
        ({"snr": 10.0, "noise_scans": "neither", "scale": 1e9, "fields": "plain", "shots": 2}, {}),
        ({"camera_delay_us": 10.0}, {"delay_us": "auto"}),
    ],
)
def test_a_right_exam_raises_no_alarm(protocol, settings):
    exam = exam_of(**OBLIQUE, **SMALL, **protocol)
    findings = findings_of(exam.scan(), calibration_of(exam), **settings)
    assert not findings.to_add, "\n".join(report(findings))
    assert "beyond the noise" not in "".join(report(findings))


def test_words_that_only_make_up_for_an_untried_cause_come_with_a_doubt():
    exam = exam_of(**OBLIQUE, **SMALL, fields="plain")
    text = "".join(report(findings_of(traj(lambda k: 1.25 * k)(exam.scan()), given_maps(exam))))
    assert "beyond the noise" in text
    assert ("may only make up" in text) == ("Add: " in text)


def test_a_delay_that_auto_misses_is_named(monkeypatch):
    monkeypatch.setattr(delay, "_decide", lambda *_: 0.0)
    exam = exam_of(**OBLIQUE, **SMALL, fields="plain", camera_delay_us=20.0)
    findings = findings_of(exam.scan(), given_maps(exam), delay_us="auto")
    assert float(findings.to_add["delay_us"]) == pytest.approx(20, abs=1)


def test_a_delay_that_auto_finds_once_the_axes_are_right_is_left_to_it():
    exam = exam_of(**OBLIQUE, **SMALL, fields="plain", camera_delay_us=20.0)
    findings = findings_of(traj(np.fliplr)(exam.scan()), given_maps(exam), delay_us="auto")
    assert "delay_us" in findings.best.changes
    assert findings.to_add == {"axis_map": "+y,+x,+z"}


def test_a_value_that_changes_nothing_hides_no_mirror_image():
    def trial(image, residual):
        return Trial({}, Reconstruction(image, 1, "iterations", (1.0, residual), "exact"), 0.01, 0.01)

    image = np.random.default_rng(0).random((1, 8, 8))
    best, same = trial(image, 0.1), trial(image, 0.1)
    mirrored, worse = trial(image[:, ::-1], 0.1002), trial(image[:, ::-1], 0.2)
    assert closest_rival([same, worse, mirrored], best) is mirrored
    assert closest_rival([worse, same], best) is same


def test_the_command_prints_words_that_recon_takes(nfsense, tmp_path):
    exam = exam_of(**OBLIQUE, **SMALL, fields="plain")
    given = [exam.scan().write(tmp_path / "scan.h5"), "--maps", exam.write_maps(tmp_path / "maps.npz")]
    given += ["--set", "phase_sign=-1", "--set", "threads=1"]
    checked = nfsense("check", *given)
    assert (checked.status, checked.out.splitlines()[-1]) == (1, "Add: --set phase_sign=+1")
    corrected = nfsense("recon", *given, *checked.out.split()[-2:], "-o", tmp_path / "out.h5")
    assert corrected.status == 0
    assert "badly" not in corrected.err
    assert exam.nrmse(read_images(tmp_path / "out.h5")[0]) < 0.04


def test_a_pure_mirror_image_is_left_open(nfsense, tmp_path):
    exam = exam_of(**OBLIQUE, **SMALL, fields="plain")
    scan, prescan = exam.scan().write(tmp_path / "scan.h5"), exam.prescan().write(tmp_path / "prescan.h5")
    checked = nfsense("check", scan, "--prescan", prescan, "--set", "threads=1")
    assert (checked.status, checked.out.splitlines()[-1]) == (0, "The present settings are best.")
    assert (
        "cannot decide the phase sign: phase_sign=-1 fits as well, and gives a turned or mirrored image" in checked.out
    )


def excerpt_of(scan, maps):
    return take_trial_slice(parse_header(scan.header), scan.messages, settings_of(), Context(maps=maps))


def test_a_slice_with_signal_is_taken_and_the_later_repetitions_stay_unread():
    exam = exam_of(**SMALL, slices=3, repetitions=5, reuse_signal=True)
    spoil = [only_noise, lambda readout: readout, lambda readout: changed(readout, data=readout.data * np.nan)]
    scan = with_readouts(exam.scan(), lambda readout: spoil[readout.head.idx.slice](readout))
    messages = iter(scan.messages)
    assert str(excerpt_of(Stream(scan.header, messages), calibration_of(exam)).index) == "slice 1"
    assert len(list(messages)) >= 2 * 3 * 4 - 2


def test_a_scan_of_noise_is_refused():
    exam = exam_of(**SMALL)
    with pytest.raises(InputError, match="mostly noise"):
        excerpt_of(with_readouts(exam.scan(), only_noise), given_maps(exam))


def test_a_refusal_that_no_setting_mends_is_passed_on():
    exam = exam_of(**SMALL)
    scan = exam.scan()
    without_waveforms = Stream(scan.header, [message for message in scan.messages if hasattr(message, "traj")])
    with pytest.raises(InputError, match="no waveform came"):
        findings_of(without_waveforms, given_maps(exam))
