"""Prescans that leave lines or samples out on purpose, or read them backwards."""

import numpy as np
import pytest

from gadgets.mrd.messages import Flag
from nfsense_core import InputError
from tests.calibration.prescans import (
    VOLUME,
    assert_right,
    assert_same,
    keeping,
    renumbered,
    reordered,
    simulated,
    with_limit,
    without_limit,
)
from tests.support import calibrated, changed, with_readouts

LINES = "kspace_encoding_step_1"
TIMES_MS = (2.5, 4.0, 5.5, 7.0, 8.5)


@pytest.mark.parametrize(("first", "last", "renumber"), [(8, 31, False), (8, 31, True), (0, 23, False)])
def test_partial_fourier_lines_are_placed_by_the_limits_centre(first, last, renumber):
    exam, prescan = simulated()
    shift = first * renumber
    prescan = keeping(prescan, lambda idx: first <= idx.kspace_encode_step_1 <= last)
    prescan = renumbered(prescan, "kspace_encode_step_1", lambda number: number - shift)
    assert_right(with_limit(prescan, LINES, first - shift, last - shift, 16 - shift), exam, 1.5)


def test_partial_fourier_in_both_directions_of_a_volume():
    exam, prescan = simulated(**VOLUME)
    prescan = keeping(prescan, lambda idx: idx.kspace_encode_step_1 >= 4 and idx.kspace_encode_step_2 <= 10)
    assert_right(with_limit(with_limit(prescan, LINES, 4, 23, 12), "kspace_encoding_step_2", 0, 10, 6), exam, 2, 0.03)


def test_an_elliptical_volume():
    exam, prescan = simulated(**VOLUME)

    def inside(idx):
        return np.hypot(idx.kspace_encode_step_1 / 12 - 1, idx.kspace_encode_step_2 / 6 - 1) <= 1

    assert_right(keeping(prescan, inside), exam, 2, 0.03)


def asymmetric(line):
    return changed(line, data=line.data[:, 16:], center_sample=line.head.center_sample - 16)


@pytest.mark.parametrize("bipolar", [False, True])
def test_an_asymmetric_echo_is_placed_by_center_sample(bipolar, caplog):
    exam, prescan = simulated(bipolar=bipolar)
    assert_right(with_readouts(prescan, asymmetric), exam, 2, 0.02)
    assert "peaks" not in caplog.text


def test_an_echo_peak_far_from_the_declared_centre_is_logged(caplog):
    exam, prescan = simulated()
    assert_right(with_readouts(prescan, lambda line: changed(line, center_sample=26)), exam, 1.5)
    assert "peaks +6 samples" in caplog.text


def test_a_center_sample_that_was_never_filled_in_means_the_middle(caplog):
    _, prescan = simulated()
    assert_same(calibrated(with_readouts(prescan, lambda line: changed(line, center_sample=0))), calibrated(prescan))
    assert "center_sample of 0" in caplog.text


def test_discarded_samples_are_not_data():
    def padded(line):
        data = np.pad(line.data, ((0, 0), (3, 5)), constant_values=np.nan)
        return changed(line, data=data, discard_pre=3, discard_post=5, center_sample=line.head.center_sample + 3)

    exam, prescan = simulated(bipolar=True)
    assert_right(with_readouts(prescan, padded), exam)


@pytest.mark.parametrize("centre_error", [-1, 0, 1])
@pytest.mark.parametrize(("echoes", "oversampling"), [(2, 1), (2, 2), (3, 2), (4, 1), (5, 2)])
def test_reversed_lines_give_or_take_one_sample(echoes, oversampling, centre_error, caplog):
    exam, prescan = simulated(
        bipolar=True,
        echo_times_ms=TIMES_MS[:echoes],
        readout_oversampling=oversampling,
        odd_echo_rad=0.3 * (echoes > 2),
    )

    def moved(line):
        return changed(line, center_sample=line.head.center_sample + centre_error * line.has(Flag.REVERSE))

    assert_right(with_readouts(prescan, moved), exam, 1.2)
    assert ("shift" in caplog.text) == (echoes < 4)


def test_reversed_lines_within_an_echo_are_flipped_with_a_warning(caplog):
    def alternating(line):
        if line.head.idx.kspace_encode_step_1 % 2:
            return line
        return changed(line, data=line.data[:, ::-1], flags=line.head.flags | Flag.REVERSE)

    exam, prescan = simulated()
    assert_right(with_readouts(prescan, alternating), exam)
    assert "within one echo" in caplog.text


def test_surplus_lines_are_dropped_and_never_wrapped(caplog):
    def with_surplus(line):
        surplus = changed(line, data=1e3 * line.data, idx={"kspace_encode_step_1": 32})
        return [line, surplus] if line.head.idx.kspace_encode_step_1 == 16 else line

    _, prescan = simulated()
    assert_same(calibrated(with_limit(with_readouts(prescan, with_surplus), LINES, 0, 32, 16)), calibrated(prescan))
    assert "4 lines of the prescan lie beyond" in caplog.text


@pytest.mark.parametrize(
    "order", [lambda idx: abs(idx.kspace_encode_step_1 - 16), lambda idx: (-idx.contrast, -idx.kspace_encode_step_1)]
)
def test_lines_may_come_in_any_order_and_without_limits(order):
    _, prescan = simulated(slices=2)
    assert_same(calibrated(without_limit(reordered(prescan, order), "encodingLimits")), calibrated(prescan))


def test_limits_that_overstate_partial_fourier_are_borne_where_the_stream_is_clearly_whole():
    exam, prescan = simulated()
    assert_right(reordered(keeping(prescan, lambda idx: idx.kspace_encode_step_1 >= 8), lambda _: 0), exam, 1.5)
    early_end = keeping(prescan, lambda idx: idx.kspace_encode_step_1 < 24)
    with pytest.raises(InputError, match="24 of 32 lines"):
        calibrated(early_end)
    early_end.messages[-1] = changed(early_end.messages[-1], flags=Flag.LAST_IN_SLICE)
    assert_right(early_end, exam, 1.5)
