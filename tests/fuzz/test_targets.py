"""The fuzzers' samples must get through their parsers, or `make fuzz` would try only the first lines of each."""

import pytest

from nfsense_core.errors import InputError
from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_each_sample_is_accepted_and_its_first_half_is_refused(tmp_path, name):
    samples = list(TARGETS[name].samples(tmp_path))
    assert len(samples) >= 2
    for sample in samples:
        TARGETS[name].parse(sample, tmp_path)
        with pytest.raises(InputError):
            TARGETS[name].parse(sample[: len(sample) // 2], tmp_path)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("maps", b"), }", b"(, }"),
        ("maps", bytes(6) + b"\xf0\x3f", b"\1" * 6 + b"\xf0\x7f"),
        ("calibration", b'"axes": [[0.0, 0.0, 1.0]', b'"axes": [[0.0, 0.0, 1e308]'),
    ],
)
def test_what_the_fuzzers_have_found_is_refused(tmp_path, name, old, new):
    *_, sample = TARGETS[name].samples(tmp_path)
    assert old in sample
    with pytest.raises(InputError):
        TARGETS[name].parse(sample.replace(old, new), tmp_path)
