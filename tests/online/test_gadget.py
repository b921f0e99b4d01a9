"""The gadget, started as Gadgetron starts it: through the wrapper, or by the `gadgetron` package."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from xml.etree import ElementTree

import pytest

from gadgets.mrd.wire import CLOSE
from gadgets.settings.config import shipped_config
from tests.online.support import (
    PATIENCE_S,
    ROOT,
    Peer,
    inner_config,
    offline,
    opened,
    prescan_of,
    scan_of,
    text,
    wait_until,
)
from tests.support import difference


@contextmanager
def gadget(cache, python=sys.executable, **environment):
    execute = ElementTree.fromstring(shipped_config("nfsense.xml")).find("stream/external/execute")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE_S)
        target = [str(listener.getsockname()[1]), execute.get("name"), execute.get("target")]
        environment = os.environ | {"NFSENSE_CACHE": str(cache)} | environment
        with subprocess.Popen([python, "-m", "gadgetron", *target], cwd=ROOT, env=environment) as process:
            try:
                with Peer(connected=listener.accept()[0]) as peer:
                    yield peer
                assert process.wait(PATIENCE_S) == 0
            finally:
                process.kill()


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.fixture
def prefix(tmp_path_factory, nfsense):
    """An installation whose own Python only says that it ran, and whose Gadgetron runs its arguments."""
    prefix = tmp_path_factory.mktemp("it's a prefix")
    (prefix / "share/gadgetron/config").mkdir(parents=True)
    (prefix / "bin").mkdir()
    script(prefix / "bin/python3", 'echo "old $*"')
    script(prefix / "bin/gadgetron", 'exec "$@"')
    assert "Start Gadgetron with: nfsense-gadgetron" in nfsense("configs", prefix).err
    return prefix


@pytest.fixture
def wrapper(prefix):
    return prefix / "share/gadgetron/nfsense/python"


def test_the_wrapper_leaves_other_gadgets_and_python3_to_gadgetrons_python(prefix):
    for name in ("python", "python3"):
        command = ["nfsense-gadgetron", name, "-m", "gadgetron", "1", "other.gadget"]
        answer = subprocess.check_output(command, env={"PATH": str(prefix / "bin")}, text=True)
        assert answer == "old -m gadgetron 1 other.gadget\n"


@pytest.mark.parametrize("sent", [b"", inner_config()], ids=["nothing", "config"])
def test_the_gadget_ends_when_no_header_comes(tmp_path, wrapper, sent):
    with gadget(tmp_path, wrapper) as peer:
        peer.send(sent).socket.shutdown(socket.SHUT_WR)
        wait_until(lambda: peer.ids == [8, 4])
    assert "passed on no header" in peer.errors[0]


def test_a_header_that_is_refused_comes_back_as_an_error_message(tmp_path, wrapper):
    with gadget(tmp_path, wrapper) as peer:
        peer.finish(inner_config() + text(3, "<ismrmrdHeader/>") + CLOSE)
    assert (peer.ids, "no <encoding>" in peer.errors[0]) == ([8, 4], True)


def test_one_process_calibrates_while_the_next_waits_for_it(tmp_path, exam, wrapper):
    (wrapper.parents[1] / "numpy.py").write_text("raise ImportError('this is for the old Python')")
    with gadget(tmp_path) as first, gadget(tmp_path, wrapper, PYTHONPATH=str(wrapper.parents[1])) as second:
        first.send(opened(prescan_of(exam), inner_config(role="auto")))
        wait_until(lambda: list(tmp_path.iterdir()))
        second.send(opened(scan_of(exam), inner_config(iterations=4, threads=1), parameters="a text"))
        assert first.finish().ids == [4]
        wait_until(lambda: len(second.images) == 2)
        assert second.finish().ids == [1022, 1022, 4]
    assert difference(second.images, offline(exam)) < 1e-5


def test_a_bad_property_comes_back_as_an_error_message(tmp_path, exam):
    with gadget(tmp_path) as peer:
        peer.finish(opened(scan_of(exam), inner_config(iterations="many")) + CLOSE)
    assert (peer.ids, "iterations cannot be" in peer.errors[0]) == ([8, 4], True)


def test_a_broken_installation_is_reported(tmp_path, exam):
    (tmp_path / "threadpoolctl.py").write_text("raise ImportError('a library is broken')")
    with gadget(tmp_path, PYTHONPATH=str(tmp_path)) as peer:
        peer.finish(opened(scan_of(exam), inner_config()) + CLOSE)
    assert (peer.ids, "a library is broken" in peer.errors[0]) == ([8, 4], True)


def test_the_gadget_ends_when_gadgetron_dies(tmp_path, exam):
    with gadget(tmp_path) as peer:
        peer.send(opened(prescan_of(exam), inner_config()))
        wait_until(lambda: list(tmp_path.iterdir()))
    assert list(tmp_path.iterdir()) == []
