"""Whatever comes in is either read rightly or refused with an InputError."""

import io
import re
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gadgets.hosts.online.request import json_parameters
from gadgets.mrd.header import parse_header
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.wire import CLOSE, CutShortError, Id, Text, encode, read_items
from nfsense_core import InputError
from tests.support import exam_of

HEADER = exam_of(trajectory="epi-lines", acceleration=2, phase_sign=1).lazy_scan(with_calibration=True).header.decode()
VALUES = [match.span(1) for match in re.finditer(r">([^<\s][^<]*)</", HEADER)]
ELEMENTS = [re.compile(rf"<{tag}>.*?</{tag}>", re.DOTALL) for tag in sorted(set(re.findall(r"</(\w+)>", HEADER)))]
often = settings(max_examples=200)


@st.composite
def library_message(draw):
    """The bytes of a message, as the `ismrmrd` package writes it."""
    channels, samples, columns = (draw(st.integers(low, 5)) for low in (1, 1, 0))
    values = np.random.default_rng(draw(st.integers(0, 99))).normal(size=(5, 5, 5)).astype(np.float32)
    block, kind = values[0, :channels, :samples], draw(st.sampled_from([1008, 1022, 1026]))
    if kind == 1008:
        item = ismrmrd.Acquisition.from_array(block * 1j, values[1, :samples, :columns])
    elif kind == 1026:
        item = ismrmrd.Waveform.from_array(block.copy().view("<u4"), waveform_id=draw(st.integers(0, 2**16 - 1)))
    else:
        item = ismrmrd.Image.from_array(np.abs(block).astype(draw(st.sampled_from(["<u2", "<i2", "<f4", "<c8"]))))
        item.meta = ismrmrd.Meta({"name": ["a", "b"]})
    return struct.pack("<H", kind) + item.to_bytes()


texts = st.builds(Text, st.sampled_from([Id(number) for number in (1, 2, 3, 5, 6, 7, 8)]), st.just(b"<a>text</a>"))
streams = st.lists(library_message() | texts.map(encode), min_size=1, max_size=4).map(b"".join)


def read(raw):
    return list(read_items(io.BytesIO(raw)))


@given(streams)
def test_what_is_read_is_written_back_the_same(raw):
    assert b"".join(map(encode, read(raw + CLOSE))) == raw


@given(streams, st.data())
def test_a_cut_anywhere_is_noticed(raw, data):
    with pytest.raises(CutShortError):
        read((raw + CLOSE)[: data.draw(st.integers(0, len(raw) + 1))])


@often
@given(streams, st.lists(st.tuples(st.integers(0, 400), st.binary(min_size=1, max_size=8)), min_size=1, max_size=6))
def test_overwritten_bytes_give_no_more_than_was_sent(raw, changes):
    damaged = bytearray(raw + CLOSE)
    for place, patch in changes:
        damaged[place : place + len(patch)] = patch
    with suppress(InputError):
        items = read(bytes(damaged))
        assert sum(item.data.nbytes for item in items if not isinstance(item, Text)) <= 2 * len(damaged)


@often
@given(st.sampled_from(Id), st.lists(st.sampled_from([0, 0, 0, 1, 5, 255]), max_size=400))
def test_any_body_under_a_known_id(number, body):
    with suppress(InputError):
        assert len(read(struct.pack("<H", number) + bytes(body) + CLOSE)) <= len(body)


def check_header(raw):
    with suppress(InputError):
        header = parse_header(raw)
        for encoding in header.encodings:
            assert all(isinstance(size, int) and 1 <= size <= 4096 for size in encoding.recon.matrix)
            assert np.isfinite([*encoding.recon.fov_mm, *encoding.encoded.fov_mm, *header.echo_times_ms]).all()
            assert min(encoding.acceleration) >= 1
            assert (encoding.echo_train_length or 1) >= 1
        assert 1 <= (header.receiver_channels or 1) <= 1024
        assert header.declared_phase_sign in (None, 1, -1)


@settings(max_examples=400)
@given(st.sampled_from(VALUES), st.sampled_from(["-1", "", "1e308"]) | st.text(max_size=6) | st.floats().map(str))
def test_any_value_in_a_header(span, value):
    check_header((HEADER[: span[0]] + value + HEADER[span[1] :]).encode())


@given(st.lists(st.sampled_from(ELEMENTS), min_size=1, max_size=4), st.sampled_from(["", r"\g<0>\g<0>"]))
def test_elements_of_a_header_missing_or_doubled(elements, replacement):
    text = HEADER
    for element in elements:
        text = element.sub(replacement, text, count=1)
    check_header(text.encode())


@often
@given(st.integers(0, len(HEADER)), st.integers(0, 50), st.binary(max_size=12))
def test_any_bytes_in_a_header(place, length, patch):
    raw = HEADER.encode()
    check_header(raw[:place] + patch + raw[place + length :])


@given(st.text(st.sampled_from('{}[]":,. \\0123eparameters-'), max_size=40))
def test_any_text_as_parameters(text):
    with suppress(InputError):
        assert all(json_parameters(Text(Id.TEXT, f'{{"parameters": {text}}}'.encode())).values())
