"""The calibration file. `format1.cal` and `format2.cal` were written by releases, and must open for ever."""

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
FIXTURE_2 = FIXTURE.with_name("format2.cal")
NEW_KEYS = ("maps", "echo_times_s")  # of format 2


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
CONTENT_2 = replace(
    CONTENT,
    stacks=tuple(replace(stack, r2star=10 * (stack.b0_hz + 2.5)) for stack in CONTENT.stacks),
    echo_times_s=(0.002, 0.0045, 0.007),
    warnings=("One.",),
)


def assert_equal(found, expected):
    for name, value in vars(expected).items():
        if name != "stacks":
            np.testing.assert_equal(getattr(found, name), value, name)
    for maps, other in zip(found.stacks, expected.stacks, strict=True):
        assert maps.grid == other.grid
        assert maps.named().keys() == other.named().keys()
        for name in other.named():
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


def test_format_2_still_opens():
    assert struct.unpack_from("<I", FIXTURE_2.read_bytes(), 16) == (2,)
    assert_equal(load_calibration(FIXTURE_2), CONTENT_2)


@pytest.mark.parametrize("content", [CONTENT, CONTENT_2])
@pytest.mark.parametrize("change", [{}, {"noise_covariance": None, "coil_labels": (), "exam": Exam({}, *[None] * 3)}])
def test_what_is_saved_comes_back(tmp_path, content, change):
    save_calibration(replace(content, **change), tmp_path / "maps")
    assert_equal(load_calibration(tmp_path / "maps"), replace(content, **change))


@pytest.mark.parametrize(("fixture", "step"), [(FIXTURE, 1), (FIXTURE_2, 13)], ids=["1", "2"])
def test_no_flipped_byte_goes_unnoticed(tmp_path, fixture, step):
    content = fixture.read_bytes()
    for place, byte in list(enumerate(content))[::step]:
        message = refusal(content[:place] + bytes([byte ^ 1 << place % 8]) + content[place + 1 :], tmp_path / "maps")
        assert ("not an nfsense calibration" if place < 16 else "damaged") in message


def test_a_file_of_any_other_length_is_refused(tmp_path):
    content = FIXTURE.read_bytes()
    for invalid in [content + b"\0", *(content[:length] for length in range(1, len(content), 7))]:
        assert "cut short" in refusal(invalid, tmp_path / "maps")


def test_a_newer_version_asks_for_an_upgrade(tmp_path):
    content = sealed(FIXTURE.read_bytes()[:16] + struct.pack("<I", 3) + b"any layout")
    assert "format 3, and this nfsense reads up to 2. Upgrade" in refusal(content, tmp_path / "maps")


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


def rewrite_as_format_1(path):
    """As the first release would have written it."""
    calibration = load_calibration(path)
    save_calibration(
        replace(calibration, stacks=tuple(replace(s, r2star=None, magnitude=None) for s in calibration.stacks)), path
    )
    content = path.read_bytes()
    (length,) = struct.unpack_from("<I", content, 20)
    kept = {key: value for key, value in json.loads(content[24 : 24 + length]).items() if key not in NEW_KEYS}
    text = json.dumps(kept).encode()
    path.write_bytes(sealed(content[:16] + struct.pack("<II", 1, len(text)) + text + content[24 + length : -32]))


def with_maps(change, added=(b"", b"")):
    """Format 2 with another list of maps, and with bytes `added` after each stack's arrays."""
    content = FIXTURE_2.read_bytes()
    (length,) = struct.unpack_from("<I", content, 20)
    description, arrays = json.loads(content[24 : 24 + length]), content[24 + length : -32]
    text = json.dumps(description | {"maps": change(description["maps"])}).encode()
    second = len(arrays) - 6 * (2 * 8 + 4 + 1 + 1 + 4)
    arrays = arrays[:second] + added[0] + arrays[second:] + added[1]
    return sealed(content[:20] + struct.pack("<I", len(text)) + text + arrays)


def test_maps_of_a_later_release_are_passed_over(tmp_path):
    later = {"name": "b1", "type": "complex128", "per_coil": True, "unit": "T"}
    added = [np.full(2 * voxels, np.nan, "<c16").tobytes() for voxels in (12, 6)]
    (tmp_path / "maps").write_bytes(with_maps(lambda maps: [*maps, later], added))
    assert_equal(load_calibration(tmp_path / "maps"), CONTENT_2)


@pytest.mark.parametrize(
    ("index", "change"),
    [
        (1, {"name": "other"}),  # no B0
        (4, {"name": "b0_hz"}),
        (4, {"type": "int32"}),
        (4, {"type": "O"}),
        (4, {"per_coil": True}),
    ],
)
def test_a_list_of_maps_that_makes_no_sense_is_refused(tmp_path, index, change):
    content = with_maps(lambda maps: [each | change if n == index else each for n, each in enumerate(maps)])
    assert "damaged" in refusal(content, tmp_path / "maps")


def test_the_file_names_nobody(tmp_path):
    prescan = with_header(simulated()[1], "<patientID>[^<]*", "<patientName>Quux^Zed</patientName><patientID>Q-55017")
    save_calibration(calibrated(with_header(prescan, "<studyID>[^<]*", "<studyID>S-90210")), tmp_path / "maps")
    content = (tmp_path / "maps").read_bytes()
    assert [text for text in (b"Quux", b"Q-55017", b"S-90210") if text in content] == []
    assert {"patientID", "studyID"} <= set(load_calibration(tmp_path / "maps").exam.identity)
