"""Timing, sidecars, and what becomes of an earlier run's files."""

import shutil

import nibabel
import pytest

from nfsense_core.errors import InputError
from tests.output.cases import contents_of, header_of, image_at, names_in, sidecar_of, write

NO_TR = ("<TR>.*</TR>", "")
MIDNIGHT = 34_560_000
PHASE = {"image_series_index": 2, "meta": {"nfsense_content": "phase"}}


def stamped(ticks, start=1000, repetitions=(0, 1, 2)):
    """Three slices, the middle one last, `ticks` from one volume to the next."""
    return [
        image_at(
            height, slice=n, repetition=r, acquisition_time_stamp=(start + r * ticks + n * (ticks // 4)) % MIDNIGHT
        )
        for r in repetitions
        for n, height in enumerate([0, 6, 3])
    ]


TIMINGS = {
    "single shot": (header_of(), stamped(0), 1.0, None),
    "four shots": (header_of(shots=4), stamped(0), 4.0, None),
    "lines of one shot": (header_of(trajectory="epi-lines"), stamped(0), 1.0, None),
    "lines of two shots": (header_of(trajectory="epi-lines", shots=2), stamped(0), 2.0, None),
    "every other repetition": (header_of(), stamped(0, repetitions=(0, 2, 4)), 2.0, None),
    "stamps agree": (header_of(), stamped(400), 1.0, [0, 0.5, 0.25]),
    "fewer shots than declared": (header_of(shots=4), stamped(800), 2.0, [0, 1, 0.5]),
    "stamps disagree": (header_of(), stamped(60), 1.0, None),
    "stamps alone": (header_of(NO_TR), stamped(320), 0.8, [0, 0.4, 0.2]),
    "past midnight": (header_of(NO_TR), stamped(320, MIDNIGHT - 400), 0.8, [0, 0.4, 0.2]),
    "stamps of an unknown unit": (header_of(NO_TR, vendor="GE"), stamped(320), None, None),
}


@pytest.mark.parametrize("case", TIMINGS)
def test_the_time_between_volumes(tmp_path, caplog, case):
    header, images, seconds, slice_times = TIMINGS[case]
    path = write(tmp_path / "out.nii", images, header)
    stored, sidecar = nibabel.load(path).header, sidecar_of(path)
    assert stored.get_xyzt_units() == ("mm", "sec")
    assert stored.get_zooms()[3] == pytest.approx(seconds or 0)
    assert (sidecar.get("RepetitionTime"), sidecar.get("SliceTiming")) == (seconds, slice_times)
    assert ("WARNING" in caplog.text) == (case in ("stamps disagree", "stamps of an unknown unit"))


def test_a_volume_takes_a_tr_for_each_partition(tmp_path):
    images = [image_at(shape=(4, 6, 5), repetition=index) for index in range(2)]
    sidecar = sidecar_of(write(tmp_path / "out.nii", images, header_of(trajectory="stack", slices=4, shots=2)))
    assert (sidecar["RepetitionTime"], sidecar["RepetitionTimeExcitation"]) == (8, 1)


def test_each_contrast_gets_its_own_echo_time(tmp_path):
    header = header_of(("<TE>2.0</TE>", "<TE>12</TE><TE>31.5</TE>"))
    write(tmp_path / "out.nii", [image_at(contrast=index) for index in range(3)], header)
    times = [sidecar_of(tmp_path / f"out_contrast-{index}.nii").get("EchoTime") for index in range(3)]
    assert times == [0.012, 0.0315, None]


def test_an_earlier_runs_files_go_and_nobody_elses(tmp_path):
    write(tmp_path / "out.nii", [image_at(), image_at(**PHASE)])
    write(tmp_path / "out_2.nii", [image_at(), image_at(**PHASE)])
    for ending in ("nii", "json"):
        shutil.copy(tmp_path / f"out_part-phase.{ending}", tmp_path / f"out_kept.{ending}")
    (tmp_path / "out_mask.nii").write_text("of another tool")
    (tmp_path / "out_mask.json").write_text("[1")
    others = [name for name in names_in(tmp_path) if name.startswith(("out_2", "out_kept", "out_mask"))]

    write(tmp_path / "out.nii", [image_at(contrast=0), image_at(contrast=1)])
    contrasts = [f"out_contrast-{index}.{ending}" for index in range(2) for ending in ("json", "nii")]
    assert names_in(tmp_path) == sorted(others + contrasts)
    write(tmp_path / "out.nii", [image_at()])
    assert names_in(tmp_path) == sorted([*others, "out.json", "out.nii"])


def test_the_other_compression_is_kept_and_pointed_out(tmp_path, caplog):
    write(tmp_path / "out.nii", [image_at(), image_at(**PHASE)])
    write(tmp_path / "out.nii.gz", [image_at()])
    assert names_in(tmp_path) == ["out.json", "out.nii", "out.nii.gz", "out_part-phase.json", "out_part-phase.nii"]
    assert "out.nii is left from an earlier run" in caplog.text


@pytest.mark.parametrize("name", ["out.nii", "out.json", "out_part-phase.nii"])
def test_no_input_is_replaced(tmp_path, name):
    write(tmp_path / "out.nii", [image_at(), image_at(**PHASE)])
    before = contents_of(tmp_path)
    with pytest.raises(InputError, match="also an input"):
        write(tmp_path / "out.nii", [image_at(3), image_at(3, **PHASE)], inputs=[tmp_path / name])
    assert contents_of(tmp_path) == before


def test_no_input_is_removed(tmp_path):
    write(tmp_path / "out.nii", [image_at(), image_at(**PHASE)])
    write(tmp_path / "out.nii", [image_at()], inputs=[tmp_path / "out_part-phase.nii"])
    assert "out_part-phase.nii" in names_in(tmp_path)


def test_the_json_file_says_which_images_a_warning_concerns(tmp_path):
    texts = [["Of all."], ["Of two.", "Of all."], ["Of two.", "Of all."]]
    images = [image_at(3.0 * k, slice=k, meta={"nfsense_warnings": each}) for k, each in enumerate(texts)]
    told = sidecar_of(write(tmp_path / "out.nii", images))["nfsense"]["Warnings"]
    assert told == ["Of all.", "Slice 1 of volume 0 and 1 more: Of two."]
