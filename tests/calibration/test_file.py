"""The calibration file. `format1.cal` was written by the first release, and must open for ever."""

import hashlib
import json
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gadgets.calibration import Calibration, Exam, is_calibration_file, load_calibration, save_calibration
from nfsense_core import Grid, InputError, Maps
from tests.calibration.prescans import simulated
from tests.support import calibrated, with_header

FIXTURE = Path(__file__).with_name("format1.cal")


def counting_maps(grid):
    count = np.arange(np.prod(grid.shape), dtype=np.float32).reshape(grid.shape)
    return Maps(grid, np.stack([np.exp(0j * count) * 0.6, 0.8j * (-1) ** count]), count - 2.5, count > 0, count > 2)


CONTENT = Calibration(
    stacks=(
        counting_maps(Grid((2, 2, 3), (0.004, 0.002, 0.001), (0.01, -0.02, 0.03))),
        counting_maps(Grid((1, 3, 2), (0.005, 0.003, 0.002), axes=((1, 0, 0), (0, 0, -1), (0, 1, 0)))),
    ),
    noise_covariance=np.array([[2, 0.5j], [-0.5j, 1]]) * 1e-18,
    active=np.array([True, False]),
    coil_labels=("H1", "Hé2"),
    phase_sign=-1,
    phase_sign_declared=True,
    exam=Exam({"studyID": "ab" * 32}, "FFS", (0.0, 0.0, -1288013.0), 123250000.0),
    volumetric=True,
    masked=False,
    mask_grow_mm=2.5,
)


def assert_equal(found, expected):
    for name, value in vars(expected).items():
        if name != "stacks":
            np.testing.assert_equal(getattr(found, name), value, name)
    for maps, other in zip(found.stacks, expected.stacks, strict=True):
        assert maps.grid == other.grid
        for name in ("sensitivities", "b0_hz", "mask", "trusted"):
            np.testing.assert_allclose(getattr(maps, name), getattr(other, name), 1e-7, err_msg=name)


def sealed(content):
    return content + hashlib.sha256(content).digest()


def refusal(content, path):
    path.write_bytes(content)
    with pytest.raises(InputError) as error:
        load_calibration(path)
    return str(error.value)


def test_format_1_still_opens():
    assert is_calibration_file(FIXTURE)
    assert_equal(load_calibration(FIXTURE), CONTENT)


@pytest.mark.parametrize("change", [{}, {"noise_covariance": None, "coil_labels": (), "exam": Exam({}, *[None] * 3)}])
def test_what_is_saved_comes_back(tmp_path, change):
    save_calibration(replace(CONTENT, **change), tmp_path / "maps")
    assert_equal(load_calibration(tmp_path / "maps"), replace(CONTENT, **change))


def test_no_flipped_byte_goes_unnoticed(tmp_path):
    content = FIXTURE.read_bytes()
    for place, byte in enumerate(content):
        message = refusal(content[:place] + bytes([byte ^ 1 << place % 8]) + content[place + 1 :], tmp_path / "maps")
        assert ("not an nfsense calibration" if place < 16 else "damaged") in message


def test_a_file_of_any_other_length_is_refused(tmp_path):
    content = FIXTURE.read_bytes()
    for invalid in [content + b"\0", *(content[:length] for length in range(1, len(content), 7))]:
        assert "cut short" in refusal(invalid, tmp_path / "maps")


def test_a_newer_version_asks_for_an_upgrade(tmp_path):
    content = sealed(FIXTURE.read_bytes()[:16] + struct.pack("<I", 2) + b"any layout")
    assert "format 2, and this nfsense reads up to 1. Upgrade" in refusal(content, tmp_path / "maps")


@pytest.mark.parametrize("content", [b"", b"\x89HDF\r\n\x1a\n" + bytes(100), b"some text"])
def test_a_foreign_file_is_named_as_such(tmp_path, content):
    assert "not an nfsense calibration" in refusal(content, tmp_path / "maps")
    assert not is_calibration_file(tmp_path / "maps")


def test_a_missing_file_or_a_folder_cannot_be_read(tmp_path):
    for path in (tmp_path, tmp_path / "missing"):
        with pytest.raises(InputError, match="Cannot read"):
            load_calibration(path)


def described(**change):
    content = FIXTURE.read_bytes()
    (length,) = struct.unpack_from("<I", content, 20)
    text = json.dumps(json.loads(content[24 : 24 + length]) | change).encode()
    return sealed(content[:20] + struct.pack("<I", len(text)) + text + content[24 + length : -32])


@pytest.mark.parametrize(
    "change",
    [
        {"grids": []},
        {"grids": [{"shape": [10**6] * 3, "spacing_m": [1, 1, 1]}]},
        {"live": 3},
        {"phase_sign": 0},
        {"exam": None},
        {"mask_grow_mm": float("nan")},
    ],
)
def test_a_description_that_makes_no_sense_is_refused_despite_its_checksum(tmp_path, change):
    assert "damaged" in refusal(described(**change), tmp_path / "maps")


def test_keys_of_a_later_release_are_passed_over(tmp_path):
    (tmp_path / "maps").write_bytes(described(something_new=1))
    assert_equal(load_calibration(tmp_path / "maps"), CONTENT)


def test_the_file_names_nobody(tmp_path):
    prescan = with_header(simulated()[1], "<patientID>[^<]*", "<patientName>Quux^Zed</patientName><patientID>Q-55017")
    save_calibration(calibrated(with_header(prescan, "<studyID>[^<]*", "<studyID>S-90210")), tmp_path / "maps")
    content = (tmp_path / "maps").read_bytes()
    assert [text for text in (b"Quux", b"Q-55017", b"S-90210") if text in content] == []
    assert {"patientID", "studyID"} <= set(load_calibration(tmp_path / "maps").exam.identity)
