"""Each image carries the warnings that concern it, and no others."""

import json
import logging
from xml.etree import ElementTree

import numpy as np
import pytest

from gadgets.calibration import Calibration
from gadgets.mrd.images import warning_attributes, warnings_of
from gadgets.mrd.library import ismrmrd
from gadgets.warning_log import hearing
from tests.camera.skope import edit, unmonitored, write_skope
from tests.support import (
    calibration_of,
    changed,
    exam_of,
    images_of,
    read_images,
    results_of,
    with_header,
    with_readouts,
)

SMALL = {"matrix": 24, "coils": 4, "readout_ms": 6.0, "slices": 2}
SERIES = exam_of(**SMALL, repetitions=2)
log = logging.getLogger("nfsense_core.test")


def carrying(words, images):
    """The slice and repetition of each image that carries a warning with these words."""
    return [(image.slice, image.repetition) for image in images if any(words in text for text in warnings_of(image))]


def test_a_sound_image_has_no_warning_and_no_comment():
    names = {name for image in images_of(SERIES) for name in image.meta}
    assert not [name for name in names if "omment" in name or "warning" in name]


def test_what_is_logged_once_for_the_scan_is_in_every_image(caplog):
    scan = with_header(SERIES.scan(), "<TR>[^<]*", "<TR>&lt;b&gt;µ\u0085]]&gt;")
    scan = with_readouts(scan, lambda m: changed(m, data=m.data * np.float32([[1], [0], [1], [1]])))
    images = images_of(SERIES, scan, output_phase=True, iterations=4)
    assert (len(carrying("Dead channels", images)), caplog.text.count("Dead channels")) == (8, 1)
    values = [value.text for value in ElementTree.fromstring(images[-1].attribute_string).iter("value")]
    assert "The header's TR is '<b>µ\\x85]]>', and was passed over." in values
    comment = r"WARNING: The header's TR is '<b>u\x85]]>', and was passed over. (+1 more)"
    assert images[-1].meta["GADGETRON_ImageComment"] == images[-1].meta["ImageComment"] == comment


def test_each_image_that_fits_badly_says_so_and_does_not_blame_noise(caplog):
    def spoil(readout):
        ramp = np.exp(3j * np.linspace(0, 1, readout.data.shape[1]) ** 0.3 * np.arange(4)[:, None])
        return changed(readout, data=(readout.data * ramp).astype(np.complex64)) if readout.head.idx.slice else readout

    results = results_of(with_readouts(SERIES.scan(), spoil), calibration_of(SERIES), iterations="auto")
    images = [result for result in results if isinstance(result, ismrmrd.Image)]
    assert (carrying("explains the data badly", images), caplog.text.count("badly")) == ([(1, 0), (1, 1)], 1)
    assert [image.meta["nfsense_stop_reason"] for image in images[:2]] == ["noise", "model error"]
    assert images[1].meta["ImageComment"] == "WARNING: The model explains the data badly."


def test_what_is_said_of_a_slices_maps_stays_with_that_slice(monkeypatch):
    maps_on, calls = Calibration.maps_on, []

    def doubtful_at_first(*arguments):
        calls.append(1)
        if len(calls) == 1:
            log.warning("These maps are doubtful.")
        return maps_on(*arguments)

    monkeypatch.setattr(Calibration, "maps_on", doubtful_at_first)
    assert carrying("doubtful", images_of(SERIES, iterations=4)) == [(0, 0), (0, 1)]


def test_missing_readouts_and_clipping_are_told_to_that_image_alone():
    exam = exam_of(**SMALL, shots=4, repetitions=2, signal_change=(1.0, 5.0))

    def lacking(readout):
        idx = readout.head.idx
        return None if (idx.slice, idx.repetition, idx.kspace_encode_step_1) == (1, 0, 2) else readout

    images = images_of(exam, with_readouts(exam.scan(), lacking), output_type="uint16", output_phase=True)
    assert carrying("3 of 4 acquisitions", images) == [(1, 0)] * 2
    assert carrying("do not fit 12 bits", images) == [(0, 1), (1, 1)]


@pytest.mark.parametrize("source", ["--prescan", "--maps"])
def test_warnings_of_the_prescan_and_the_camera_reach_the_files(nfsense, tmp_path, monkeypatch, source):
    monkeypatch.chdir(tmp_path)
    exam = exam_of(**SMALL)
    prescan = with_readouts(exam.prescan(), lambda m: changed(m, data=m.data * np.float32([[1], [0], [1], [1]])))
    prescan.write("prescan.h5")
    unmonitored(exam).write("scan.h5")
    camera = write_skope(tmp_path, exam, stem="7_Doe_Jane")
    edit(camera, "acquisitionResults.status.inconsistentTriggers", True)
    nfsense("calibrate", "prescan.h5", "-o", "maps")
    arguments = ["recon", "scan.h5", source, "maps" if source == "--maps" else "prescan.h5", "--camera", camera.name]
    arguments += ["--set", "iterations=4", "--set", "b0_smoothing=2"]
    assert nfsense(*arguments, "-o", "out.nii").err.count("Dead channels of the prescan") == 1
    nfsense(*arguments, "-o", "out.h5")
    own = json.loads((tmp_path / "out.json").read_text())["nfsense"]
    for texts in (own["Warnings"], *map(warnings_of, read_images("out.h5"))):
        assert "Dead channels of the prescan were dropped: [1]." in texts
        assert "The camera reports inconsistentTriggers in [file]; its recordings may be faulty." in texts
    assert (own["Settings"].get("b0_smoothing"), own["Settings"]["iterations"]) == (
        {"--prescan": "2.0"}.get(source),
        "4",
    )


def test_texts_are_bounded_and_name_no_folder():
    with hearing() as heard:
        log.warning("Cannot write %s: full. It is in rad/m, or 1/(2 x).", "/data/Doe/cache")
        for number in range(99):
            log.warning("%d\n%s", number, "word " * 999)
    assert heard.texts[0] == "Cannot write [file]: full. It is in rad/m, or 1/(2 x)."
    assert (len(heard.texts), max(map(len, heard.texts)), "\n" in heard.texts[1]) == (40, 600, False)
    assert len(warning_attributes(heard.texts[1:])["ImageComment"]) < 128
