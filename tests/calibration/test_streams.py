"""Echo times, channels and repeats; streams that are cut short, too large, or no prescan."""

import tracemalloc

import numpy as np
import pytest

from gadgets.mrd.header import parse_header
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.simulation import Stream
from gadgets.stages.chain import open_stream
from gadgets.stages.model.context import Context
from gadgets.stages.noise import NoiseScans
from gadgets.stages.prescan import Prescan
from nfsense_core import InputError
from tests.calibration.prescans import (
    VOLUME,
    assert_right,
    assert_same,
    keeping,
    renumbered,
    reordered,
    simulated,
    with_echo_times,
    with_limit,
    with_size,
    without_limit,
)
from tests.maps.phantoms import mismatch
from tests.support import (
    calibrated,
    changed,
    images_of,
    is_readout,
    results_of,
    settings_of,
    with_header,
    with_readouts,
)

EXAM, PRESCAN = simulated()


@pytest.mark.parametrize(
    ("times", "quoted"),
    [
        ((), "missing"),
        ((2.5,), "2.5, but the prescan has 4 echoes"),
        ((2.5, 2.5, 2.5, 2.5), "2.5, 2.5, 2.5, 2.5"),
        ((2.5, 4, 0, 0), "2.5, 4, 0, 0"),
        ((30, 2.5, 4, 5.5, 7), "30, 2.5, 4, 5.5, 7, and it is unclear"),
        ((0.0025, 0.004, 0.0055, 0.007), "0.007, which looks like seconds"),
        ((2500, 4000, 5500, 7000), "7000, which looks like microseconds"),
    ],
)
def test_unusable_echo_times_are_quoted_and_a_setting_replaces_them(times, quoted):
    prescan = with_echo_times(PRESCAN, *times)
    with pytest.raises(InputError, match=f"{quoted}.*echo_times_ms"):
        calibrated(prescan)
    assert_right(prescan, EXAM, echo_times_ms="2.5,4,5.5,7")


def test_the_setting_must_have_one_time_for_each_echo_and_be_in_ms():
    with pytest.raises(InputError, match="has 4 echoes"):
        calibrated(PRESCAN, echo_times_ms="1,2,3,4,5")
    with pytest.raises(InputError, match="looks like seconds"):
        calibrated(PRESCAN, echo_times_ms="0.0025,0.004,0.0055,0.007")


def test_echoes_may_be_listed_in_any_order_from_one_and_with_unused_times():
    expected = calibrated(PRESCAN)
    backwards = with_echo_times(renumbered(PRESCAN, "contrast", lambda number: 3 - number), 7, 5.5, 4, 2.5)
    from_one = with_limit(renumbered(PRESCAN, "contrast", lambda number: number + 1), "contrast", 1, 4)
    for prescan in (backwards, from_one, with_echo_times(PRESCAN, 2.5, 4, 5.5, 7, 30, 0, 0)):
        assert_same(calibrated(prescan), expected)


ONE_ECHO = with_limit(keeping(PRESCAN, lambda idx: idx.contrast == 0), "contrast", 0, 0)


@pytest.mark.parametrize("times", [(2.5,), (), (0,), (2.5, 2.5), (0.0025, 7)])
def test_one_echo_gives_sensitivities_and_no_b0_whatever_its_time(times):
    prescan = with_echo_times(ONE_ECHO, *times)
    assert_right(prescan, EXAM, b0_hz=np.inf, sensitivity=0.02)
    assert not calibrated(prescan).stacks[0].b0_hz.any()


def test_one_echo_is_no_calibration_unless_it_is_given_as_one():
    with pytest.raises(InputError, match="role=calibration"):
        results_of(without_limit(ONE_ECHO, "contrast"), None)


def test_echoes_that_are_counted_as_lines_are_not_taken_for_one():
    def counted(line):
        idx = line.head.idx
        return changed(line, idx={"kspace_encode_step_1": 4 * idx.kspace_encode_step_1 + idx.contrast, "contrast": 0})

    with pytest.raises(InputError, match=r"96 of the prescan's 128 lines.*--prescan-seq"):
        calibrated(without_limit(with_readouts(PRESCAN, counted), "encodingLimits"))


def twice(**idx):
    """Two copies of each line, which only their mean gets right."""
    invalid = 50 * np.random.default_rng(0).standard_normal(64).astype(np.float32)
    return with_readouts(
        PRESCAN,
        lambda line: [changed(line, data=line.data + invalid), changed(line, data=line.data - invalid, idx=idx)],
    )


def test_averages_are_averaged():
    assert_same(calibrated(with_limit(twice(average=1), "average", 0, 1)), calibrated(PRESCAN))


def test_lines_that_repeat_are_never_merged_in_silence(caplog):
    with pytest.raises(InputError, match=r"Line 0 of the prescan.*duplicates=average"):
        calibrated(twice())
    assert_same(calibrated(twice(), duplicates="average"), calibrated(PRESCAN))
    assert "128 lines of the prescan repeat" in caplog.text


@pytest.mark.parametrize("counter", ["repetition", "set", "phase"])
def test_only_the_first_of_a_series_is_used(counter, caplog):
    prescan = with_readouts(PRESCAN, lambda line: [line, changed(line, data=line.data.conj(), idx={counter: 1})])
    assert_same(calibrated(prescan), calibrated(PRESCAN))
    assert "were not used" in caplog.text


@pytest.mark.parametrize("count_in_header", [True, False])
@pytest.mark.parametrize("samples", [64, 500])
def test_body_coil_lines_are_set_aside_before_any_check(samples, count_in_header):
    body = [changed(line, data=np.ones((2, samples), np.complex64)) for line in PRESCAN.messages]
    prescan = Stream(PRESCAN.header, body + PRESCAN.messages + body)
    prescan = prescan if count_in_header else without_limit(prescan, "receiverChannels")
    assert_same(calibrated(prescan), calibrated(PRESCAN))


@pytest.mark.parametrize("number", [23, 24, 26, 27, 28, 29, 30, 31])
def test_lines_that_are_not_imaging_data_are_left_out(number):
    prescan = with_readouts(PRESCAN, lambda line: [changed(line, data=line.data.conj(), flags=1 << number - 1), line])
    assert_same(calibrated(prescan), calibrated(PRESCAN))


def test_the_noise_covariance_is_rescaled_by_dwell_time():
    found, true = calibrated(PRESCAN).noise_covariance, EXAM.noise_covariance
    assert np.linalg.norm(found - true) < 0.08 * np.linalg.norm(true)


@pytest.mark.parametrize("noise_scans", ["both", "neither"])
@pytest.mark.parametrize("gain", [0, 1e-5])
def test_a_dead_channel_is_dropped(gain, noise_scans, caplog):
    exam, prescan = simulated(noise_scans=noise_scans)
    gains = np.array([1, 1, gain, 1, 1, 1], np.float32)[:, None]
    calibration = calibrated(Stream(prescan.header, [changed(m, data=m.data * gains) for m in prescan.messages]))
    assert calibration.active.tolist() == [True, True, False, True, True, True]
    assert "dropped: [2]" in caplog.text
    (maps,) = calibration.stacks
    assert (
        mismatch(maps.sensitivities, exam.true_maps().sensitivities * gains[..., None, None])[exam.inside()].mean()
        < 0.015
    )


@pytest.mark.parametrize(("value", "message"), [(np.nan, "not finite"), (np.inf, "not finite"), (0, "only zeros")])
def test_samples_that_make_no_image_are_refused(value, message):
    with pytest.raises(InputError, match=message):
        calibrated(with_readouts(PRESCAN, lambda line: changed(line, data=np.full_like(line.data, value))))


ORDERS = {
    "slice by slice": lambda idx: (idx.slice, idx.kspace_encode_step_2, idx.kspace_encode_step_1),
    "line by line": lambda idx: idx.kspace_encode_step_1,
    "downwards": lambda idx: (-idx.kspace_encode_step_1, -idx.kspace_encode_step_2),
    "echo by echo": lambda idx: idx.contrast,
    "centre out": lambda idx: abs(idx.kspace_encode_step_1 - 7.9),
    "even lines first": lambda idx: (idx.kspace_encode_step_1 % 2, idx.kspace_encode_step_1),
}


def collected(header, lines):
    prescan = Prescan(header, settings_of(), NoiseScans(), 1)
    for line in lines:
        prescan.add(line)
    return prescan


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("protocol", [{"slices": 2}, VOLUME | {"prescan_spare_slices": 2}])
def test_a_stream_that_is_cut_anywhere_is_incomplete(protocol, order):
    _, prescan = simulated(**protocol | {"matrix": 16, "coils": 3, "echo_times_ms": (2.5, 4.0)})
    header, lines = parse_header(prescan.header), list(filter(is_readout, reordered(prescan, ORDERS[order]).messages))
    for count in [1, *range(2, len(lines), 2), len(lines) - 1]:
        cut = collected(header, lines[:count])
        assert not cut.complete
        with pytest.raises(InputError, match=r"incomplete|no fully sampled centre"):
            cut.finish()
    assert collected(header, lines).complete


@pytest.mark.parametrize(
    "lost",
    [
        lambda idx: idx.kspace_encode_step_1 == 9,
        lambda idx: (idx.kspace_encode_step_1, idx.contrast) == (31, 2),
        lambda idx: idx.contrast == 1,
    ],
)
@pytest.mark.parametrize("flags", [0, Flag.CALIBRATION])
def test_lost_lines_make_it_incomplete(lost, flags):
    prescan = with_readouts(PRESCAN, lambda line: changed(line, flags=line.head.flags | flags))
    with pytest.raises(InputError, match="incomplete"):
        calibrated(keeping(prescan, lambda idx: not lost(idx)))


@pytest.mark.parametrize("flags", [0, Flag.CALIBRATION])
def test_a_missing_average_makes_it_incomplete(flags):
    prescan = with_readouts(PRESCAN, lambda line: changed(line, flags=line.head.flags | flags))
    cut = with_readouts(
        prescan, lambda line: [line] + [changed(line, idx={"average": 1})] * (line.head.idx.kspace_encode_step_1 < 9)
    )
    with pytest.raises(InputError, match="in all 2 averages"):
        calibrated(with_limit(cut, "average", 0, 1))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: with_size(p, "encodedSpace", "matrixSize", "x", 60000), "above the limit"),
        (lambda p: with_limit(p, "slice", 0, 60000), "above the limit"),
        (lambda p: with_limit(p, "contrast", 0, 60000), "above the limit"),
        (lambda p: renumbered(p, "contrast", lambda _: 60000), "above the limit"),
        (lambda p: with_limit(with_size(p, "encodedSpace", "matrixSize", "x", 4000), "slice", 0, 4000), "memory_gb"),
    ],
)
def test_limits_are_checked_before_anything_is_allocated(spoil, message):
    prescan = spoil(PRESCAN)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            calibrated(prescan, memory_gb=1)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("protocol", [{}, {"fields": "plain"}, {"trajectory": "epi-lines"}])
@pytest.mark.parametrize("as_other", [False, True])
def test_a_scan_is_no_prescan(protocol, as_other):
    scan = simulated(**protocol)[0].scan()
    with pytest.raises(InputError, match="one echo" if as_other and "trajectory" in protocol else "not Cartesian"):
        calibrated(with_header(scan, "<trajectory>[a-z]+", "<trajectory>other") if as_other else scan)


def test_cartesian_lines_whose_trajectory_is_called_other_are_taken():
    assert_same(calibrated(with_header(PRESCAN, "cartesian", "other")), calibrated(PRESCAN))


def test_the_memory_for_smoothing_counts_too():
    with pytest.raises(InputError, match="memory_gb"):
        calibrated(simulated(coils=1, matrix=64)[1], memory_gb=1e-3)  # four times the samples


def test_lines_under_flag_20_serve_their_scan_though_called_other_and_with_its_echo_time_listed(caplog):
    scan = with_echo_times(with_header(EXAM.scan(with_calibration=True), "cartesian", "other"), 2.5, 4, 5.5, 7, 30)
    (image,), (expected,) = results_of(scan, None), results_of(EXAM.scan(), calibrated(PRESCAN))
    assert np.linalg.norm(image.data - expected.data) < 0.02 * np.linalg.norm(expected.data)
    assert "taken as [2.5, 4.0, 5.5, 7.0] ms" in caplog.text


def test_a_slice_that_is_not_finite_is_neither_bridged_nor_spoils_the_others(caplog):
    exam, prescan = simulated(slices=4)

    def invalid(line):
        return (
            changed(line, data=line.data * np.nan) if (line.head.idx.slice, line.head.idx.contrast) == (1, 2) else line
        )

    calibration = calibrated(with_readouts(prescan, invalid))
    assert "Slices [1] of the prescan" in caplog.text
    with pytest.raises(InputError, match="does not cover"):
        calibration.maps_on(exam.grids[1], settings_of())
    for grid in (exam.grids[0], *exam.grids[2:]):
        error = calibration.maps_on(grid, settings_of()).b0_hz - exam.true_maps(grid).b0_hz
        assert abs(error)[exam.inside(grid)].mean() < 1


@pytest.mark.parametrize(("gain", "active"), [(0, False), (0.02, True)])
def test_a_channel_with_only_noise_is_dead_and_a_faint_one_is_not(gain, active):
    random = np.random.default_rng(1)
    level = np.sqrt(EXAM.noise_covariance[2, 2].real / 12e-6 / 2)

    def faint(line):
        data = line.data.copy()
        data[2] = gain * data[2] + level * random.standard_normal(128).view(complex)
        return changed(line, data=data)

    assert calibrated(with_readouts(PRESCAN, faint)).active.tolist() == [True, True, active, True, True, True]


def test_a_few_adjustment_lines_with_more_channels_are_set_aside():
    lines = [changed(line, data=np.ones((9, 64), np.complex64)) for line in PRESCAN.messages[-3:]]
    prescan = without_limit(Stream(PRESCAN.header, lines + PRESCAN.messages), "receiverChannels")
    assert_same(calibrated(prescan), calibrated(PRESCAN))


def with_all(stream, change):
    return Stream(stream.header, [change(m) if isinstance(m, Acquisition) else m for m in stream.messages])


@pytest.mark.parametrize(
    "invalid",
    [lambda data: data[[0] * 6], lambda data: data[[0, 1, 2, 3, 4, 4]], lambda data: data * np.eye(6, 1, dtype="f4")],
)
@pytest.mark.parametrize("vendor", ["Siemens", "GE"])
def test_noise_scans_with_fewer_channels_than_the_data_are_ignored(vendor, invalid, caplog):
    exam, prescan = simulated(vendor=vendor)
    prescan, scan = (
        with_all(stream, lambda line: line if is_readout(line) else changed(line, data=invalid(line.data)))
        for stream in (prescan, exam.scan())
    )
    assert calibrated(prescan).noise_covariance is None
    assert_right(prescan, exam, sensitivity=0.02)
    caplog.clear()
    assert exam.nrmse(images_of(exam, scan)[0]) < 1.02 * exam.nrmse(images_of(exam)[0])  # whitened by the prescan's
    assert "They were ignored" in caplog.text


def test_a_channel_that_is_a_copy_in_the_data_too_keeps_its_noise_scans(caplog):
    prescan, scan = (
        with_all(stream, lambda line: changed(line, data=line.data[[0, 1, 2, 3, 4, 4]]))
        for stream in (PRESCAN, EXAM.scan())
    )
    calibration = calibrated(prescan)
    assert calibration.noise_covariance is not None
    assert EXAM.nrmse(results_of(scan, calibration)[0]) < 0.06
    assert "ignored" not in caplog.text


def test_a_prescan_needs_no_dwell():
    assert_same(calibrated(with_all(PRESCAN, lambda line: changed(line, sample_time_us=0))), calibrated(PRESCAN))


@pytest.mark.parametrize(("counter", "maximum"), [("slice", 1), ("contrast", 5)])
def test_limits_that_promise_too_much_yield_to_a_setting_or_the_last_line_s_flag(counter, maximum):
    prescan = with_limit(PRESCAN, counter, 0, maximum)
    with pytest.raises(InputError, match="prescan_complete=true"):
        calibrated(prescan)
    assert_same(calibrated(prescan, prescan_complete=True), calibrated(PRESCAN))
    last = changed(prescan.messages[-1], flags=1 << 24)
    assert_same(calibrated(Stream(prescan.header, [*prescan.messages[:-1], last])), calibrated(PRESCAN))


@pytest.mark.parametrize(("counter", "maximum"), [("average", 2), ("contrast", 4)])
def test_limits_that_the_data_show_to_be_wrong_make_nothing_incomplete(counter, maximum):
    assert_same(calibrated(with_limit(PRESCAN, counter, 0, maximum)), calibrated(PRESCAN))


@pytest.mark.parametrize("has_dwell", [False, True])
def test_noise_without_a_dwell_whitens_a_scan_but_gives_it_no_noise_level(has_dwell):
    exam, prescan = simulated(noise_scans="prescan")
    prescan, scan = (
        stream if has_dwell else with_all(stream, lambda line: changed(line, sample_time_us=0))
        for stream in (prescan, exam.scan())
    )
    settings = settings_of(dwell_us=next(filter(is_readout, exam.scan().messages)).head.sample_time_us)
    (task,) = open_stream(parse_header(scan.header), scan.messages, settings, Context(maps=calibrated(prescan))).tasks
    assert (task.noise_variance is not None) == has_dwell
