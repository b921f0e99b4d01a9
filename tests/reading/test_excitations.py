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
from tests.support import changed, difference, exam_of, images_of, is_readout, settings_of, with_header, with_readouts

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
