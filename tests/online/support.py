"""Servers on free loopback ports, and a peer that reads their answers without the product's reader."""

import functools
import re
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from gadgets.hosts.online.node import Node
from gadgets.hosts.server import Server
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.wire import CLOSE, encode
from tests.support import exam_of, images_of, settings_of

ROOT = Path(__file__).resolve().parents[2]
PATIENCE_S = 150
QUICK = {"iterations": 4}
SMALL = {"matrix": 24, "coils": 4, "readout_ms": 6.0, "slices": 2}


def small_exam(**protocol):
    return exam_of(**(SMALL | protocol))


@functools.cache
def prescan_of(exam):
    return exam.prescan()


@functools.cache
def scan_of(exam):
    return exam.scan()


@functools.cache
def offline(exam):
    return images_of(exam, scan_of(exam), **QUICK)


def text(number, content):
    raw = content.encode() if isinstance(content, str) else content
    return struct.pack("<HI", number, len(raw)) + raw


def named(name):
    return struct.pack("<H1024s", 1, name.encode())


def inner_config(**properties):
    entries = "".join(f'<property name="{name}" value="{value}" />' for name, value in properties.items())
    return text(2, f'<?xml version="1.0"?>\n<configuration>{entries}</configuration>\n')


def opened(stream, config=None, parameters=None, count=None):
    """A stream's bytes without the close message, up to `count` data messages."""
    opening = (named("nfsense.xml") if config is None else config) + text(3, stream.header)
    return opening + (text(5, parameters) if parameters else b"") + b"".join(map(encode, stream.messages[:count]))


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


class Peer:
    def __init__(self, port=None, connected=None, reads=True):
        self.socket = connected or socket.create_connection(("127.0.0.1", port), PATIENCE_S)
        self.ids, self.images, self.texts, self.responses = [], [], [], []
        self._reader = threading.Thread(target=self._read, daemon=True)
        if reads:
            self._reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.hang_up()

    def send(self, raw):
        self.socket.sendall(raw)
        return self

    def finish(self, raw=CLOSE):
        """Send the last bytes, and wait for the end of the answer."""
        with self:
            self.send(raw)
            if self._reader.ident is None:
                self._reader.start()
            wait_until(lambda: not self._reader.is_alive())
        return self

    def hang_up(self):
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()

    @property
    def errors(self):
        return [line for number, line in self.texts if number == 8 or line.startswith("ERROR    ")]

    @property
    def warnings(self):
        return [line for _, line in self.texts if line.startswith("WARNING  ")]

    def _read(self):
        with suppress(OSError, ValueError, struct.error), self.socket.makefile("rb") as source:

            def number(layout):
                return struct.unpack(layout, source.read(struct.calcsize(layout)))[0]

            while True:
                kind = number("<H")
                if kind == 1022:
                    self.images.append(ismrmrd.Image.deserialize_from(source.read))
                elif kind == 7:
                    self.responses.append((number("<Q"), source.read(number("<Q")).decode()))
                elif kind in (5, 8):
                    self.texts.append((kind, source.read(number("<I" if kind == 5 else "<Q")).decode()))
                self.ids.append(kind)


def exchange(port, stream, config=None, parameters=None):
    peer = Peer(port).finish(opened(stream, config, parameters) + CLOSE)
    assert peer.ids[-1] == 4
    assert peer.ids.count(4) == 1
    return peer


def calibrate(port, exam):
    assert exchange(port, prescan_of(exam)).errors == []


@contextmanager
def serving(cache, **settings):
    """A server in this process, with its `port` and `node`."""
    node = Node(settings_of(cache_dir=cache, **(QUICK | settings)))
    server = Server("127.0.0.1", 0, node)
    server.port, server.node = server.address[1], node
    thread = threading.Thread(target=server.serve, daemon=True)
    thread.start()
    try:
        yield server
    finally:
        server.stop()
        thread.join(PATIENCE_S)
        assert not thread.is_alive()


@contextmanager
def server_process(cache, prelude=""):
    """`nfsense serve`, with its `port`. `prelude` is Python that runs first in that process."""
    program = f"import sys\n{prelude}\nfrom gadgets.cli.main import main\nsys.exit(main())"
    arguments = ["serve", "--port", "0", "--cache", cache, "--set", "iterations=4", "--set", "threads=1"]
    command = [sys.executable, "-c", program, *map(str, arguments)]
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True) as process:
        try:
            process.port = int(re.search(r"127\.0\.0\.1 port (\d+)", process.stderr.readline())[1])
            yield process
        finally:
            process.kill()
