"""`r2star=true`, from the prescan to the image."""

from dataclasses import replace

import numpy as np
import pytest

from gadgets.calibration import load_calibration, save_calibration
from gadgets.calibration.external import load_external_maps
from gadgets.simulation import Exam, Protocol, operator_sum
from gadgets.simulation.subject import Head
from nfsense_core import InputError, reconstruct
from tests.calibration.test_file import FIXTURE
from tests.support import calibrated, calibration_of, difference, exam_of, images_of, results_of

DECAY = {"decay": True, "readout_ms": 40.0, "dwell_us": 20.0, "echo_times_ms": (3.0, 6.0, 9.0, 12.0)}


class NearSinus(Head):
    def r2star(self, positions):
        return super().r2star(positions) + 250 * np.exp(-np.sum((positions - [0, -0.05, 0]) ** 2, axis=1) / 0.012**2)


@pytest.mark.parametrize(("trajectory", "limit"), [("spiral", 0.07), ("spiral-in", 0.06), ("epi", 0.04)])
def test_the_image_is_sharp_and_has_the_contrast_of_its_echo_time(trajectory, limit):
    """Voxels of 200/s are 3000 times stronger at the start of a spiral-in, and must not take CG's steps."""
    exam = Exam(Protocol(trajectory=trajectory, **DECAY), NearSinus(edge_mm=11, hot_spot_hz=20, shim_hz=5))
    assert exam.nrmse(*images_of(exam, iterations="auto", r2star=True)) < limit  # without it, both spirals give 0.11


def test_the_map_is_stored_and_shown_but_changes_no_image_by_itself(tmp_path):
    exam = exam_of(**DECAY)
    save_calibration(calibration_of(exam), tmp_path / "maps")
    stored, scan = load_calibration(tmp_path / "maps"), exam.scan()
    assert stored.echo_times_s == pytest.approx((3e-3, 6e-3, 9e-3, 12e-3))
    main, *_, shown = results_of(scan, stored, output_maps=True)
    assert (shown.image_series_index, shown.meta["nfsense_content"]) == (8, "r2star")
    assert np.median(abs(shown.data[0] - exam.true_maps().r2star)[exam.inside()]) < 2
    without = replace(stored, stacks=tuple(replace(stack, r2star=None) for stack in stored.stacks))
    assert difference([main], results_of(scan, without)) == 0


def test_the_simulators_two_sums_decay_alike():
    protocol = Protocol(trajectory="spiral-in", snr=None, **DECAY)
    first, second = (exam.scan().messages[-1].data for exam in (Exam(protocol), Exam(protocol, None, operator_sum)))
    assert np.linalg.norm(first - second) < 1e-3 * np.linalg.norm(first)


@pytest.mark.parametrize(
    ("times_ms", "cause"),
    [((3.0,), "only one echo"), ((3.0, 9.0), "only 2 echoes within 6 ms"), ((3.0, 3.5, 4.0), "3 echoes within 1 ms")],
)
def test_too_few_or_too_close_echoes_are_refused(times_ms, cause):
    exam = exam_of(**DECAY | {"echo_times_ms": times_ms})
    with pytest.raises(InputError, match=f"{cause}. Acquire .* 3 or more echoes .* 3 ms, or set r2star=false"):
        results_of(exam.scan(), calibrated(exam.prescan()), r2star=True)


def test_maps_without_r2star_are_refused_with_the_reason(tmp_path):
    exam = exam_of(**DECAY)
    scan, external = exam.scan(), load_external_maps(exam.write_maps(tmp_path / "maps.npz"), 10**8)
    with pytest.raises(InputError, match=r"of format 1.* Calibrate or send the prescan again, or set r2star=false"):
        results_of(scan, load_calibration(FIXTURE), r2star=True)
    with pytest.raises(InputError, match=r"an \.npz has none"):
        results_of(scan, external, r2star=True)
    with pytest.raises(InputError, match="self_calibrate gives none"):
        results_of(scan, None, r2star=True, self_calibrate=True)


def test_reconstruct_takes_the_decay_only_when_asked():
    exam = Exam(Protocol(**DECAY), Head(edge_mm=11, hot_spot_hz=20, shim_hz=5))
    maps = exam.true_maps()
    maps = replace(maps, grid=maps.grid.in_frame(exam.to_scanner))
    arrays = {"times": exam.times[None], "terms": exam.played_terms()[None], "threads": 1}
    data = exam.scan().messages[-1].data.T[None]
    plain, corrected = (reconstruct(data, **arrays, maps=maps, r2star=r2star).image for r2star in (False, True))
    assert exam.array_nrmse(corrected) < 0.6 * exam.array_nrmse(plain)
    for r2star, message in ((None, "needs maps.r2star"), (np.ones(3), r"has the shape \(3,\)")):
        with pytest.raises(InputError, match=message):
            reconstruct(data, **arrays, maps=replace(maps, r2star=r2star), r2star=True)
