import gzip
import io
import itertools
import random

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gadgets.output.nifti import stacks
from gadgets.output.nifti.spool import Spool
from tests.output.cases import (
    CENTRE,
    SHAPE,
    TILTED,
    failure_of,
    image_at,
    names_in,
    placed,
    sidecar_of,
    write,
)


def series(heights, repetitions=(0,), **options):
    places = list(enumerate(heights))
    return [image_at(height, slice=n, repetition=r, **options) for r in repetitions for n, height in places]


@given(
    angles=st.tuples(*[st.sampled_from([0, 90, 180]) | st.floats(-180, 180)] * 3),
    handedness=st.sampled_from([1, -1]),
    slices=st.integers(1, 5),
    spacing=st.sampled_from([1.5, 3.0, 4.2]),
    repetitions=st.integers(1, 3),
    seed=st.integers(0, 99),
)
def test_any_regular_stack_in_any_order_is_one_true_file(
    tmp_path_factory, angles, handedness, slices, spacing, repetitions, seed
):
    axes = Rotation.from_euler("xyz", angles, degrees=True).as_matrix().T * [[1], [1], [handedness]]
    shuffled = random.Random(seed).sample
    images = series(shuffled([spacing * n for n in range(slices)], slices), range(repetitions), axes=axes)
    path = write(tmp_path_factory.mktemp("stack") / "out.nii", shuffled(images, len(images)))
    assert names_in(path.parent) == ["out.json", "out.nii"]
    voxels = placed(path, range(repetitions))
    assert voxels.shape == (5, 6, slices, repetitions)
    assert np.isfinite(voxels).all()
    assert nibabel.load(path).ndim == (4 if repetitions > 1 else 3)
    assert nibabel.load(path).header.get_zooms()[:3] == pytest.approx((10, 14, spacing if slices > 1 else 3), abs=1e-3)
    assert sidecar_of(path)["SliceThickness"] == 3


@pytest.mark.parametrize("depth", [4, 7])
def test_a_volume_keeps_its_partitions_in_place(tmp_path, depth):
    path = write(tmp_path / "out.nii.gz", series([0], range(2), shape=(depth, 6, 5), axes=-TILTED))
    assert placed(path, range(2)).shape == (5, 6, depth, 2)
    assert sidecar_of(path)["MRAcquisitionType"] == "3D"


def test_a_counter_may_name_another_slice_in_each_repetition(tmp_path):
    path = write(tmp_path / "out.nii", series([0, 3, 6], [0]) + series([6, 0, 3], [1]))
    assert np.isfinite(placed(path, range(2))).all()


def test_rounded_positions_are_still_one_stack(tmp_path):
    images = series(np.arange(40) * 3.3, range(2))
    for image in images:
        image.position[:] = np.round(image.position, 2 + image.repetition)
    assert placed(write(tmp_path / "out.nii", images), range(2)).shape == (5, 6, 40, 2)


IRREGULAR = {
    "two slabs": (series([0, 3, 6, 20, 24, 28]), [3, 3]),
    "a stray slice": (series([-11, 0, 3, 6]), [1, 3]),
    "a slow drift in spacing": (series([0, 3, 6.1, 9.3]), [2, 2]),
    "two orientations": (series([0, 3]) + series([0, 3, 6], axes=TILTED[[1, 2, 0]]), [2, 3]),
    "a shift in the plane": ([image_at(3 * n, slice=n, centre=CENTRE + n * TILTED[0]) for n in range(3)], [1, 1, 1]),
    "one position": (series([0, 0, 0]), [1, 1, 1]),
    "the same counters twice": (series([0, 3]) * 2, [2, 2]),
    "two matrices": (series([0, 3]) + series([6], shape=(1, 4, 4)), [1, 2]),
    "two volumes": (series([0, 30], shape=(4, 6, 5)), [4, 4]),
}


@pytest.mark.parametrize("case", IRREGULAR)
def test_what_is_no_regular_stack_goes_to_true_files_of_its_own(tmp_path, caplog, case):
    images, depths = IRREGULAR[case]
    write(tmp_path / "out.nii", images)
    names = names_in(tmp_path, "*.nii")
    assert names == [f"out_stack-{number + 1}.nii" for number in range(len(depths))]
    assert sorted(placed(tmp_path / name).shape[2] for name in names) == depths
    assert "no single regular stack" in caplog.text


def test_slices_that_move_get_a_file_for_each_position(tmp_path, caplog):
    write(tmp_path / "out.nii", series([0, 3], [0, 1]) + series([0.4, 3.4], [2]) + series([0, 3], [3]))
    for first, repetitions in ((0, [0, 1]), (2, [2]), (3, [3])):
        assert np.isfinite(placed(tmp_path / f"out_repetition-0000{first}.nii", repetitions)).all()
    assert len(names_in(tmp_path)) == 6
    assert "move between repetitions" in caplog.text


@pytest.mark.parametrize("counter", ["contrast", "phase", "set", "average", "image_series_index"])
def test_other_counters_are_kept_apart(tmp_path, counter):
    images = [
        image_at(3 * n, slice=n, data=np.full(SHAPE, value, np.float32), **{counter: value})
        for n, value in itertools.product(range(2), (1, 11))
    ]
    write(tmp_path / "out.nii", images)
    for value in (1, 11):
        voxels = nibabel.load(
            tmp_path / f"out_{counter.replace('image_series_index', 'series')}-{value}.nii"
        ).get_fdata()
        assert voxels.shape == (5, 6, 2)
        assert (voxels == value).all()


@pytest.mark.parametrize(
    "lost", [{(1, 1)}, {(0, 0), (0, 1), (0, 2)}, {(2, 0), (2, 1), (2, 2)}, {(0, 2), (1, 2), (2, 2), (3, 2)}]
)
def test_failed_images_are_nan_in_their_own_place(tmp_path, caplog, lost):
    images = series([0, 3, 6, 9], range(3))
    path = write(tmp_path / "out.nii", [failure_of(i) if (i.slice, i.repetition) in lost else i for i in images])
    holes = np.isnan(placed(path, range(3)))
    assert holes.shape == (5, 6, 4, 3)
    assert set(map(tuple, np.argwhere(holes.all(axis=(0, 1))))) == lost
    assert holes.sum() == 30 * len(lost)
    assert {(each["Slice"], each["Volume"]) for each in sidecar_of(path)["nfsense"]["MissingImages"]} == lost
    assert f"{len(lost)} image(s)" in caplog.text


def test_images_that_never_came_are_nan_too(tmp_path):
    path = write(tmp_path / "out.nii", series([0, 3], [5, 6, 8]) + series([0], [9]))
    holes = np.isnan(placed(path, range(5, 10))).all(axis=(0, 1))
    assert holes.tolist() == [[False, False, True, False, False], [False, False, True, False, True]]


def test_far_flung_repetitions_do_not_make_a_huge_file(tmp_path):
    path = write(tmp_path / "out.nii", series([0], [0, 1, 600]))
    assert placed(path, [0, 1, 600]).shape[3] == 3
    assert nibabel.load(path).header["pixdim"][4] == 0
    assert sidecar_of(path)["nfsense"]["Repetitions"] == [0, 1, 600]


def test_a_contrast_that_failed_whole_does_not_lend_the_other_its_plain_name(tmp_path):
    write(tmp_path / "out.nii", [failure_of(image_at(contrast=0)), image_at(contrast=1)])
    assert names_in(tmp_path, "*.nii") == ["out_contrast-1.nii"]


@pytest.mark.parametrize("dtype", [np.uint16, np.int16, np.float64, np.complex64])
def test_the_stored_type_is_kept(tmp_path, dtype):
    data = (np.arange(30).reshape(SHAPE) * (1 - 2j if dtype is np.complex64 else 1)).astype(dtype)
    stored = np.asarray(nibabel.load(write(tmp_path / "out.nii", [image_at(data=data)])).dataobj)
    assert stored.dtype == dtype
    assert np.array_equal(stored, data.T)


@pytest.mark.parametrize(
    ("slopes", "dtype", "values"),
    [((0.5, 0.5), np.uint16, [2, 2]), ((0.5, 2), np.float32, [2, 17]), ((0.5, None), np.float32, [2, np.nan])],
)
def test_integers_keep_their_scale_and_never_hide_a_failure(tmp_path, slopes, dtype, values):
    results = []
    for index, slope in enumerate(slopes):
        meta = {"RescaleSlope": str(slope), "RescaleIntercept": "-3"}
        image = image_at(3 * index, slice=index, data=np.full(SHAPE, 10, np.uint16), meta=meta)
        results.append(image if slope else failure_of(image))
    volume = nibabel.load(write(tmp_path / "out.nii", results))
    assert volume.get_data_dtype() == dtype
    np.testing.assert_array_equal(volume.get_fdata()[0, 0], values)


def test_channels_follow_time(tmp_path):
    data = np.arange(180, dtype=np.float32).reshape(2, 3, *SHAPE)
    path = write(tmp_path / "out.nii", [image_at(repetition=index, data=data[index]) for index in range(2)])
    assert np.array_equal(nibabel.load(path).get_fdata(), data.transpose(4, 3, 2, 0, 1))


def test_an_axis_too_long_for_nifti_1_gives_nifti_2(tmp_path):
    path = write(tmp_path / "out.nii.gz", [image_at(shape=(1, 2, 40_000))])
    assert isinstance(nibabel.load(path), nibabel.Nifti2Image)
    assert placed(path).shape == (40_000, 2, 1, 1)


@pytest.mark.parametrize(
    ("name", "sidecar"), [("a.NII", "a.json"), ("a.b.NII.GZ", "a.b.json"), ("ä [1].Nii.gz", "ä [1].json")]
)
def test_the_name_decides_the_format_in_any_letter_case(tmp_path, name, sidecar):
    content = write(tmp_path / name, [image_at()]).read_bytes()
    content = gzip.decompress(content) if name.lower().endswith("gz") else content
    assert nibabel.Nifti1Image.from_bytes(content).shape == (5, 6, 1)
    assert names_in(tmp_path) == sorted([name, sidecar])


@pytest.mark.parametrize("layout", ["even", "uneven", "staggered"])
def test_the_work_grows_with_the_number_of_slices_and_no_faster(monkeypatch, layout):
    compared = []
    for name, size in (("_is_shifted", lambda *_: 1), ("_is_even", len)):
        function = getattr(stacks, name)
        monkeypatch.setattr(stacks, name, lambda *a, f=function, size=size: (compared.append(size(*a)), f(*a))[1])
    spool, steps = Spool(io.BytesIO()), np.arange(300)
    heights = 3.0 * steps + (layout == "uneven") * 0.1 * steps**2
    for step in steps:
        spool.add(image_at(heights[step], slice=step, centre=CENTRE + (layout == "staggered") * step * TILTED[0]))
    assert len(stacks.make_stacks(spool.entries, [])) in {"even": [1], "uneven": [150], "staggered": [300]}[layout]
    assert sum(compared) < 10 * len(steps)
