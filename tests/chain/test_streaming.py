"""Images leave when they are due, and their data go with them."""

import gc
import threading
import weakref

import pytest

from gadgets.mrd.header import parse_header
from gadgets.mrd.messages import Waveform
from gadgets.simulation import Stream
from gadgets.stages.chain import run_chain
from gadgets.stages.gather import gather
from gadgets.stages.model.context import Context
from gadgets.stages.terms import term_source
from nfsense_core import InputError
from tests.support import calibration_of, changed, exam_of, images_of, is_readout, settings_of, with_header


def chain_of(exam, header, messages):
    return run_chain(parse_header(header), messages, settings_of(iterations=1), Context(maps=calibration_of(exam)))


@pytest.mark.parametrize("last_in_slice", [True, False])
@pytest.mark.parametrize("waveforms_first", [True, False])
def test_an_image_leaves_while_the_sender_waits(last_in_slice, waveforms_first):
    exam = exam_of(shots=2, pieces=2, last_in_slice=last_in_slice, waveforms_first=waveforms_first)
    scan, received = exam.scan(), threading.Event()
    if last_in_slice:
        scan = with_header(scan, "<encodingLimits>.*</encodingLimits>", "")

    def sender():
        yield from scan.messages
        assert received.wait(60)

    for _ in chain_of(exam, scan.header, sender()):
        received.set()
    assert received.is_set()


def test_data_and_unclaimed_recordings_are_freed_as_the_series_goes_on():
    exam = exam_of(matrix=16, readout_ms=2.0, repetitions=80, reuse_signal=True)
    scan, arrays = exam.lazy_scan(), []

    def watched():
        for message in scan.messages:
            strays = [changed(message, scan_counter=10**6 + len(arrays))] * isinstance(message, Waveform)
            for sent in [*strays, message]:
                sent = changed(sent, data=sent.data.copy())
                arrays.append(weakref.ref(sent.data))
                yield sent

    alive = []
    for image in chain_of(exam, scan.header, watched()):
        if image.repetition in (30, 70):
            gc.collect()
            alive.append(sum(array() is not None for array in list(arrays)))
    assert max(alive) < 30 < len(arrays) / 5


def test_recordings_that_all_come_first_are_all_kept():
    exam = exam_of(matrix=16, readout_ms=2.0, repetitions=80, reuse_signal=True)
    scan, settings = exam.scan(), settings_of()
    header = parse_header(scan.header)
    messages = [m for m in scan.messages if isinstance(m, Waveform)][::-1] + list(filter(is_readout, scan.messages))
    images = list(gather(messages, header, settings, term_source(header, settings).camera))
    assert [len(image.readouts[0].recording) for image in images] == [1] * 80


def test_data_that_wait_past_the_budget_are_refused():
    exam = exam_of(repetitions=40, reuse_signal=True)
    scan = exam.scan()
    without_terms = Stream(scan.header, [message for message in scan.messages if not isinstance(message, Waveform)])
    with pytest.raises(InputError, match="Raise memory_gb"):
        images_of(exam, without_terms, memory_gb=0.001)
