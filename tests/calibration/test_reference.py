"""Undersampled prescans and their reference lines."""

import pytest

from gadgets.mrd.messages import Flag
from gadgets.simulation import Stream
from nfsense_core import InputError
from tests.calibration.prescans import VOLUME, assert_right, errors_of, simulated
from tests.support import calibrated, changed, is_readout, with_header, with_readouts

EXAM, PRESCAN = simulated(prescan_matrix=48)


def undersampled(prescan, is_imaging, is_central, *, separate=False):
    """Both are tests on the counters. A separate reference has another scale and phase."""

    def flagged(line):
        imaging, flags = is_imaging(line.head.idx), line.head.flags
        if not is_central(line.head.idx):
            return line if imaging else None
        if separate:
            return [changed(line, data=3j * line.data, flags=flags | Flag.CALIBRATION)] + [line] * imaging
        return changed(line, flags=flags | (Flag.CALIBRATION_AND_IMAGING if imaging else Flag.CALIBRATION))

    return with_readouts(prescan, flagged)


def every(step):
    return lambda idx: idx.kspace_encode_step_1 % step == 0


def centre(echoes):
    return lambda idx: 12 <= idx.kspace_encode_step_1 < 36 and idx.contrast < echoes


@pytest.mark.parametrize("step", [2, 3])
@pytest.mark.parametrize("echoes", [1, 4])
@pytest.mark.parametrize("separate", [False, True])
def test_reference_lines_of_one_echo_or_all_unfold_every_echo(separate, echoes, step, caplog):
    assert_right(undersampled(PRESCAN, every(step), centre(echoes), separate=separate), EXAM, 1.2, 0.01 * step)
    assert "by GRAPPA" in caplog.text


def test_the_noise_that_unfolding_amplifies_is_smoothed_away():
    exam, prescan = simulated(prescan_matrix=48, coils=16, snr=20.0, echo_times_ms=(2.5, 4.0))
    prescan = undersampled(prescan, every(4), centre(1), separate=True)
    smooth, raw = (errors_of(calibrated(prescan, b0_smoothing=factor), exam).b0_hz for factor in (1, 0))
    assert smooth < 0.65 * raw


@pytest.mark.parametrize("space", [0, 1])
def test_a_separate_reference_may_count_its_own_lines_and_be_shorter(space):
    def renumbered(line):
        if not line.has(Flag.CALIBRATION):
            return line
        idx = {"kspace_encode_step_1": line.head.idx.kspace_encode_step_1 - 12}
        return changed(line, data=line.data[:, 24:72], center_sample=24, idx=idx, encoding_space_ref=space)

    prescan = with_readouts(undersampled(PRESCAN, every(2), centre(1), separate=True), renumbered)
    assert_right(with_header(prescan, "<encoding>.*</encoding>", r"\g<0>\g<0>"), EXAM, 1.2, 0.02)


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize(
    "is_imaging",
    [
        every(2),
        lambda idx: (idx.kspace_encode_step_1 + idx.kspace_encode_step_2) % 2 == 0,
        lambda idx: idx.kspace_encode_step_1 % 2 == idx.kspace_encode_step_2 % 2 == 0,
    ],
)
def test_a_volume_is_unfolded_along_both_axes(is_imaging, separate, caplog):
    def is_central(idx):
        return 4 <= idx.kspace_encode_step_1 < 20 and 2 <= idx.kspace_encode_step_2 < 10 and idx.contrast == 0

    exam, prescan = simulated(**VOLUME | {"coils": 12})
    assert_right(undersampled(prescan, is_imaging, is_central, separate=separate), exam, 3, 0.04)
    assert "by GRAPPA" in caplog.text


@pytest.mark.parametrize("separate", [False, True])
def test_one_coil_gets_its_maps_from_the_centre(separate, caplog):
    exam, prescan = simulated(prescan_matrix=48, coils=1)
    assert_right(undersampled(prescan, every(2), centre(4), separate=separate), exam, 1.5)
    assert "are coarse" in caplog.text
    calibrated(undersampled(prescan, every(2), centre(1), separate=separate)).warn_of_missing_b0()
    assert "B0 map is zero" in caplog.text


def test_an_undersampled_prescan_without_a_centre_is_refused_but_not_as_incomplete():
    with pytest.raises(InputError, match=r"^The prescan's 24 lines leave no fully sampled centre"):
        calibrated(undersampled(PRESCAN, every(2), centre(0)))


@pytest.mark.parametrize("separate", [False, True])
def test_an_undersampled_prescan_that_is_cut_short_is_incomplete(separate):
    whole = undersampled(simulated(prescan_matrix=48, slices=2)[1], every(2), centre(1), separate=separate)
    lines = list(filter(is_readout, whole.messages))
    for count in range(5, len(lines), 17):
        with pytest.raises(InputError, match="incomplete"):
            calibrated(Stream(whole.header, lines[:count]))
