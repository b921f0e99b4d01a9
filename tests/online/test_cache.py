import shutil
import stat
import time

import pytest

from gadgets.cache import store
from gadgets.hosts.online.node import Buffer
from gadgets.mrd.wire import CLOSE, encode
from gadgets.simulation import Stream
from tests.calibration.test_file import rewrite_as_format_1
from tests.online.support import (
    QUICK,
    Peer,
    calibrate,
    exchange,
    named,
    offline,
    opened,
    prescan_of,
    scan_of,
    serving,
    small_exam,
    wait_until,
)
from tests.support import calibrated, changed, difference, is_readout, results_of, with_header, with_readouts


@pytest.fixture
def empty(tmp_path):
    with serving(tmp_path / "cache") as server:
        server.folder = tmp_path / "cache"
        yield server


def first_slice(prescan):
    prescan = with_header(prescan, r"(<slice>.*?<maximum>)2", r"\g<1>0")
    return with_readouts(prescan, lambda line: None if line.head.idx.slice else line)


def stored(server):
    return sorted(server.node.cache.folder.glob("*.cal"))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda scan: with_header(scan, "simulated-", "another-"), "identity differs (patientID)"),
        (lambda scan: with_header(scan, "<measurementID>1_", "<measurementID>2_"), "identity differs (measurementID)"),
        (lambda scan: with_header(scan, "_T>[^<]+</", "_T>0.55</"), "field strength differs"),
        (lambda scan: with_header(scan, ">HFS<", ">FFS<"), "patient position differs"),
        (lambda scan: with_header(scan, ">H2<", ">N2<"), "coils differ (H2, N2)"),
        (lambda _: scan_of(small_exam(coils=5)), "coils differ (4 and 5 channels)"),
        (lambda scan: with_readouts(scan, lambda m: changed(m, patient_table_position=(0, 0, 9))), "table position"),
    ],
    ids=["patient", "measurement", "field", "position", "labels", "channels", "table"],
)
def test_another_exam_is_told_what_differs(server, exam, change, reason):
    peer = exchange(server.port, change(scan_of(exam)))
    assert (peer.images, reason in peer.errors[0]) == ([], True)


def test_entries_are_private_and_name_nobody(empty, exam):
    calibrate(empty.port, exam)
    paths = [empty.folder, *empty.folder.iterdir()]
    assert [stat.S_IMODE(path.stat().st_mode) for path in paths] == [0o700, 0o600, 0o600]
    assert not any(b"simulated-" in path.read_bytes() for path in paths[1:])


def test_the_newest_serves_and_an_older_one_fills_in_where_it_does_not_reach(empty):
    exam = small_exam(slices=3, thickness_mm=8.0)
    whole, newer = prescan_of(exam), first_slice(prescan_of(small_exam(slices=3, thickness_mm=8.0, seed=5)))
    # Its channels come in another order as well.
    labels = iter(["H2", "H3", "H4", "H1"])
    newer = with_header(newer, r"H\d(?=</coilName>)", lambda _: next(labels))
    newer = Stream(newer.header, [changed(line, data=line.data[[1, 2, 3, 0]]) for line in newer.messages])
    assert exchange(empty.port, whole).errors == exchange(empty.port, newer).errors == []
    images = exchange(empty.port, scan_of(exam)).images
    assert difference(images[:1], results_of(scan_of(exam), calibrated(newer), **QUICK)[:1]) == 0
    assert difference(images[:1], offline(exam)[:1]) > 1e-4
    assert difference(images[1:], offline(exam)[1:]) < 1e-5


def test_without_identity_the_rest_decides_but_a_known_exam_goes_first(empty, exam):
    anonymous = small_exam(study=None, seed=3)
    calibrate(empty.port, exam)
    calibrate(empty.port, anonymous)
    peer = exchange(empty.port, scan_of(anonymous))
    assert (difference(peer.images, offline(anonymous)), "no identity" in peer.warnings[0]) == (0, True)
    assert difference(exchange(empty.port, scan_of(exam)).images, offline(exam)) == 0


def test_a_scan_waits_for_its_calibration_and_no_other_scan_does(empty, exam, caplog):
    caplog.set_level("INFO", "gadgets")
    calibrate(empty.port, small_exam(seed=3))  # an older one of the same exam
    prescan = Peer(empty.port).send(opened(prescan_of(exam)))
    wait_until(lambda: len(empty.node.cache.entries()) == 2)
    scan = Peer(empty.port).send(opened(scan_of(exam)))
    wait_until(lambda: "Waiting for the calibration" in caplog.text)
    assert "identity differs" in exchange(empty.port, scan_of(small_exam(study="2"))).errors[0]
    assert prescan.finish().errors == []
    assert difference(scan.finish().images, offline(exam)) == 0


def test_a_prescan_shows_from_its_header_on(empty, exam, caplog):
    caplog.set_level("INFO", "gadgets")
    calibrate(empty.port, small_exam(seed=3))
    raw, header = opened(prescan_of(exam)), opened(prescan_of(exam), count=0)
    prescan = Peer(empty.port).send(header)
    wait_until(lambda: len(empty.node.cache.entries()) == 2)
    scan = Peer(empty.port).send(opened(scan_of(exam)))
    wait_until(lambda: "Waiting for the calibration" in caplog.text)
    prescan.finish(raw[len(header) :] + CLOSE)
    assert difference(scan.finish().images, offline(exam)) == 0


def test_a_prescan_at_the_scanners_pace_keeps_showing_progress(empty, exam, monkeypatch):
    """Its reader is waiting for the next line at nearly every instant."""
    monkeypatch.setattr(store, "_HEARTBEAT_S", 0.05)
    beats = []
    monkeypatch.setattr(store.Entry, "touch", lambda _: beats.append(1))
    monkeypatch.setattr(Buffer, "starved_s", 0.02)
    with Peer(empty.port).send(opened(prescan_of(exam), count=50)):
        wait_until(lambda: len(beats) > 3)


def test_a_scan_is_told_that_the_prescan_it_waited_for_failed(empty, exam, caplog):
    caplog.set_level("INFO", "gadgets")
    with Peer(empty.port).send(opened(prescan_of(exam), count=50)):
        wait_until(empty.node.cache.entries)
        scan = Peer(empty.port).send(opened(scan_of(exam)))
        wait_until(lambda: "Waiting for the calibration" in caplog.text)
    assert "its prescan has failed" in scan.finish().errors[0]


@pytest.mark.parametrize("how", ["cut", "refused setting", "killed"])
def test_older_maps_come_with_a_warning_until_a_prescan_succeeds(empty, exam, how):
    calibrate(empty.port, exam)
    if how == "killed":
        (label,) = empty.folder.glob("*.json")
        shutil.copy(label, label.with_stem(f"{time.time_ns()}-00000000"))
    else:
        config, count = (None, 50) if how == "cut" else (named("no such config"), None)
        assert Peer(empty.port).finish(opened(prescan_of(exam), config, count=count) + CLOSE).errors
    empty.node.cache.sweep()
    peer = exchange(empty.port, scan_of(exam))
    assert difference(peer.images, offline(exam)) == 0
    assert ["newer prescan of this exam has failed" in text for text in peer.warnings] == [True]
    calibrate(empty.port, exam)
    assert exchange(empty.port, scan_of(exam)).texts == []


def test_a_prescan_whose_header_is_refused_has_failed_too(empty, exam):
    def damaged(stream):
        return [with_header(stream, "<x>[^<]*", "<x>0"), Stream(stream.header[:-30], stream.messages)]

    calibrate(empty.port, exam)
    for other in damaged(scan_of(exam)) + damaged(prescan_of(small_exam(study="2"))):
        assert exchange(empty.port, other).errors
    assert exchange(empty.port, scan_of(exam)).texts == []
    for prescan in damaged(prescan_of(exam)):
        calibrate(empty.port, exam)
        assert exchange(empty.port, prescan).errors
        assert "newer prescan of this exam has failed" in exchange(empty.port, scan_of(exam)).warnings[0]


def test_another_exams_failure_and_a_stream_that_only_seemed_a_prescan_bring_no_warning(empty, exam):
    calibrate(empty.port, exam)
    assert Peer(empty.port).finish(opened(prescan_of(small_exam(study="2")), count=50) + CLOSE).errors
    announced = Stream(exam.scan(with_calibration=True).header, scan_of(exam).messages)
    for parameters in (None, '{"self_calibrate": true}'):
        assert len(exchange(empty.port, announced, parameters=parameters).images) == 2
    assert exchange(empty.port, scan_of(exam)).texts == []


def test_a_setting_that_the_cached_maps_lack_gets_a_warning(empty, exam):
    exchange(empty.port, prescan_of(exam), parameters='{"b0_smoothing": 2}')
    for given in (None, '{"b0_smoothing": 2.0, "mask_grow_mm": 3}'):
        assert exchange(empty.port, scan_of(exam), parameters=given).texts == []
    assert "b0_smoothing=3" in exchange(empty.port, scan_of(exam), parameters='{"b0_smoothing": 3}').warnings[0]


def test_an_entry_of_format_1_serves_as_before_but_has_no_decay(empty, exam):
    calibrate(empty.port, exam)
    calibrate(empty.port, exam)
    assert exchange(empty.port, scan_of(exam), parameters='{"r2star": true}').errors == []
    rewrite_as_format_1(max(stored(empty), key=lambda path: path.stat().st_mtime_ns))
    assert difference(exchange(empty.port, scan_of(exam)).images, offline(exam)) < 1e-5
    peer = exchange(empty.port, scan_of(exam), parameters='{"r2star": true}')  # and the older one does not stand in
    assert (peer.images, "of format 1" in peer.errors[0]) == ([], True)


def test_an_anonymous_calibration_does_not_stand_in_for_a_known_exams(empty, exam):
    def moved(stream):
        return with_readouts(stream, lambda m: changed(m, patient_table_position=(0, 0, 9)))

    exchange(empty.port, moved(prescan_of(small_exam(study=None, seed=3))))
    assert "no identity" in exchange(empty.port, moved(scan_of(exam))).warnings[0]
    calibrate(empty.port, exam)
    peer = exchange(empty.port, moved(scan_of(exam)))
    assert (peer.images, "table position" in peer.errors[0]) == ([], True)


def test_an_anonymous_scan_never_mixes_two_subjects_maps(empty):
    protocol = {"slices": 3, "thickness_mm": 8.0}
    calibrate(empty.port, small_exam(**protocol))
    exchange(empty.port, first_slice(prescan_of(small_exam(study="2", **protocol))))
    peer = exchange(empty.port, scan_of(small_exam(study=None, **protocol)))
    assert ([image.slice for image in peer.images], len(peer.errors)) == ([0], 3)


def test_the_coils_are_those_of_the_data_where_the_header_miscounts(empty, exam):
    calibrate(empty.port, small_exam(coil_labels=()))
    calibrate(empty.port, small_exam(coil_labels=(), coils=5))
    scan = with_header(scan_of(exam), "<receiverChannels>4", "<receiverChannels>32")
    assert difference(exchange(empty.port, scan).images, offline(exam)) == 0


def test_own_lines_whose_end_no_limit_shows_do_not_hold_up_a_series(empty):
    scan = small_exam(repetitions=2).scan(with_calibration=True)
    scan = with_header(scan, "<slice>.*?</slice>", "")
    assert is_readout(scan.messages[-1])
    peer = Peer(empty.port).send(opened(scan))
    wait_until(lambda: len(peer.images) == 4)
    assert peer.finish().errors == []


def test_a_stalled_prescan_does_not_hold_up_the_scan_for_long(empty, exam, monkeypatch):
    monkeypatch.setattr(store, "_STALLED_S", 0.3)
    calibrate(empty.port, exam)
    with Peer(empty.port).send(opened(prescan_of(exam), count=50)):
        wait_until(lambda: len(empty.node.cache.entries()) == 2)
        peer = exchange(empty.port, scan_of(exam))
    assert (difference(peer.images, offline(exam)), "stalled" in peer.warnings[0]) == (0, True)


@pytest.mark.parametrize("missing", [1, 4, 96])
def test_an_incomplete_prescan_is_not_stored(empty, exam, missing):
    """Gadgetron closes the stream properly when its own client vanishes."""
    peer = Peer(empty.port).finish(opened(prescan_of(exam), count=-missing) + CLOSE)
    assert "incomplete" in peer.errors[0]
    assert list(empty.folder.iterdir()) == []


def test_a_scans_own_lines_serve_it_and_the_next(empty, exam):
    scan = exam.scan(with_calibration=True)
    assert difference(exchange(empty.port, scan).images, results_of(scan, None, **QUICK)) == 0
    assert difference(exchange(empty.port, scan_of(exam)).images, offline(exam)) < 0.05
    peer = exchange(empty.port, scan, named("nfsense_calibration"))
    assert (peer.ids, len(stored(empty))) == ([4], 2)


@pytest.mark.parametrize("damage", ["bit", "cut", "empty", "swapped"])
def test_a_damaged_entry_is_never_used(empty, exam, damage):
    calibrate(empty.port, exam)
    (path,) = stored(empty)
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 2] ^= 1
    if damage == "swapped":
        calibrate(empty.port, small_exam(study="2"))
        shutil.copy(stored(empty)[1], path)
    else:
        path.write_bytes({"bit": raw, "cut": raw[:2000], "empty": b""}[damage])
    peer = exchange(empty.port, scan_of(exam))
    assert (peer.images, ("identity" if damage == "swapped" else "damaged") in peer.errors[0]) == ([], True)
    calibrate(empty.port, exam)
    assert difference(exchange(empty.port, scan_of(exam)).images, offline(exam)) == 0


@pytest.mark.parametrize("label", [b"", b"[]", b'{"exam": {"identity": 3}}', b"\xff" * 99, None])
def test_a_damaged_label_loses_nothing(empty, exam, label, nfsense):
    calibrate(empty.port, exam)
    path = stored(empty)[0].with_suffix(".json")
    path.unlink() if label is None else path.write_bytes(label)
    assert difference(exchange(empty.port, scan_of(exam)).images, offline(exam)) == 0
    assert path.stem in nfsense("cache", "--cache", empty.folder).out


def test_entries_expire(empty, exam):
    calibrate(empty.port, exam)
    for path in list(empty.folder.iterdir()):
        path.rename(path.with_stem(f"{time.time_ns() - 7 * 3600 * 10**9}-00000000"))
    assert "expired" in exchange(empty.port, scan_of(exam)).errors[0]
    calibrate(empty.port, exam)
    assert len(stored(empty)) == 1


def test_the_oldest_go_when_the_cache_is_full(tmp_path, server, exam):
    size_gb = stored(server)[0].stat().st_size / 1e9
    with serving(tmp_path, cache_gb=1.5 * size_gb) as small:
        calibrate(small.port, small_exam(study="2"))
        calibrate(small.port, exam)
        assert (len(stored(small)), len(exchange(small.port, scan_of(exam)).images)) == (1, 2)
    with serving(tmp_path / "tiny", cache_gb=0.5 * size_gb) as tiny:
        assert "cache_gb" in exchange(tiny.port, prescan_of(exam)).errors[0]


def test_clearing_spares_other_files_and_calibrations_under_way(empty, exam, nfsense, monkeypatch):
    monkeypatch.setenv("NFSENSE_CACHE", str(empty.folder))
    calibrate(empty.port, exam)
    (empty.folder / "mine.cal").write_text("mine")
    prescan = prescan_of(exam)
    peer = Peer(empty.port).send(opened(prescan, count=-1))
    wait_until(lambda: "pending" in nfsense("cache", "list").out)
    assert nfsense("cache").out.startswith("2 calibration(s)")
    assert nfsense("cache", "clear").out.startswith("Removed 1 ")
    assert peer.finish(encode(prescan.messages[-1]) + CLOSE).errors == []
    assert len(stored(empty)) == 2
    assert (empty.folder / "mine.cal").read_text() == "mine"
