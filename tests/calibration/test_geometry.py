"""Maps on the scan's grid against the simulator's truth, however the prescan lies."""

from dataclasses import replace

import numpy as np
import pytest

from gadgets.mrd.messages import Flag
from gadgets.simulation import Stream
from gadgets.simulation.geometry import prescan_grids
from nfsense_core import InputError
from tests.calibration.prescans import (
    VOLUME,
    assert_right,
    errors_of,
    keeping,
    renumbered,
    simulated,
    with_limit,
    with_size,
)
from tests.support import calibrated, changed, is_readout, settings_of, with_header, with_readouts

PROTOCOLS = {
    "plain": {},
    "no readout oversampling": {"readout_oversampling": 1},
    "odd sizes": {"matrix": (33, 29), "readout_oversampling": 1},
    "odd sizes, oversampled": {"matrix": (33, 29), "vendor": "GE"},
    "left-handed": {"left_handed": True, "slices": 3, "thickness_mm": 12.0},
    "interleaved": {"slices": 5, "interleaved": True, "thickness_mm": 12.0},
    "the other sign": {"vendor": "Philips"},
    "a declared sign": {"phase_sign": -1},
    "sagittal": {"rotation_deg": (0.0, 90.0, 0.0)},
    "finer": {"prescan_matrix": (48, 40), "prescan_fov_mm": (260.0, 230.0)},
    "coarser": {"prescan_matrix": 32, "matrix": 36},
    "tilted": {"prescan_rotation_deg": (10.0, -4.0, 70.0), "prescan_spare_slices": 3, "thickness_mm": 7.0},
    "two echoes": {"echo_times_ms": (4.92, 7.38)},
    "uneven echoes": {"echo_times_ms": (4.0, 6.0, 15.0)},
    "no noise scan": {"noise_scans": "neither"},
    "no noise": {"snr": None},
    "tiny numbers": {"scale": 1e-6},
    "huge numbers": {"scale": 1e9},
}


@pytest.mark.parametrize("name", PROTOCOLS)
def test_slices_give_the_true_maps(name):
    exam, prescan = simulated(**PROTOCOLS[name])
    assert_right(prescan, exam)


@pytest.mark.parametrize("change", [{}, {"vendor": "GE", "left_handed": True}, {"slices": 2, "matrix": (25, 23)}])
def test_a_volume_gives_the_true_maps(change):
    exam, prescan = simulated(**VOLUME | change)
    assert_right(prescan, exam, 2, 0.03)


def test_a_shift_by_one_voxel_fails_that_measure():
    exam, _ = simulated()
    calibration = calibrated(simulated()[1])
    (maps,) = calibration.stacks
    centre = maps.grid.centre_m + np.multiply(maps.grid.axes[1], maps.grid.spacing_m[1])
    errors = errors_of(replace(calibration, stacks=(replace(maps, grid=replace(maps.grid, centre_m=centre)),)), exam)
    assert errors.b0_hz > 3
    assert errors.sensitivity > 0.05


@pytest.mark.parametrize("protocol", [{"matrix": (33, 30)}, VOLUME])
def test_a_calibration_read_with_the_wrong_sign_can_be_turned(protocol):
    exam, prescan = simulated(**protocol)
    errors = errors_of(calibrated(prescan, phase_sign=-1).with_phase_sign(1), exam)
    assert errors.b0_hz < 2
    assert errors.sensitivity < 0.03


def test_phase_oversampling_takes_its_step_from_the_encoded_field_of_view():
    exam, prescan = simulated(prescan_matrix=(32, 40), prescan_fov_mm=(216.0, 270.0))
    prescan = with_size(prescan, "reconSpace", "fieldOfView_mm", "y", 216)
    assert_right(with_size(prescan, "reconSpace", "matrixSize", "y", 32), exam)


def test_slice_oversampling_is_cropped():
    exam, prescan = simulated(**VOLUME)
    prescan = with_size(with_size(prescan, "reconSpace", "fieldOfView_mm", "z", 96), "reconSpace", "matrixSize", "z", 6)
    assert_right(prescan, exam, 2, 0.03)
    assert calibrated(prescan).stacks[0].grid.shape[0] == 6


@pytest.mark.parametrize(
    ("space", "axis", "size"),
    [("reconSpace", "x", 96), ("reconSpace", "y", 51), ("encodedSpace", "z", 2), ("encodedSpace", "y", "31.9996")],
)
def test_sizes_that_leave_the_voxels_where_they_are(space, axis, size):
    exam, prescan = simulated()
    assert_right(with_size(prescan, space, "matrixSize", axis, size), exam)


def test_a_field_of_view_in_metres_needs_a_setting():
    exam, prescan = simulated(readout_oversampling=1)
    for space in ("encodedSpace", "reconSpace"):
        for axis, size in zip("xyz", (0.216, 0.216, 0.004), strict=True):
            prescan = with_size(prescan, space, "fieldOfView_mm", axis, size)
    with pytest.raises(InputError, match=r"0\.216.*fov_unit"):
        calibrated(prescan)
    assert_right(prescan, exam, fov_unit="m")


def two_stacks(**second):
    (exam, prescan), (other, more) = simulated(slices=2), simulated(slices=2, **second)
    lines = list(filter(is_readout, renumbered(more, "slice", lambda number: number + 2).messages))
    return exam, other, with_limit(Stream(prescan.header, prescan.messages + lines), "slice", 0, 3)


@pytest.mark.parametrize("second", [{"rotation_deg": (90.0, 0.0, 0.0)}, {"offset_mm": (0.0, 0.0, -30.0)}])
def test_each_of_two_stacks_serves_its_own_scan(second):
    *exams, prescan = two_stacks(**second)
    for exam in exams:
        assert_right(prescan, exam)


def test_a_stack_beside_the_object_does_not_spoil_the_other(caplog):
    exam, beside, prescan = two_stacks(rotation_deg=(0.0, 0.0, 0.0), offset_mm=(0.0, 0.0, 150.0))
    assert_right(prescan, exam)
    assert "Slices [2, 3] of the prescan show no object" in caplog.text
    maps = calibrated(prescan).maps_on(beside.grids[0], settings_of(r2star=True))
    assert not maps.mask.any() and not maps.r2star.any()


def test_a_narrow_gap_between_slices_is_bridged_and_a_wide_one_is_not():
    exam, prescan = simulated(slices=7)

    def only(*numbers):
        kept = renumbered(keeping(prescan, lambda idx: idx.slice in numbers), "slice", numbers.index)
        return with_limit(kept, "slice", 0, len(numbers) - 1)

    assert_right(only(0, 1, 3, 6), exam)
    with pytest.raises(InputError, match="does not cover"):
        calibrated(only(0, 6)).maps_on(exam.grids[3], settings_of())


def test_slices_without_positions_or_counters_of_their_own_are_refused():
    _, prescan = simulated(slices=2)
    with pytest.raises(InputError, match=r"same position.*prescan_slice_spacing_mm"):
        calibrated(with_readouts(prescan, lambda line: changed(line, position=(0, 0, 0))))
    with pytest.raises(InputError, match=r"idx\.slice of its own"):
        calibrated(renumbered(prescan, "slice", lambda _: 0), duplicates="average")


def test_mask_settings_of_the_calibration_hold_until_the_scan_overrides_them():
    exam, prescan = simulated()

    def voxels(at_calibration, **at_scan):
        return calibrated(prescan, **at_calibration).maps_on(exam.grids[0], settings_of(**at_scan)).mask.sum()

    assert voxels({}, mask_grow_mm=-8) < voxels({}) < voxels({"mask_grow_mm": 8}) < voxels({"mask": False}) == 32**2
    assert voxels({"mask": False, "mask_grow_mm": 8}, mask=True, mask_grow_mm=0) == voxels({})


def test_slices_at_their_stack_s_centre_are_spread_by_a_setting():
    exam, prescan = simulated(slices=3, thickness_mm=12.0)
    centred = with_readouts(prescan, lambda line: changed(line, position=exam.protocol.offset_mm))
    assert_right(centred, exam, prescan_slice_spacing_mm=12)


@pytest.mark.parametrize("protocol", [{}, {"vendor": "GE"}, {"bipolar": True, "echo_times_ms": (2.5, 4)}, VOLUME])
def test_a_shift_that_the_converter_undid_is_made_again(protocol):
    exam, prescan = simulated(**protocol | {"odd_echo_rad": 0.0})
    (grid,) = prescan_grids(exam.protocol)
    turns = np.array(grid.axes) @ grid.centre_m / grid.fov_m * (grid.shape[0] > 1, 1, 0.5)

    def undone(line):
        idx, samples = line.head.idx, np.arange(line.data.shape[1]) - line.data.shape[1] // 2
        phase = turns[:2] @ (
            np.array([idx.kspace_encode_step_2, idx.kspace_encode_step_1]) - np.array(grid.shape[:2]) // 2
        )
        phase = phase + turns[2] * (samples[::-1] if line.has(Flag.REVERSE) else samples)
        data = line.data * np.exp(2j * np.pi * exam.protocol.sign * phase).astype(np.complex64)
        return changed(line, data=data, center_sample=line.head.center_sample + 2 * line.has(Flag.REVERSE))

    limits = (2, 0.03) if protocol is VOLUME else (1, 0.015)
    marker = "<userParameterLong><name>undoFieldOfViewShifts</name><value>1</value></userParameterLong>"
    marked = with_header(prescan, "</ismrmrdHeader>", rf"<userParameters>{marker}</userParameters>\g<0>")
    assert_right(with_readouts(marked, undone), exam, *limits)
    assert_right(with_readouts(prescan, undone), exam, *limits, prescan_demodulated=False)
    assert_right(marked, exam, *limits, prescan_demodulated=True)
