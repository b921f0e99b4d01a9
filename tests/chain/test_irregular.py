"""Irregular but ordinary scans give the clean scan's image, or a refusal that names the setting which mends them."""

import numpy as np
import pytest

from gadgets.mrd.messages import Acquisition, Flag, Waveform
from gadgets.simulation import Stream
from gadgets.stages.model.index import Failure
from nfsense_core import InputError
from tests.support import (
    GOOD,
    OBLIQUE,
    calibration_of,
    changed,
    difference,
    exam_of,
    images_of,
    is_readout,
    results_of,
    with_header,
    with_readouts,
)

SAME = 2e-3
MONITORED = (
    "<userParameterString><name>Trajectory monitoring system vendor</name><value>Skope</value></userParameterString>"
    "</trajectoryDescription>"
)


def assert_as_clean(exam, scan, **settings):
    assert difference(images_of(exam, scan, **settings), images_of(exam)) < SAME


def assert_needs(exam, scan, **setting):
    """Refused with the name of the first setting, and mended by it."""
    with pytest.raises(InputError, match=next(iter(setting))):
        images_of(exam, scan)
    assert_as_clean(exam, scan, **setting)


def by_value(bits):
    return bits.view(np.float32).astype(np.int32).view(np.uint32)


def failures_of(exam, scan):
    results = results_of(scan, calibration_of(exam))
    return {result.index.head.idx.slice: result.reason for result in results if isinstance(result, Failure)}, results


@pytest.mark.parametrize("flag", [20, 23, 24, 26, 27, 28, 29, 30, 31])
def test_lines_that_are_not_imaging_data_are_left_out(flag):
    exam = exam_of()
    assert_as_clean(exam, with_readouts(exam.scan(), lambda a: [changed(a, data=9 * a.data, flags=1 << flag - 1), a]))


def test_body_coil_lines_are_set_aside():
    exam = exam_of()
    assert_as_clean(exam, with_readouts(exam.scan(), lambda a: [changed(a, data=a.data[:2, :64], traj=a.traj[:64]), a]))


def test_discarded_samples_count_for_time_but_not_as_data():
    exam = exam_of(fields="described")

    def padded(a):
        data, traj = np.pad(a.data, [(0, 0), (5, 3)], constant_values=np.nan), np.pad(a.traj, [(5, 3), (0, 0)])
        return changed(a, data=data, traj=traj, discard_pre=5, discard_post=3)

    (late,), (clean,) = (images_of(exam, scan, output="complex") for scan in (with_readouts(exam.scan(), padded), None))
    lead_rad = 2 * np.pi * exam.true_maps().b0_hz * 5 * exam.times[1]
    turned = np.angle(clean.data[0] * late.data[0].conj())
    assert np.median(np.abs(turned - lead_rad)[exam.inside()]) < 0.1 * np.median(np.abs(lead_rad[exam.inside()]))


def test_channels_are_matched_by_their_labels():
    exam, order = exam_of(noise_scans="prescan"), [2, 0, 1, 5, 3, 4]
    scan = with_readouts(exam.scan(), lambda a: changed(a, data=a.data[order]))
    scan = with_header(scan, r">H(\d)<", lambda match: f">H{order[int(match[1]) - 1] + 1}<")
    assert_as_clean(exam, scan)


def test_another_coil_set_is_refused_even_at_an_equal_count():
    exam = exam_of()
    with pytest.raises(InputError, match=r"coils are not the calibration's.*Neck"):
        images_of(exam, with_header(exam.scan(), ">H3<", ">Neck<"))
    with pytest.raises(InputError, match="8 channels, but its maps have 6"):
        images_of(exam, exam_of(coils=8, coil_labels=()).scan())


@pytest.mark.parametrize("noise_scans", ["both", "prescan"])
def test_a_channel_that_died_after_the_prescan_is_dropped(noise_scans, caplog):
    exam = exam_of(noise_scans=noise_scans, coils=12)
    alive = (np.arange(12) != 4).astype(np.float32)[:, None]
    scan = exam.scan()
    scan = Stream(
        scan.header, [changed(m, data=m.data * alive) if isinstance(m, Acquisition) else m for m in scan.messages]
    )
    assert exam.nrmse(images_of(exam, scan)[0]) < 1.5 * GOOD  # the array's brightness has a dent where it was
    assert "Dead channels were dropped: [4]" in caplog.text


def test_a_channel_that_dies_during_a_series_is_dropped_and_the_scale_stays(caplog):
    exam = exam_of(repetitions=2, coils=12)
    alive = (np.arange(12) != 4).astype(np.float32)[:, None]
    scan = with_readouts(exam.scan(), lambda a: changed(a, data=a.data * alive) if a.head.idx.repetition else a)
    assert difference(images_of(exam, scan), images_of(exam)) < 0.02
    assert "repetition 1: Dead channels were dropped: [4]" in caplog.text


@pytest.mark.parametrize("noise_scans", ["both", "neither"])
def test_a_channel_that_holds_only_noise_in_the_scan_is_dropped(caplog, noise_scans):
    exam = exam_of(coils=12, noise_scans=noise_scans)
    (clean,) = images_of(exam)
    assert "Dead" not in caplog.text

    def deafened(readout):
        data = readout.data.copy()
        noise = np.random.default_rng(0).normal(size=(2, data.shape[1]))
        data[4] = abs(data[4, -100:]).mean() * (noise[0] + 1j * noise[1])
        return changed(readout, data=data)

    (image,) = images_of(exam, with_readouts(exam.scan(), deafened))
    assert exam.nrmse(image) < 1.5 * exam.nrmse(clean)
    assert "Dead channels were dropped: [4]" in caplog.text


def test_calibration_lines_may_follow_the_scan_with_no_contrast_limit():
    exam = exam_of()
    scan = with_header(exam.scan(with_calibration=True), "<contrast>.*?</contrast>", "")
    scan.messages.sort(key=lambda message: is_readout(message) and message.has(Flag.CALIBRATION))
    (image,) = results_of(scan, None)
    assert exam.nrmse(image) < GOOD


def test_without_noise_scans_it_goes_on_and_says_so(caplog):
    exam = exam_of(noise_scans="neither")
    assert exam.nrmse(images_of(exam)[0]) < 2 * GOOD  # the channels' gains stay in the image
    assert "not whitened" in caplog.text


def test_no_patient_position_is_refused_only_where_it_matters(caplog):
    plain, measured = exam_of(**OBLIQUE, fields="plain", patient_position="FFDL", slices=2), exam_of(**OBLIQUE)
    position = "<patientPosition>.*</patientPosition>"
    assert_as_clean(plain, with_header(plain.scan(), position, ""))
    assert caplog.text.count("taking HFS") == 1
    assert_needs(measured, with_header(measured.scan(), position, ""), patient_position="HFS")


def test_a_field_of_view_in_metres_needs_a_setting():
    exam = exam_of()
    metres = "<fieldOfView_mm><x>0.216</x><y>0.216</y><z>0.004</z></fieldOfView_mm>"
    assert_needs(exam, with_header(exam.scan(), "<fieldOfView_mm>.*?</fieldOfView_mm>", metres), fov_unit="m")


@pytest.mark.parametrize("factor", [0, 1e-6, 1e-3, 1e3])
def test_a_dwell_time_that_is_missing_or_in_another_unit_needs_a_setting(factor):
    exam = exam_of()
    scan = with_readouts(exam.scan(), lambda a: changed(a, sample_time_us=factor * a.head.sample_time_us))
    assert_needs(exam, scan, dwell_us=exam.times[1] * 1e6)


@pytest.mark.parametrize("factor", [0, 1e-3, 0.7, 1e3])
def test_epi_lines_with_no_echo_spacing_or_an_impossible_one_need_a_setting(factor):
    exam = exam_of(trajectory="epi-lines")
    spacing_ms = exam.times[next(filter(is_readout, exam.scan().messages)).head.number_of_samples] * 1e3
    scan = with_header(exam.scan(), "(?<=<echo_spacing>)[^<]*", str(factor * spacing_ms))
    assert_needs(exam, scan, echo_spacing_ms=spacing_ms)


def test_epi_lines_stay_one_readout_under_a_rounded_echo_spacing():
    exam = exam_of(trajectory="epi-lines", fields="described")
    line_ms = next(filter(is_readout, exam.scan().messages)).head.number_of_samples * exam.times[1] * 1e3
    rounded, exact = (images_of(exam, echo_spacing_ms=factor * line_ms) for factor in (0.9995, 1))
    assert difference(rounded, exact) < SAME


@pytest.mark.parametrize("gap_us", [0.0, 200.0])
def test_the_segment_counter_may_run_on_from_shot_to_shot(gap_us, caplog):
    exam = exam_of(shots=2, pieces=2, piece_gap_us=gap_us)
    scan = with_readouts(
        exam.scan(), lambda a: changed(a, idx={"segment": a.head.idx.segment + 2 * a.head.idx.kspace_encode_step_1})
    )
    assert_as_clean(exam, with_header(scan, r"(<segment>.*?<maximum>)1", r"\g<1>3"))
    assert "part of their data" not in caplog.text


@pytest.mark.parametrize("limits", [True, False])
def test_a_lost_shot_is_told_of(limits, caplog):
    exam = exam_of(slices=2, shots=3)
    scan = exam.scan() if limits else with_header(exam.scan(), "<encodingLimits>.*</encodingLimits>", "")
    images_of(exam, scan)
    assert "part of their data" not in caplog.text
    images_of(exam, with_readouts(scan, lambda a: a if a.head.idx.slice or a.head.idx.kspace_encode_step_1 else None))
    assert "1 image(s) are made from part of their data; slice 0 has 2 of 3" in caplog.text


def test_a_lost_slice_is_told_of(caplog):
    exam = exam_of(slices=3)
    images_of(exam, with_readouts(exam.scan(), lambda a: a if a.head.idx.slice else None))
    assert "data for 2 of the 3 images" in caplog.text


@pytest.mark.parametrize("fields", [{"fields": "plain"}, {"fields": "described"}, {"fov_shift_in_data": True}], ids=str)
@pytest.mark.parametrize(("part", "reason"), [("data", "hold only zeros"), ("traj", "lacks field terms")])
def test_a_shot_that_a_converter_left_at_zero_fails_its_image(fields, part, reason):
    exam = exam_of(slices=2, shots=2, **fields)

    def invalid(a):
        return a if a.head.idx.slice or a.head.idx.kspace_encode_step_1 else changed(a, **{part: 0 * getattr(a, part)})

    failures, _ = failures_of(exam, with_readouts(exam.scan(), invalid))
    assert list(failures) == [0]
    assert reason in failures[0]


def test_noise_scans_that_are_copies_of_one_channel_are_told_of(caplog):
    exam = exam_of()
    scan = exam.scan()
    is_noise = [isinstance(m, Acquisition) and not is_readout(m) for m in scan.messages]
    scan.messages[:] = [
        changed(m, data=m.data[[0] * 6]) if n else m for m, n in zip(scan.messages, is_noise, strict=True)
    ]
    images_of(exam, scan)
    assert "6 channels are copies or sums of only 1" in caplog.text


def test_maps_that_would_exceed_the_memory_budget_are_refused_before_they_are_made():
    exam, sizes = exam_of(), r"\1<matrixSize><x>4096</x><y>4096</y><z>8</z></matrixSize>"
    with pytest.raises(InputError, match=r"4096 x 4096 x 8 voxels and 6 channels take 6\.44 GB.*memory_gb"):
        images_of(exam, with_header(exam.scan(), r"(<reconSpace>)\s*<matrixSize>.*?</matrixSize>", sizes), memory_gb=2)


def test_readouts_that_repeat_are_never_merged_in_silence():
    exam = exam_of(fields="plain", shots=2)
    scan = exam.scan()
    scan.messages.extend([changed(a, data=3 * a.data) for a in filter(is_readout, scan.messages)])
    with pytest.raises(InputError, match=r"kspace_encode_step_1 0.*duplicates"):
        images_of(exam, scan)
    (clean,), (mean,) = images_of(exam), images_of(exam, scan, duplicates="average")
    first, second = images_of(exam, scan, duplicates="repetitions")
    assert (first.repetition, second.repetition) == (0, 1)
    for image, factor in ((first, 1), (mean, 2), (second, 3)):
        np.testing.assert_allclose(image.data, factor * clean.data, atol=SAME * factor * clean.data.max())


def test_limits_that_understate_the_shots_need_a_setting():
    exam = exam_of(shots=2, last_in_slice=False)
    limit = "<minimum>0</minimum><maximum>0</maximum><center>0</center>"
    limits = f"<kspace_encoding_step_1>{limit}</kspace_encoding_step_1><segment>{limit}</segment>"
    scan = with_header(exam.scan(), "(<encodingLimits>).*(</encodingLimits>)", rf"\1{limits}\2")
    assert_needs(exam, scan, wait_for_close=True)


def test_without_limits_or_flags_an_image_is_made_at_the_close():
    exam = exam_of(shots=2, pieces=2, last_in_slice=False)
    assert_as_clean(exam, with_header(exam.scan(), "<encodingLimits>.*</encodingLimits>", ""))


def test_a_flag_on_every_shot_and_piece_does_not_end_the_image():
    exam = exam_of(shots=3, pieces=2)
    scan = with_readouts(exam.scan(), lambda a: changed(a, flags=Flag.LAST_IN_SLICE.value))
    assert_as_clean(exam, scan)


def test_pieces_and_shots_may_come_in_any_order():
    exam = exam_of(shots=2, pieces=3, last_in_slice=False)
    scan = exam.scan()
    scan.messages[:] = [m for m in scan.messages if not is_readout(m)] + list(filter(is_readout, scan.messages))[::-1]
    assert_as_clean(exam, scan)


def test_shots_may_differ_in_length():
    exam = exam_of(shots=2)
    scan = with_readouts(exam.scan(), lambda a: changed(a, discard_post=4 * a.head.idx.kspace_encode_step_1))
    assert exam.nrmse(images_of(exam, scan)[0]) < GOOD


def test_encoded_space_may_declare_two_partitions_or_a_sample_count():
    exam = exam_of(**OBLIQUE, fields="plain")
    sizes = r"\1<matrixSize><x>1200</x><y>1</y><z>2</z></matrixSize>"
    assert_as_clean(exam, with_header(exam.scan(), r"(<encodedSpace>)\s*<matrixSize>.*?</matrixSize>", sizes))


def test_a_finer_recon_space_leaves_the_voxels_in_their_places():
    exam = exam_of(**OBLIQUE, fields="plain")
    sizes = r"\1<matrixSize><x>64.0</x><y>63.9996</y><z>1</z></matrixSize>"
    (fine,) = images_of(exam, with_header(exam.scan(), r"(<reconSpace>)\s*<matrixSize>.*?</matrixSize>", sizes))
    assert exam.array_nrmse(fine.data[0, :, ::2, ::2]) < GOOD


def test_a_traj_that_fits_no_unit_needs_a_setting():
    exam = exam_of(fields="plain")
    with pytest.raises(InputError, match=r"no known unit.*traj_unit"):
        images_of(exam, with_readouts(exam.scan(), lambda a: changed(a, traj=a.traj * 1e5)))


def test_a_traj_that_fits_two_units_needs_maps_that_decide_or_a_setting():
    exam = exam_of(fields="plain", traj_unit="1/m", fov_mm=800.0)
    assert difference(images_of(exam), images_of(exam, traj_unit="1/m")) == 0
    with pytest.raises(InputError, match=r"cycles/fov and 1/m.*traj_unit"):
        results_of(exam.scan(), None, self_calibrate=True)


def test_a_stack_without_kz_takes_it_from_the_partition_counter():
    exam = exam_of(**OBLIQUE, trajectory="stack", slices=4, matrix=24, fields="plain", prescan_3d=False, deviation=0.0)
    assert_as_clean(exam, with_readouts(exam.scan(), lambda a: changed(a, traj=a.traj[:, :2])))
    weighted = with_readouts(exam.scan(), lambda a: changed(a, traj=a.traj * [1, 1, 0] + [0, 0, 0.4]))
    assert_needs(exam, weighted, traj_layout="in_plane")


def test_a_setting_says_along_which_axes_plain_data_are_demodulated():
    exam = exam_of(**OBLIQUE, fields="plain", traj_unit="rad/m")

    def not_along_phase(a):
        offset_m = np.dot(a.head.position, a.head.phase_dir) * 1e-3
        return changed(a, data=(a.data * np.exp(1j * a.traj[:, 1] * offset_m)).astype(np.complex64))

    assert_as_clean(exam, with_readouts(exam.scan(), not_along_phase), fov_shift="read")


def test_columns_that_nothing_describes_need_a_setting():
    exam = exam_of(**OBLIQUE, fields="described")
    scan = with_header(exam.scan(), "kBasisMask", "unrelated")
    assert_needs(exam, scan, traj_layout="k0_first")
    reordered = with_readouts(scan, lambda a: changed(a, traj=a.traj[:, [1, 2, 3, 0, *range(4, 20)]]))
    assert_needs(exam, reordered, traj_layout="k0_fourth")


def test_a_camera_vendors_file_needs_its_frame_and_demodulation_named():
    exam = exam_of(**OBLIQUE, fields="described")
    scan = with_header(exam.scan(), "</trajectoryDescription>", MONITORED)
    assert_needs(exam, scan, fov_shift="off")

    def in_scanner_metres(a):
        scales = {"position": 1e-3, "read_dir": 1, "phase_dir": 1, "slice_dir": 1}
        return changed(a, **{n: tuple(s * exam.to_scanner @ getattr(a.head, n)[:]) for n, s in scales.items()})

    assert_needs(exam, with_readouts(scan, in_scanner_metres), position_frame="scanner_m", fov_shift="off")


def test_two_readouts_with_one_scan_counter_are_refused():
    exam = exam_of(slices=2)
    scan = exam.scan()
    with pytest.raises(InputError, match="Two readouts have the scan_counter 7"):
        images_of(exam, Stream(scan.header, [changed(m, scan_counter=7) for m in scan.messages]))


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda m: changed(m, data=m.data * np.nan) if is_readout(m) else m, "samples hold values that are not finite"),
        (lambda m: changed(m, data=0 * m.data) if is_readout(m) else m, "All samples are zero"),
        (lambda m: changed(m, position=(0, 0, 80)) if is_readout(m) else m, "cover"),
        (lambda m: changed(m, position=(0, np.nan, 0)) if is_readout(m) else m, "position or orientation"),
        (lambda m: changed(m, data=by_value(m.data)) if isinstance(m, Waveform) else m, "integers, not float32"),
        (lambda m: changed(m, data=by_value(m.data << 1 >> 1)) if isinstance(m, Waveform) else m, "not float32"),
        (lambda m: changed(m, waveform_id=2000) if isinstance(m, Waveform) else m, "no field terms"),
        (lambda m: changed(m, data=m.data[:, :-99]) if isinstance(m, Waveform) else m, "Record for longer"),
        (lambda m: changed(m, data=m.data | 0x7FC00000) if isinstance(m, Waveform) else m, "not finite"),
    ],
)
def test_one_spoilt_image_fails_with_its_reason_and_the_others_are_made(spoil, reason):
    exam = exam_of(slices=3)
    scan = exam.scan()
    counter = next(a.head.scan_counter for a in filter(is_readout, scan.messages) if a.head.idx.slice == 1)
    scan = Stream(scan.header, [spoil(m) if m.head.scan_counter == counter else m for m in scan.messages])
    failures, results = failures_of(exam, scan)
    assert list(failures) == [1]
    assert reason in failures[1]
    assert difference([r for r in results if not isinstance(r, Failure)], images_of(exam)[::2]) < SAME


def test_a_stream_without_imaging_data_is_an_error():
    exam = exam_of()
    with pytest.raises(InputError, match="no imaging data"):
        images_of(exam, with_readouts(exam.scan(), lambda _: None))
