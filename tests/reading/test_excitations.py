"""Which acquisitions share an excitation. Off-resonance shows it in the image, though not in the residual."""

import numpy as np
import pytest

from gadgets.mrd.header import parse_header
from gadgets.mrd.messages import Flag
from gadgets.stages.gather import gather
from gadgets.stages.reading.pieces import LateReadoutError
from nfsense_core import InputError
from tests.reading.scans import (
    CELL,
    LINES,
    NO_LIMITS,
    RIGHT,
    SPACING,
    N,
    acquisition,
    described,
    epi_lines,
    error,
    image_of,
    signal,
    stream,
    subject,
)
from tests.support import (
    calibration_of,
    changed,
    difference,
    exam_of,
    images_of,
    is_readout,
    results_of,
    settings_of,
    with_header,
    with_readouts,
)

EXAM = subject()


def lengths(scan, **settings):
    """How many acquisitions each readout of each image has."""
    images = gather(filter(is_readout, scan.messages), parse_header(scan.header), settings_of(**settings), None)
    return [[len(readout.pieces) for readout in image.readouts] for image in images]


def train_length(lines):
    return f"<echoTrainLength>{lines}</echoTrainLength>"


def test_lines_taken_for_shots_give_a_wrong_image():
    scan = stream(EXAM, epi_lines(EXAM), "epi", LINES, sequence=SPACING)
    assert error(EXAM, image_of(EXAM, scan)) < RIGHT
    assert error(EXAM, image_of(EXAM, scan, trajectory="cartesian")) > 3 * RIGHT


@pytest.mark.parametrize(
    ("lines", "header"),
    [
        ({}, {"limits": LINES, "encoding": described(etl=128)}),
        ({"flagged": False, "stamped": False}, {"limits": NO_LIMITS}),
        ({}, {"limits": LINES, "trajectory": "other"}),
        ({}, {"limits": LINES, "trajectory": "epi", "encoding": train_length(1)}),
        ({}, {"limits": LINES, "trajectory": "epi", "encoding": train_length(N // 2)}),
        ({"shots": 2}, {"limits": LINES, "trajectory": "epi"}),
        ({"shots": 3, "stamped": False}, {"limits": LINES, "encoding": described(etl=128)}),
        ({"shots": 2, "stamped": False}, {"limits": LINES, "trajectory": "epi", "encoding": train_length(N)}),
    ],
    ids=["siemens", "pulseq", "other", "train of 1", "short train", "shots", "unstamped shots", "long train"],
)
def test_an_echo_train_is_timed_as_one_whatever_the_header_calls_it(lines, header):
    scan = stream(EXAM, epi_lines(EXAM, **lines), sequence=SPACING, **header)
    shots = lines.get("shots", 1)
    assert lengths(scan) == [[N // shots] * shots]
    assert error(EXAM, image_of(EXAM, scan)) < RIGHT


def test_a_train_without_its_spacing_is_refused_with_what_the_stamps_say():
    scan = stream(EXAM, epi_lines(EXAM, flagged=False), limits=NO_LIMITS)
    with pytest.raises(InputError, match=r"traj zigzags.*--seq.*echo_spacing_ms.*near 0\.76"):
        image_of(EXAM, scan)
    assert error(EXAM, image_of(EXAM, scan, echo_spacing_ms=0.8)) < RIGHT


def test_stamps_in_microseconds_give_the_spacing():
    lines = [changed(line, acquisition_time_stamp=5 + 800 * n) for n, line in enumerate(epi_lines(EXAM, flagged=False))]
    scan = with_header(stream(EXAM, lines, "other", LINES), "<systemVendor>[^<]*", "<systemVendor>KomaMRI.jl")
    assert error(EXAM, image_of(EXAM, scan, phase_sign=1)) < RIGHT


def test_a_declared_train_that_nothing_confirms_needs_the_setting():
    scan = stream(EXAM, epi_lines(EXAM, stamped=False), "epi", LINES, train_length(N // 2), SPACING)
    with pytest.raises(InputError, match=f"echo_train_length={N // 2} or echo_train_length={N}"):
        lengths(scan)
    assert lengths(scan, echo_train_length=N // 2) == [[N // 2] * 2]


def test_one_sign_alone_is_no_proof():
    lines = epi_lines(EXAM, with_traj=False, stamped=False)
    scan = stream(EXAM, lines, limits=LINES, encoded=(2 * N, 432))
    with pytest.raises(InputError, match=r"reverse flags alternate.*trajectory=epi.*trajectory=cartesian"):
        lengths(scan)
    assert error(EXAM, image_of(EXAM, scan, trajectory="epi", echo_spacing_ms=0.8)) < RIGHT


def test_spokes_that_alternate_stay_shots():
    radii = np.arange(2 * N) / 2 - N // 2
    spokes = []
    for spoke in range(40):
        k = np.outer(radii, [np.cos(np.pi * spoke / 40), np.sin(np.pi * spoke / 40)]) * (-1) ** spoke
        data = signal(EXAM, k * CELL, np.arange(2 * N) * 1e-5)
        spokes.append(acquisition(EXAM, data, k, flags=Flag.REVERSE * (spoke % 2), kspace_encode_step_1=spoke))
    assert lengths(stream(EXAM, spokes, limits=NO_LIMITS, sequence=SPACING)) == [[1] * 40]


def test_lines_that_zigzag_a_tr_apart_stay_shots():
    lines = [changed(line, acquisition_time_stamp=8 * n) for n, line in enumerate(epi_lines(EXAM, flagged=False))]
    assert lengths(stream(EXAM, lines, limits=LINES, sequence="<TR>20</TR>")) == [[1] * N]


def test_a_spin_echo_train_stays_shots():
    lines = [
        acquisition(
            EXAM, np.ones((4, 2 * N)) / (1 + abs(n - N // 2)), dwell_us=100, stamp=2 * n, kspace_encode_step_1=n
        )
        for n in range(N)
    ]
    timing = "<TR>3000</TR><sequence_type>TurboSpinEcho</sequence_type><echo_spacing>5.5</echo_spacing>"
    assert lengths(stream(EXAM, lines, "cartesian", LINES, train_length(8), timing, (2 * N, 432))) == [[1] * N]


def counted_in(counter, exam, limits):
    def recounted(piece):
        return changed(piece, idx={counter: piece.head.idx.segment, "segment": 0})

    scan = with_header(with_readouts(exam.scan(), recounted), "<encodingLimits>.*</encodingLimits>", limits)
    return with_header(scan, "<trajectory>spiral", "<trajectory>cartesian")


ZERO_LIMITS = "<encodingLimits>{}</encodingLimits>".format(
    "".join(f"<{name}><maximum>0</maximum></{name}>" for name in ("kspace_encoding_step_1", "segment", "set"))
)


@pytest.mark.parametrize("counter", ["set", "contrast", "phase", "repetition", "average", "kspace_encode_step_1"])
@pytest.mark.parametrize("fields", ["plain", "described"])
def test_pieces_make_one_readout_whichever_counter_counts_them(counter, fields, caplog):
    exam = exam_of(fields=fields, pieces=3)
    assert difference(images_of(exam, counted_in(counter, exam, ZERO_LIMITS)), images_of(exam)) == 0
    assert "WARNING" not in caplog.text


def test_pieces_with_waveforms_are_joined_by_their_stamps_or_the_setting():
    exam = exam_of(pieces=3)
    scan = counted_in("set", exam, ZERO_LIMITS)
    assert difference(images_of(exam, scan, piece_counter="set"), images_of(exam)) == 0
    stamped = with_readouts(scan, lambda piece: changed(piece, acquisition_time_stamp=100 + piece.head.idx.set))
    assert difference(images_of(exam, stamped), images_of(exam)) == 0


def test_a_piece_that_was_flagged_as_a_whole_image_asks_for_a_new_start():
    exam = exam_of(fields="plain", pieces=3)
    scan = with_readouts(counted_in("set", exam, ZERO_LIMITS), lambda a: changed(a, flags=Flag.LAST_IN_SLICE.value))
    with pytest.raises(LateReadoutError, match="piece_counter=set"):
        images_of(exam, scan, traj_unit="normalized")
    assert difference(images_of(exam, scan, wait_for_close=True), images_of(exam)) == 0


def test_a_spiral_out_and_in_stays_two_echoes():
    exam = exam_of(fields="plain")

    def echoes(out):
        back = changed(out, data=out.data[:, ::-1], traj=out.traj[::-1] * [1, -1], idx={"contrast": 1})
        return [changed(out, flags=0), back]

    assert lengths(with_readouts(exam.scan(), echoes), wait_for_close=True) == [[1], [1]]


def test_pieces_with_a_gap_need_their_spacing():
    exam = exam_of(fields="plain", pieces=3, piece_gap_us=40.0)
    scan = counted_in("kspace_encode_step_1", exam, ZERO_LIMITS)
    assert difference(images_of(exam, scan), images_of(exam)) == 0
    with pytest.raises(InputError, match=r"with a gap.*echo_spacing_ms"):
        images_of(exam, with_header(scan, "<echo_spacing>.*</echo_spacing>", ""))


def test_interleaves_counted_as_segments_are_doubted(caplog):
    exam = exam_of(fields="plain", shots=3)
    scan = with_readouts(
        exam.scan(), lambda a: changed(a, idx={"segment": a.head.idx.kspace_encode_step_1, "kspace_encode_step_1": 0})
    )
    assert lengths(scan) == [[3]]
    assert "piece_counter=off" in caplog.text
    assert difference(images_of(exam, scan, piece_counter="off"), images_of(exam)) == 0


@pytest.mark.parametrize(
    ("numbers", "is_whole"), [((64, 65, 66, 67), True), ((1, 23, 45, 67), True), ((0, 1, 2, 3), False)]
)
def test_a_regular_run_up_to_the_limit_was_not_stopped_early(numbers, is_whole, caplog):
    exam = exam_of(fields="plain", shots=4, readout_ms=4.0)
    scan = with_readouts(
        exam.scan(), lambda a: changed(a, idx={"kspace_encode_step_1": numbers[a.head.idx.kspace_encode_step_1]})
    )
    assert lengths(with_header(scan, "<maximum>3<", "<maximum>67<")) == [[1] * 4]
    assert ("stopped early" not in caplog.text) == is_whole


def test_inspect_shows_the_decision_and_its_evidence(nfsense, tmp_path):
    scan = stream(EXAM, epi_lines(EXAM), limits=NO_LIMITS, encoding=described(etl=128), sequence=SPACING)
    out = nfsense("inspect", scan.write(tmp_path / "epi.h5")).out
    facts = (f"{N} lines share one", "ConventionalEPI description; traj zigzags", "0.8 ms apart")
    assert [fact for fact in facts if fact not in out] == []


def test_check_judges_all_lines_of_a_file_whose_limits_are_zero(nfsense, tmp_path):
    scan = stream(EXAM, epi_lines(EXAM), limits=NO_LIMITS, sequence=SPACING).write(tmp_path / "epi.h5")
    checked = nfsense("check", scan, "--maps", EXAM.write_maps(tmp_path / "maps.npz"), "--set", "threads=1")
    assert (checked.status, checked.out.splitlines()[-1]) == (0, "The present settings are best.")


def bare_lines(trains, gap_s=0.1, spacing_s=8e-4, flyback=False, counters=None, stamp=None):
    """Trains of lines with no signal, and Siemens' stamps. `counters` takes the shot, the place in it and the line."""
    lines, start_s = [], 100.0011
    for shot, train in enumerate(trains):
        for place, line in enumerate(train):
            along = (np.arange(2 * N) / 2 - N // 2)[:: 1 if flyback else (-1) ** place]
            k = np.column_stack([along, np.full(2 * N, line - N // 2)])
            ticks = int((start_s + place * spacing_s) / 2.5e-3) if stamp is None else stamp
            idx = counters(shot, place, line) if counters else {"kspace_encode_step_1": line}
            lines.append(acquisition(EXAM, np.ones((4, 2 * N)), k, stamp=ticks, **idx))
        start_s += len(train) * spacing_s + gap_s
    return lines


TWO, FOUR = ([range(shot, N, count) for shot in range(count)] for count in (2, 4))
BLOCKS, CENTRE_OUT = [range(12), range(12, N)], [range(12, N), range(11, -1, -1)]


@pytest.mark.parametrize(
    ("trains", "gap_s", "etl"),
    [(TWO, 4e-3, 128), (FOUR, 4e-3, 128), (CENTRE_OUT, 4e-3, 128), (BLOCKS, 4e-3, 12), (TWO, 1.6e-3, 12)],
)
def test_shots_that_follow_within_a_few_ticks_are_told_apart(trains, gap_s, etl):
    scan = stream(EXAM, bare_lines(trains, gap_s), limits=LINES, encoding=described(etl=etl), sequence=SPACING)
    assert lengths(scan) == [list(map(len, trains))]


def test_stamps_that_run_on_through_a_leap_show_one_train():
    assert lengths(stream(EXAM, bare_lines(TWO, 0.0), limits=LINES, sequence=SPACING)) == [[N]]


def test_stamps_that_stand_still_do_not_overrule_the_headers_train():
    scan = stream(EXAM, bare_lines(BLOCKS, stamp=777), limits=LINES, encoding=described(etl=12), sequence=SPACING)
    with pytest.raises(InputError, match="echo_train_length=12"):
        lengths(scan)


@pytest.mark.parametrize("word", ["spiral", "radial"])
def test_parallel_lines_that_zigzag_disprove_the_headers_word(word):
    with pytest.raises(InputError, match="echo_spacing_ms"):
        lengths(stream(EXAM, bare_lines([range(N)], stamp=0), word, LINES))


@pytest.mark.parametrize(("spacing_ms", "stamp"), [(0.8, 0), (1.6, None)])
def test_a_flyback_train_is_not_read_as_shots_in_silence(spacing_ms, stamp):
    lines = bare_lines([range(N)], spacing_s=spacing_ms * 1e-3, flyback=True, stamp=stamp)
    scan = stream(EXAM, lines, "cartesian", LINES, train_length(N), f"<echo_spacing>{spacing_ms}</echo_spacing>")
    with pytest.raises(InputError, match="trajectory=epi"):
        lengths(scan)
    assert lengths(scan, trajectory="epi") == [[N]]


@pytest.mark.parametrize("stamp", [0, None])
def test_the_lines_of_several_shots_may_be_counted_as_averages(stamp):
    lines = bare_lines(TWO, stamp=stamp, counters=lambda shot, at, _: {"kspace_encode_step_1": shot, "average": at})
    assert lengths(stream(EXAM, lines, "other", sequence=SPACING)) == [[12, 12]]


def test_a_segmented_scan_was_not_stopped_early(caplog):
    lines = bare_lines(FOUR, counters=lambda shot, _, line: {"kspace_encode_step_1": line, "segment": shot})
    scan = {"limits": LINES | {"segment": (3, 0)}, "sequence": SPACING}
    assert lengths(stream(EXAM, lines, **scan)) == [[6] * 4]
    assert "WARNING" not in caplog.text
    lengths(stream(EXAM, lines[:18], **scan))
    assert "18 of 24" in caplog.text


def test_pieces_that_lack_a_recording_name_the_setting_that_joins_them():
    exam = exam_of(pieces=3)
    *_, failure = results_of(counted_in("set", exam, "<encodingLimits/>"), calibration_of(exam), wait_for_close=True)
    assert "piece_counter" in str(failure)


def test_pieces_that_come_slice_by_slice_are_not_taken_for_images():
    exam = exam_of(fields="plain", pieces=2, slices=2)
    scan = counted_in("set", exam, "<encodingLimits/>")
    scan.messages.sort(key=lambda message: message.head.idx.set)
    with pytest.raises(InputError, match="piece_counter=set"):
        lengths(scan)
    assert lengths(scan, piece_counter="set") == [[2], [2]]
