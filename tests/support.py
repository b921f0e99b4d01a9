"""Simulated exams, and ways to put them through the product."""

import functools
import hashlib
import re
from dataclasses import replace

import numpy as np

from gadgets.mrd.header import parse_header
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Waveform
from gadgets.mrd.wire import CLOSE, Id, Text, encode
from gadgets.settings import Settings
from gadgets.simulation import Exam, Protocol, Stream
from gadgets.simulation.physics import direct_sum
from gadgets.stages.chain import open_stream, run_calibration, run_chain
from gadgets.stages.model.context import Context
from gadgets.stages.model.index import Failure
from nfsense_core import Maps

OBLIQUE = {"rotation_deg": (17.0, -9.0, 25.0), "offset_mm": (9.0, -6.0, 14.0)}
GOOD = 0.04  # an NRMSE that a missing B0 map, a missing order or a shift by a voxel all exceed


_SUMS, _CALIBRATIONS = {}, {}


def _remembered_sum(density, **arrays):
    """Exams that differ only in how they are stored or reported have the same signal."""
    digest = hashlib.sha1()
    for array in (density, *arrays.values()):
        digest.update(str(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    if (key := digest.digest()) not in _SUMS:
        _SUMS[key] = direct_sum(density, **arrays)
    return _SUMS[key].copy()


def _once(method):
    """Each caller gets a copy, which it may change."""
    cached = functools.lru_cache(64)(method)
    return lambda *arguments, **options: _copied(cached(*arguments, **options))


def _copied(value):
    match value:
        case Stream():
            return Stream(value.header, [_copied(message) for message in value.messages])
        case Acquisition() | Waveform():
            arrays = {name: getattr(value, name).copy() for name in ("data", "traj") if hasattr(value, name)}
            return replace(value, head=type(value.head).from_buffer_copy(value.head), **arrays)
        case Maps():
            return value.moved(value.grid, np.copy)
    return value.copy()


class _RememberedExam(Exam):
    """Simulating an exam takes longer than reconstructing it."""

    prescan, scan = _once(Exam.prescan), _once(Exam.scan)
    true_maps, truth, inside = _once(Exam.true_maps), _once(Exam.truth), _once(Exam.inside)

    def __init__(self, protocol):
        super().__init__(protocol, summation=_remembered_sum)


_exam_by = functools.cache(_RememberedExam)


def exam_of(**protocol):
    return _exam_by(Protocol(**protocol))


def settings_of(**texts):
    return Settings().updated({"iterations": "12", "threads": "1"} | {key: str(text) for key, text in texts.items()})


def calibrated(prescan, **settings):
    return run_calibration(parse_header(prescan.header), prescan.messages, settings_of(**settings), Context())


@functools.cache
def calibration_of(exam):
    """Exams that differ only in their scans share it."""
    prescan = exam.prescan()
    if (key := hashlib.sha1(stream_bytes(prescan)).digest()) not in _CALIBRATIONS:
        _CALIBRATIONS[key] = calibrated(prescan)
    return _CALIBRATIONS[key]


def results_of(scan, maps, **settings):
    """The images and failures of a stream."""
    return list(run_chain(parse_header(scan.header), scan.messages, settings_of(**settings), Context(maps=maps)))


def tasks_of(scan, maps, **settings):
    """What the solver is given."""
    header = parse_header(scan.header)
    return list(open_stream(header, scan.messages, settings_of(**settings), Context(maps=maps)).tasks)


def images_of(exam, scan=None, **settings):
    """The images of an exam, or of a changed form of its scan."""
    results = results_of(scan or exam.scan(), calibration_of(exam), **settings)
    assert not [str(result) for result in results if isinstance(result, Failure)]
    return results


def difference(images, expected):
    """The largest relative L2 difference of two lists of images."""
    assert len(images) == len(expected) > 0
    return max(np.linalg.norm(a.data - b.data) / np.linalg.norm(b.data) for a, b in zip(images, expected, strict=True))


def with_header(stream, pattern, replacement):
    header, count = re.subn(pattern, replacement, stream.header.decode(), flags=re.DOTALL)
    assert count, f"the header has no {pattern}"
    return Stream(header.encode(), stream.messages)


def changed(message, *, data=None, traj=None, idx=None, **fields):
    """A copy of a message, with other arrays, counters or fields of its head."""
    head = type(message.head).from_buffer_copy(message.head)
    message = replace(message, head=head, data=message.data if data is None else data)
    if isinstance(message, Acquisition):
        message = replace(message, traj=message.traj if traj is None else traj.astype(np.float32))
        head.active_channels, head.number_of_samples = message.data.shape
        head.trajectory_dimensions = message.traj.shape[1]
    else:
        head.channels, head.number_of_samples = message.data.shape
    for name, value in fields.items():
        setattr(head, name, value)
    for name, value in (idx or {}).items():
        setattr(head.idx, name, value)
    return message


def is_readout(message):
    return isinstance(message, Acquisition) and not message.head.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)


def with_readouts(stream, change):
    """`change` makes a message, a list of them or None from each acquisition that is not noise."""
    messages = []
    for message in stream.messages:
        made = change(message) if is_readout(message) else message
        messages += made if isinstance(made, list) else [made] * (made is not None)
    return Stream(stream.header, messages)


def stream_bytes(stream):
    return b"".join([encode(Text(Id.HEADER, stream.header)), *map(encode, stream.messages), CLOSE])


def read_images(path, series=1):
    """With the real `ismrmrd` package."""
    with ismrmrd.Dataset(str(path), mode="r") as dataset:
        name = f"image_{series}"
        return [dataset.read_image(name, index) for index in range(dataset.number_of_images(name))]
