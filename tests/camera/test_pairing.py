import struct
import tracemalloc

import numpy as np
import pytest

from gadgets.hosts.replay import open_scan
from gadgets.mrd.library import ismrmrd
from gadgets.simulation import Stream
from nfsense_core.errors import InputError
from tests.camera.skope import recordings_of, unmonitored, write_skope
from tests.fields.support import encoded
from tests.support import changed, exam_of, is_readout, settings_of, stream_bytes, with_readouts

SYNC, DUMMY = (1 << (flag - 1) for flag in (ismrmrd.ACQ_USER1, ismrmrd.ACQ_IS_DUMMYSCAN_DATA))


def series(**protocol):
    """Two slices, three times over."""
    return exam_of(**{"coils": 3, "oversampling": 1, "slices": 2, "repetitions": 3, "reuse_signal": True} | protocol)


@pytest.fixture
def paired(tmp_path, merged):
    """The number of the recording that each readout gets from a camera that has `count`."""

    def pair(count, scan=None, *, exam=None, trig=None, camera=None, **settings):
        exam = exam or series()
        numbered = np.arange(1, count + 1)[:, None, None] * np.ones(recordings_of(exam.scan()).shape[1:])
        path = write_skope(tmp_path, exam, numbered, **camera or {})
        if trig is not None:
            path.with_suffix(".trig").write_bytes(trig)
        images = encoded(merged(scan or unmonitored(exam), path, **settings))
        return [int(shot.term_series[0].values[0, 0]) - 1 for image in images for shot in image.shots]

    return pair


def behind(exam, *flags):
    """The scan behind one shot with each of the flags."""
    scan = unmonitored(exam)
    pieces = list(filter(is_readout, scan.messages))[: exam.protocol.pieces]
    return Stream(scan.header, [*(changed(piece, flags=flag) for flag in flags for piece in pieces), *scan.messages])


@pytest.mark.parametrize("interleaves", [1, 2, 4])
def test_dynamics_and_interleaves_go_in_order_of_time(interleaves, paired):
    assert paired(6, camera={"interleaves": interleaves}) == [0, 1, 2, 3, 4, 5]


def test_the_order_is_that_of_arrival_and_not_of_the_counters(paired):
    exam = series(shots=2, repetitions=1)
    scan = unmonitored(exam)
    readouts = list(filter(is_readout, scan.messages))
    by_shot = Stream(scan.header, [readouts[index] for index in (0, 2, 1, 3)])
    assert paired(4, by_shot, exam=exam) == [0, 2, 1, 3]


def test_a_scan_needs_no_scan_counters(paired):
    exam = series(pieces=2)
    assert paired(6, with_readouts(unmonitored(exam), lambda r: changed(r, scan_counter=0)), exam=exam) == [*range(6)]


@pytest.mark.parametrize("pieces", [1, 2])
@pytest.mark.parametrize(
    ("flags", "sync", "left_out"),
    [
        ((SYNC, SYNC, DUMMY), 2, 0),
        ((SYNC, SYNC, DUMMY), 2, 1),
        ((SYNC, SYNC, DUMMY), 2, 3),
        ((DUMMY, DUMMY, DUMMY), 2, 1),
        ((), 2, 2),
    ],
)
def test_synchronisation_and_dummy_shots_are_left_out(flags, sync, left_out, pieces, paired):
    exam = series(pieces=pieces)
    found = paired(6 + left_out, behind(exam, *flags), exam=exam, camera={"sync": sync})
    assert found == [*range(left_out, 6 + left_out)]


def test_dummy_shots_may_lie_between_readouts(paired):
    scan = with_readouts(unmonitored(series()), lambda r: [changed(r, flags=DUMMY), r] if r.head.idx.slice else r)
    assert paired(9, scan) == [0, 2, 3, 5, 6, 8]


@pytest.mark.parametrize(("count", "remedy"), [(1, "camera_reuse"), (5, "camera_reuse"), (7, "camera_skip")])
def test_other_counts_are_refused_with_both_numbers(count, remedy, paired):
    with pytest.raises(InputError, match=rf"camera has {count} recording.*scan has 6 readout.*{remedy}"):
        paired(count)


def test_recordings_are_skipped_on_request(paired):
    assert paired(8, camera_skip=2) == [2, 3, 4, 5, 6, 7]
    assert paired(9, camera_skip="1,2") == [1, 2, 3, 4, 5, 6]
    for skip in ("9", "1,1,1"):
        with pytest.raises(InputError, match="camera_skip takes"):
            paired(9, camera_skip=skip)


@pytest.mark.parametrize(
    ("reuse", "expected"),
    [
        ("slice", [0, 0, 1, 1, 2, 2]),
        ("repetition", [0, 1, 0, 1, 0, 1]),
        ("slice,repetition", [0] * 6),
        ("all", [0] * 6),
        ("all", [0, 1, 2, 3, 4, 5]),
    ],
)
def test_recordings_are_shared_on_request(reuse, expected, paired):
    assert paired(max(expected) + 1, camera_reuse=reuse) == expected


def test_interleaves_never_share_a_recording(paired):
    exam = series(shots=2, repetitions=1)
    assert paired(2, exam=exam, camera_reuse="all") == [0, 1, 0, 1]
    with pytest.raises(InputError, match="or 2 under camera_reuse"):
        paired(1, exam=exam, camera_reuse="all")


@pytest.mark.parametrize("version", ["2021.0.0000", "2023.1"])
def test_readouts_whose_triggers_were_skipped_borrow_on_request(version, paired):
    """A trigger every 60 ms, and a blank time of 150 ms."""
    flags = [bytes([3 if shot % 3 == 0 else 2]) if version > "2023" else b"" for shot in range(6)]
    files = {"camera": {"version": version}}
    files["trig"] = b"".join(flag + struct.pack(">d", 0.06 * shot) for shot, flag in enumerate(flags))
    assert paired(2, **files, camera_reuse="repetition") == [0, 1, 0, 1, 0, 1]
    assert paired(2, **files, camera_reuse="all") == [0, 0, 0, 1, 1, 1]
    with pytest.raises(InputError, match="recorded 2 of the scan's 6 readouts"):
        paired(2, **files)


def test_a_long_series_is_never_held_whole(tmp_path):
    exam = series(repetitions=30)
    camera = write_skope(tmp_path, exam)
    (tmp_path / "scan.mrd").write_bytes(stream_bytes(unmonitored(exam)))
    tracemalloc.start()
    with open_scan(tmp_path / "scan.mrd", camera, settings_of()) as raw:
        passed = sum(message.nbytes for message in raw.messages)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < passed / 5
