"""What the socket costs, and whether the server's memory stays level.

python -m benchmarks.online [speed] [frames] [flood] [connections]
"""

import argparse
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from gadgets.hosts.blas import blas_limits
from gadgets.hosts.client import send
from gadgets.hosts.replay import open_data, read_maps, replay
from gadgets.mrd.messages import Message, Waveform
from gadgets.mrd.wire import Id, Text
from gadgets.settings import Settings
from gadgets.simulation import Exam, Protocol
from gadgets.stages.model.context import Context

SERIES = Protocol(matrix=64, coils=8, acceleration=2, readout_ms=16.0, oversampling=1, reuse_signal=True)
SMALL = Protocol(matrix=32, coils=6, oversampling=1, reuse_signal=True)
ITERATIONS = 12
_MAIN = "import sys; from gadgets.cli.main import main; sys.exit(main())"
_ROUNDS = 3
_FRAMES_AHEAD = 4


class Server:
    def __init__(self, process: psutil.Popen, log: Path) -> None:
        self._process = process
        while not (found := re.search(r"port (\d+)", log.read_text())):
            if process.poll() is not None:
                sys.exit(log.read_text())
            time.sleep(0.05)
        self._port = int(found[1])

    @property
    def megabytes(self) -> float:
        return self._process.memory_info().rss / 1e6

    def send(self, header: bytes, messages: Iterable[Message], add: Callable = lambda image: None) -> int:
        def items() -> Iterator:
            yield from (Text(Id.CONFIG_NAME, b"nfsense.xml"), Text(Id.HEADER, header))
            yield from messages

        answer = send("127.0.0.1", self._port, items(), add)
        if answer.errors:
            sys.exit(answer.errors[-1])
        return answer.images


@contextmanager
def calibrated_server(exam: Exam, folder: Path, *assignments: str) -> Iterator[Server]:
    arguments = ["serve", "--port", "0", "--cache", str(folder / "cache")]
    arguments += [f"--set={assignment}" for assignment in (f"iterations={ITERATIONS}", *assignments)]
    with (folder / "log").open("w") as log:
        process = psutil.Popen([sys.executable, "-c", _MAIN, *arguments], stdout=subprocess.DEVNULL, stderr=log)
    try:
        server, prescan = Server(process, folder / "log"), exam.lazy_prescan()
        server.send(prescan.header, prescan.messages)
        yield server
    finally:
        process.kill()
        process.wait()


def speed(folder: Path) -> None:
    """From file to images either way, without the start of a process. The client shares the server's cores."""
    exam, settings = Exam(replace(SERIES, repetitions=50)), Settings(iterations=ITERATIONS)
    path = folder / "scan.h5"
    scan = exam.lazy_scan()
    replace(scan, messages=changing(scan.messages)).write(path)
    with calibrated_server(exam, folder) as server, blas_limits(settings):
        (maps,) = (folder / "cache").glob("*.cal")

        def seconds(is_online: bool) -> float:
            start = time.perf_counter()
            with open_data(path, settings) as raw:
                if is_online:
                    images = server.send(raw.header.raw, raw.messages)
                else:
                    images = replay(raw, settings, Context(maps=read_maps(maps, settings)), lambda image: None).images
            assert images == 50
            return time.perf_counter() - start

        offline, online = np.median([(seconds(False), seconds(True)) for _ in range(_ROUNDS)], axis=0)
    print(f"50 frames: {offline:.2f} s offline, {online:.2f} s through the socket, ratio {online / offline:.2f}")


def changing(messages: Iterable[Message]) -> Iterator[Message]:
    """No two readouts get the same field terms."""
    for message in messages:
        if isinstance(message, Waveform):
            terms = message.data.view("<f4") * np.float32(1 + 1e-6 * message.head.scan_counter)
            message = replace(message, data=terms.view("<u4"))
        yield message


def with_unclaimed(messages: Iterable[Message]) -> Iterator[Message]:
    """Beside each recording: an ECG, a waveform of an unknown id, and a recording that no readout takes."""
    for message in messages:
        if isinstance(message, Waveform):
            for number in (0, 2000, message.head.waveform_id):
                head = type(message.head).from_buffer_copy(message.head)
                head.waveform_id, head.scan_counter = number, head.scan_counter + 10**6
                yield replace(message, head=head)
        yield message


def frames(folder: Path, *, paced: bool = True) -> None:
    """A paced sender stays a few frames ahead of the images, as a scanner does when the server keeps up."""
    exam, sizes = Exam(replace(SMALL, repetitions=500)), []
    scan, credit = exam.lazy_scan(), threading.Semaphore(_FRAMES_AHEAD)

    def messages() -> Iterator[Message]:
        for message in changing(scan.messages):
            if paced and isinstance(message, Waveform):
                credit.acquire()
            yield message

    with calibrated_server(exam, folder, *(() if paced else ("memory_gb=0.1",))) as server:

        def note(image: object) -> None:
            sizes.append(server.megabytes)
            credit.release()

        server.send(scan.header, with_unclaimed(messages()), note)
    report("500 frames, paced" if paced else "500 frames at full speed, memory_gb=0.1", sizes)


def flood(folder: Path) -> None:
    frames(folder, paced=False)


def connections(folder: Path) -> None:
    """Each scan follows a new prescan."""
    exam, sizes = Exam(replace(SMALL, repetitions=4)), []
    streams = (exam.prescan(), exam.scan())
    with calibrated_server(exam, folder) as server:
        for _ in range(50):
            for stream in streams:
                server.send(stream.header, stream.messages)
            sizes.append(server.megabytes)
    report("50 prescans and 50 scans", sizes)


def report(title: str, sizes: list[float]) -> None:
    peaks = ", ".join(f"{part.max():.0f}" for part in np.array_split(sizes, 5))
    print(f"{title}: the server's resident MB peak at {peaks} in each fifth")


def main() -> None:
    parts = {part.__name__: part for part in (speed, frames, flood, connections)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    names = parser.parse_args().parts or parts
    if unknown := set(names) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
