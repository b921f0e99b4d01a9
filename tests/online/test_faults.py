"""After each fault the next scan must give the right images."""

import gc
import signal
import socket
import struct
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from gadgets.hosts.health import is_healthy
from gadgets.hosts.online import replies, session
from gadgets.mrd.wire import CLOSE, encode
from gadgets.stages.model import solvers
from gadgets.stages.solve import thread_limiter
from gadgets.stages.solve.thread_limiter import ThreadLimiter
from nfsense_core.resources import Resources
from tests.online.support import (
    Peer,
    calibrate,
    exchange,
    inner_config,
    named,
    offline,
    opened,
    prescan_of,
    scan_of,
    server_process,
    serving,
    small_exam,
    text,
    wait_until,
)
from tests.support import changed, difference, is_readout


def assert_works(port, exam):
    assert difference(exchange(port, scan_of(exam)).images, offline(exam)) == 0


def damaged_streams(scan):
    start, readout = opened(scan, count=1), next(filter(is_readout, scan.messages))
    huge = changed(readout)
    huge.head.active_channels = huge.head.number_of_samples = 2**16 - 1
    return {
        "garbage": (np.random.default_rng(0).bytes(2**22), "unknown id"),
        "http": (b"GET / HTTP/1.1\r\n\r\n", "unknown id"),
        "unknown id": (start + struct.pack("<H", 1050) + bytes(100), "unknown id 1050"),
        "text length": (named("nfsense") + struct.pack("<HI", 3, 2**32 - 1), "above the limit"),
        "query length": (struct.pack("<HQQQ", 6, 0, 0, 2**63), "above the limit"),
        "data length": (start + encode(huge), "above the limit"),
        "compressed": (start + encode(changed(readout, flags=1 << 53)), "compressed"),
        "no XML": (named("nfsense") + text(3, "Dummy XML header\0"), "as XML"),
        "no header": (named("nfsense") + encode(readout), "before the header"),
        "two headers": (start + text(3, scan.header), "second header"),
        "no data": (opened(scan, count=0) + CLOSE, "no imaging data"),
    }


def test_damaged_streams(server, exam):
    bystander = Peer(server.port).send(opened(scan_of(exam)))
    for name, (raw, reason) in damaged_streams(scan_of(exam)).items():
        peer = Peer(server.port).finish(raw)
        assert (peer.ids, reason in peer.errors[0]) == ([5, 4], True), name
    assert difference(bystander.finish().images, offline(exam)) == 0
    assert_works(server.port, exam)


def test_a_cut_message_keeps_the_images_before_it(server, exam):
    peer = Peer(server.port).send(opened(scan_of(exam))[:-100])
    peer.socket.shutdown(socket.SHUT_WR)
    wait_until(lambda: 4 in peer.ids)
    peer.hang_up()
    assert (peer.ids, "cut short" in peer.errors[0]) == ([1022, 5, 4], True)


def test_a_client_that_vanishes_frees_its_place(tmp_path, exam):
    with serving(tmp_path, max_connections=1) as server:
        calibrate(server.port, exam)
        peer = Peer(server.port).send(opened(scan_of(exam))[:-100])
        wait_until(lambda: peer.images)
        peer.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        peer.hang_up()
        wait_until(lambda: exchange(server.port, scan_of(exam)).images)
        assert_works(server.port, exam)


def test_a_long_solve_gives_way_and_ends_when_its_client_leaves(server, exam, monkeypatch, caplog):
    def endless(shots, maps, options, resources, watch):
        while options.iterations == 999:
            started.set()
            watch(SimpleNamespace(iteration=1))
            time.sleep(0.001)
        return solve(shots, maps, options, resources, watch)

    started, solve = threading.Event(), solvers.solve
    monkeypatch.setattr(solvers, "solve", endless)
    monkeypatch.setattr(thread_limiter, "_LONG_TURN_S", 0.01)
    monkeypatch.setattr(replies, "_PROBE_S", 0.05)
    with Peer(server.port).send(opened(scan_of(exam), parameters='{"iterations": 999}') + CLOSE):
        wait_until(started.is_set)
        assert_works(server.port, exam)
    wait_until(lambda: "connection was lost" in caplog.text)


@pytest.mark.parametrize("config", [None, inner_config()], ids=["client", "gadgetron"])
def test_a_client_may_close_its_sending_half(server, exam, monkeypatch, config):
    monkeypatch.setattr(replies, "_PROBE_S", 0.0)
    peer = Peer(server.port).send(opened(scan_of(exam), config) + CLOSE)
    peer.socket.shutdown(socket.SHUT_WR)
    wait_until(lambda: 4 in peer.ids)
    peer.hang_up()
    assert (difference(peer.images, offline(exam)), peer.errors) == (0, [])


def test_a_client_that_stalls_is_told(tmp_path, exam):
    with serving(tmp_path, client_timeout_s=1) as server:
        peers = [Peer(server.port).send(raw) for raw in (b"", b"\x01", opened(prescan_of(exam), count=50))]
        assert ["timed out" in peer.finish(b"").errors[0] for peer in peers] == [True] * 3
    assert list(tmp_path.iterdir()) == []


def test_a_client_that_never_reads_is_dropped(tmp_path, exam, monkeypatch, caplog):
    monkeypatch.setattr(replies, "_UNSENT_BYTES", 1)
    monkeypatch.setattr(session, "run_chain", lambda *_: (offline(exam)[0] for _ in iter(int, 1)))
    with serving(tmp_path, client_timeout_s=1) as server, Peer(server.port, reads=False) as noise_only:
        noise_only.send(opened(scan_of(exam)) + CLOSE)
        wait_until(lambda: "has read nothing" in caplog.text)
        monkeypatch.undo()
        calibrate(server.port, exam)
        assert_works(server.port, exam)


def test_a_client_may_read_only_after_it_has_sent_everything(server, exam):
    peer = Peer(server.port, reads=False).finish(opened(scan_of(exam)) + CLOSE)
    assert difference(peer.images, offline(exam)) == 0


def test_failed_connections_leave_no_thread_file_or_buffer_behind(server, exam):
    def held():
        return sum(thread.name.startswith("nfsense") for thread in threading.enumerate()), psutil.Process().num_fds()

    wait_until(lambda: held()[0] == 0)
    gc.collect()
    files, streams = held()[1], [opened(scan_of(exam)), opened(prescan_of(exam))]
    for raw in streams:
        for end in np.linspace(0, len(raw) - 1, 8, dtype=int):
            Peer(server.port, reads=False).send(raw[:end]).hang_up()
    assert is_healthy(server.port)
    wait_until(lambda: held()[0] == 0 and held()[1] <= files)
    assert server.node.room.free_bytes == server.node.settings.resources.memory_bytes
    assert_works(server.port, exam)


def test_a_bug_is_reported_and_ends_only_its_own_scan(server, exam, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(session, "run_chain", lambda *_: 1 / 0)
        assert "Internal error (ZeroDivisionError" in exchange(server.port, scan_of(exam)).errors[0]
    assert_works(server.port, exam)


def test_receiving_runs_ahead_of_the_solver_up_to_the_budget_and_drops_nothing(tmp_path):
    exam = small_exam(slices=1, repetitions=40, reuse_signal=True)
    raw, budget = opened(scan_of(exam)) + CLOSE, 4_000_000
    assert len(raw) > 2.5 * budget
    with serving(tmp_path, memory_gb=budget / 1e9, engine="exact") as server:
        calibrate(server.port, exam)
        peer = Peer(server.port)
        sender = threading.Thread(target=peer.finish, args=(raw,))
        with server.node.limiter.taken(1):  # holds up the solver
            sender.start()
            wait_until(lambda: server.node.room.free_bytes < 300_000)
            assert (peer.images, server.node.room.free_bytes >= 0) == ([], True)
        sender.join()
    assert [image.repetition for image in peer.images] == list(range(40))
    assert server.node.room.free_bytes == budget


def test_turns_never_exceed_the_threads():
    shared, busy, seen = ThreadLimiter(Resources(4, 10**9)), [], []

    @contextmanager
    def counted(threads):
        busy.append(threads)
        yield
        seen.append(sum(busy))
        busy.remove(threads)

    def work(threads):
        for _ in range(20):
            with shared.taken(threads), counted(threads):
                threading.Event().wait(1e-4)

    workers = [threading.Thread(target=work, args=(threads,)) for threads in (1, 1, 2, 2, 3, 4)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, workers))
    assert (len(seen), max(seen)) == (120, 4)


def test_prescan_kill_restart_scan_and_sigterm(tmp_path, exam):
    with server_process(tmp_path) as server:
        calibrate(server.port, exam)
    with server_process(tmp_path) as server:
        other = exchange(server.port, scan_of(small_exam(study="2")))
        assert (other.images, "identity differs" in other.errors[0]) == ([], True)
        raw = opened(scan_of(exam))
        idle, peer = Peer(server.port), Peer(server.port).send(raw[:-100])
        wait_until(lambda: peer.images)
        server.send_signal(signal.SIGTERM)
        assert any("Stopping" in line for line in server.stderr)
        assert difference(peer.finish(raw[-100:] + CLOSE).images, offline(exam)) == 0
        assert server.wait() == 0
        idle.hang_up()


@pytest.mark.parametrize("killed", [False, True], ids=["full disk", "kill"])
def test_a_cache_write_that_stops_halfway(tmp_path, exam, killed):
    """The kernel's limit on file sizes refuses the write, or kills the process in the middle of it."""
    prelude = (
        "import resource, signal; sys.dont_write_bytecode = True; resource.setrlimit(resource.RLIMIT_CORE, (0, 0));"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000));"
        f"signal.signal(signal.SIGXFSZ, signal.{'SIG_DFL' if killed else 'SIG_IGN'})"
    )
    with server_process(tmp_path, prelude) as server:
        peer = Peer(server.port).finish(opened(prescan_of(exam)) + CLOSE)
        if killed:
            assert (server.wait(), peer.ids) == (-signal.SIGXFSZ, [])
            assert sorted(path.suffix for path in tmp_path.iterdir()) == [".json", ".part"]
        else:
            assert "could not be cached" in peer.errors[0]
            own = exchange(server.port, exam.scan(with_calibration=True))
            assert (len(own.images), own.errors, "could not be cached" in own.warnings[0]) == (2, [], True)
            assert list(tmp_path.iterdir()) == []
    with serving(tmp_path) as server:
        assert "no calibration" in exchange(server.port, scan_of(exam)).errors[0]
        calibrate(server.port, exam)
        assert_works(server.port, exam)
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".cal", ".json"]
