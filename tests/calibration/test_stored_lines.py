"""Prescans that are chopped, filled with zeros, or count their echoes in another counter."""

import numpy as np
import pytest

from tests.calibration.prescans import VOLUME, assert_right, assert_same, errors_of, keeping, simulated, with_limit
from tests.support import calibrated, changed, with_readouts

EXAM, PRESCAN = simulated()


def scaled(prescan, factor):
    return with_readouts(prescan, lambda line: changed(line, data=line.data * factor(line.head.idx)))


def test_a_chopped_prescan(caplog):
    assert_right(PRESCAN, EXAM)
    assert "prescan_chop" not in caplog.text
    chopped = scaled(PRESCAN, lambda idx: (-1) ** idx.kspace_encode_step_1)
    assert_right(chopped, EXAM, prescan_chop="lines")
    assert "prescan_chop" not in caplog.text
    assert_right(chopped, EXAM)
    assert "prescan_chop=off" in caplog.text
    assert errors_of(calibrated(chopped, prescan_chop="off"), EXAM).sensitivity > 0.3


def test_a_chopped_prescan_of_one_coil_that_lights_one_side():
    _, prescan = simulated(coils=1)
    assert_same(calibrated(scaled(prescan, lambda idx: (-1) ** idx.kspace_encode_step_1)), calibrated(prescan))


def test_a_volume_that_is_chopped_along_both_axes():
    _, prescan = simulated(**VOLUME)
    chopped = scaled(prescan, lambda idx: (-1) ** (idx.kspace_encode_step_1 + idx.kspace_encode_step_2))
    assert_same(calibrated(chopped), calibrated(prescan))


@pytest.mark.parametrize("chop", [1, -1])
def test_lines_of_zeros_count_as_not_acquired(chop):
    def is_acquired(idx):
        return idx.kspace_encode_step_1 % 2 == 0 or 10 <= idx.kspace_encode_step_1 < 22

    filled = scaled(PRESCAN, lambda idx: is_acquired(idx) * chop**idx.kspace_encode_step_1)
    assert_right(filled, EXAM)
    if chop == 1:
        assert_same(calibrated(filled), calibrated(keeping(PRESCAN, is_acquired)))


def test_partial_fourier_that_is_filled_with_zeros():
    filled = scaled(PRESCAN, lambda idx: idx.kspace_encode_step_1 >= 8)
    assert_same(calibrated(filled), calibrated(keeping(PRESCAN, lambda idx: idx.kspace_encode_step_1 >= 8)))


@pytest.mark.parametrize("counter", ["set", "repetition"])
def test_echoes_in_another_counter(counter, caplog):
    moved = with_readouts(PRESCAN, lambda line: changed(line, idx={counter: line.head.idx.contrast, "contrast": 0}))
    undeclared = with_limit(with_limit(moved, "contrast", 0, 0), counter, 0, 0)
    calibrated(undeclared)
    assert "prescan_echo_counter=set" in caplog.text
    assert_right(undeclared, EXAM, prescan_echo_counter=counter)
    assert_right(with_limit(undeclared, counter, 0, 3), EXAM)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_shift_that_was_undone_is_no_chop(sign, caplog):
    exam, prescan = simulated(offset_mm=(0.0, 54.0, 0.0), rotation_deg=(0.0, 0.0, 0.0), phase_sign=sign)
    grid = exam.grids[0]
    turns = np.dot(grid.axes[1], grid.centre_m) / grid.fov_m[1]
    assert abs(turns) == pytest.approx(0.25, abs=0.05)
    undone = scaled(prescan, lambda idx: np.complex64(np.exp(2j * np.pi * sign * turns * idx.kspace_encode_step_1)))
    assert_right(undone, exam, prescan_demodulated=False)
    assert "prescan_chop" not in caplog.text
