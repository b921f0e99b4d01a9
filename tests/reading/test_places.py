"""Units of the trajectory, directions, positions and the phase sign."""

import numpy as np
import pytest

from gadgets.simulation import Stream
from nfsense_core import InputError
from tests.reading.scans import true_maps
from tests.support import (
    GOOD,
    OBLIQUE,
    calibrated,
    calibration_of,
    changed,
    difference,
    exam_of,
    images_of,
    results_of,
    with_header,
    with_readouts,
)

EXAM = exam_of(**OBLIQUE, fields="plain", traj_unit="rad/m")
VOXEL = 0.216 / 32
FROM_RAD_PER_M = {
    "normalized": VOXEL / (2 * np.pi),
    "nyquist": VOXEL / np.pi,
    "rad/voxel": VOXEL,
    "cycles/fov": 0.216 / (2 * np.pi),
    "rad/fov": 0.216,
    "1/m": 1 / (2 * np.pi),
    "1/cm": 1e-2 / (2 * np.pi),
    "rad/cm": 1e-2,
    "1/mm": 1e-3 / (2 * np.pi),
    "rad/mm": 1e-3,
}


@pytest.mark.parametrize("unit", FROM_RAD_PER_M)
def test_each_unit_gives_the_same_image_set_or_inferred(unit):
    scan = with_readouts(EXAM.scan(), lambda a: changed(a, traj=a.traj * FROM_RAD_PER_M[unit]))
    assert difference(images_of(EXAM, scan, traj_unit=unit), images_of(EXAM)) < 2e-3
    assert difference(images_of(EXAM, scan), images_of(EXAM)) < 2e-3


def test_a_normalised_traj_refers_to_the_encoded_space():
    exam = exam_of(fields="plain")
    scan = with_header(exam.scan(), r"(<reconSpace>.*?<y>)32", r"\g<1>64")
    (image,) = images_of(exam, scan)
    assert exam.array_nrmse(image.data[0, :, ::2]) < GOOD


def without_directions(stream):
    zero = (0.0, 0.0, 0.0)
    return with_readouts(stream, lambda a: changed(a, read_dir=zero, phase_dir=zero, slice_dir=zero))


def test_directions_of_zero_stand_for_x_y_and_z_where_nothing_depends_on_them(caplog):
    exam = exam_of(fields="plain")
    (image,) = results_of(without_directions(exam.scan()), true_maps(exam))
    assert difference([image], results_of(exam.scan(), true_maps(exam))) < 1e-5
    assert (*image.read_dir, *image.phase_dir) == (1, 0, 0, 0, 1, 0)
    assert "no directions" in caplog.text


@pytest.mark.parametrize("fields", ["plain", "field_terms"])
def test_elsewhere_a_setting_gives_them(fields):
    exam = exam_of(**OBLIQUE, fields=fields)
    scan = without_directions(exam.scan())
    with pytest.raises(InputError, match="Set directions"):
        results_of(scan, calibration_of(exam) if fields == "plain" else true_maps(exam))
    directions = ",".join(map(str, np.ravel(exam.grids[0].axes[::-1])))
    assert difference(images_of(exam, scan, directions=directions), images_of(exam)) < 2e-3


def test_a_prescan_without_directions_takes_the_setting_too():
    exam = exam_of(fields="plain")
    maps = calibrated(without_directions(exam.prescan()), directions="x,y,z")
    assert difference(results_of(exam.scan(), maps), images_of(exam)) < 1e-5


@pytest.mark.parametrize("stated", [2, 0])
def test_a_stack_with_no_centre_partition_takes_it_from_the_acquisitions_or_the_data(stated):
    exam = exam_of(trajectory="stack", slices=4, matrix=24, fields="plain", prescan_3d=False, deviation=0.0)
    flat = with_readouts(exam.scan(), lambda a: changed(a, traj=a.traj[:, :2], idx={"user": (0,) * 6 + (stated, 0)}))
    uncentred = with_header(flat, "<center>2</center>", "<center>0</center>")
    assert difference(images_of(exam, uncentred, output="complex"), images_of(exam, flat, output="complex")) == 0


def test_slices_at_one_position_are_named_and_a_setting_spreads_them(caplog):
    exam = exam_of(fields="plain", slices=3, thickness_mm=15.0)
    piled = with_readouts(exam.scan(), lambda a: changed(a, position=tuple(np.multiply(exam.grids[1].centre_m, 1e3))))
    assert difference(images_of(exam, piled, slice_spacing_mm=15), images_of(exam)) < 1e-5
    assert "same position" not in caplog.text
    results_of(piled, calibration_of(exam))
    assert "slice_spacing_mm" in caplog.text


def without_vendor(stream):
    return with_header(stream, "<systemVendor>.*</systemVendor>", "")


def test_a_guessed_phase_sign_says_so(caplog):
    exam = exam_of(fields="plain")
    assert difference(images_of(exam, without_vendor(exam.scan())), images_of(exam)) == 0  # the prescan's holds
    assert "guess" not in caplog.text
    results_of(without_vendor(exam.scan()), calibrated(without_vendor(exam.prescan())))
    assert "is a guess" in caplog.text


@pytest.mark.parametrize(("change_hz", "is_told"), [(1, False), (-40, True)])
def test_only_a_real_change_of_frequency_suggests_a_new_shim(change_hz, is_told, caplog):
    scan, before = EXAM.scan(), round(calibration_of(EXAM).exam.resonance_hz)
    images_of(EXAM, Stream(scan.header.replace(b"%d" % before, b"%d" % (before + change_hz)), scan.messages))
    assert ("shim" in caplog.text) == is_told
