"""Streams that lack their lines, or bring their waveforms late."""

import numpy as np
import pytest

from gadgets.mrd.messages import Acquisition, Flag
from gadgets.simulation import Stream
from gadgets.stages.gather.recordings import Recordings
from nfsense_core import InputError
from tests.support import exam_of, images_of, is_readout

EXAM = exam_of(matrix=24, coils=4, readout_ms=0.3, shots=60)


def test_noise_alone_is_called_that():
    noise = [m for m in EXAM.scan().messages if isinstance(m, Acquisition) and m.has(Flag.NOISE)]
    with pytest.raises(InputError, match=f"is a noise measurement: it holds {len(noise)} noise scan"):
        images_of(EXAM, Stream(EXAM.scan().header, noise))


def test_waveforms_that_follow_all_readouts_cost_no_more_than_their_number(monkeypatch):
    scan, asked, is_in = EXAM.scan(), [], Recordings.is_in
    monkeypatch.setattr(Recordings, "is_in", lambda *arguments: (asked.append(1), is_in(*arguments))[1])
    late = sorted(scan.messages, key=lambda message: not isinstance(message, Acquisition))
    (image,) = images_of(EXAM, Stream(scan.header, late), iterations=2)
    assert len(asked) <= 4 * sum(map(is_readout, late))
    assert np.array_equal(image.data, images_of(EXAM, scan, iterations=2)[0].data)
