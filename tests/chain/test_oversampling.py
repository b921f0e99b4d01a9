"""A scan that is oversampled gives the middle of the image that its whole encoded field of view would."""

import numpy as np
import pytest

from gadgets.simulation.geometry import image_grid
from tests.support import OBLIQUE, exam_of, images_of, with_header

STACK = {"trajectory": "stack", "slices": 5, "matrix": 24, "prescan_3d": False}


def with_recon_space(exam, shape):
    sizes_mm = np.multiply(shape, exam.grids[0].spacing_m) * 1e3
    matrix, fov = (f"<x>{x}</x><y>{y}</y><z>{z}</z>" for z, y, x in (shape, sizes_mm))
    space = f"<reconSpace><matrixSize>{matrix}</matrixSize><fieldOfView_mm>{fov}</fieldOfView_mm></reconSpace>"
    return with_header(exam.scan(), "<reconSpace>.*</reconSpace>", space)


@pytest.mark.parametrize(
    ("protocol", "shape"),
    [
        ({}, (1, 20, 32)),
        ({"fields": "plain", "vendor": "other"}, (1, 21, 17)),
        ({"trajectory": "epi-lines", "prescan_matrix": 24}, (1, 32, 16)),
        (STACK, (2, 24, 24)),
        (STACK | {"fields": "plain"}, (3, 15, 24)),
    ],
    ids=str,
)
def test_tissue_in_the_oversampling_does_not_fold_in(protocol, shape):
    exam = exam_of(**OBLIQUE, **protocol)
    whole, *_ = images_of(exam)
    cropped, *maps = images_of(exam, with_recon_space(exam, shape), output_maps=True)
    starts = np.array(whole.data.shape[1:]) // 2 - np.array(shape) // 2
    box = tuple(slice(start, start + size) for start, size in zip(starts, shape, strict=True))
    assert {image.data.shape[1:] for image in (cropped, *maps)} == {shape}
    np.testing.assert_allclose(image_grid(cropped).positions_m(), image_grid(whole).positions_m()[box], atol=1e-6)
    assert np.linalg.norm(cropped.data[0] - whole.data[0][box]) < 0.02 * np.linalg.norm(cropped.data)


def test_oversampling_that_holds_no_tissue_changes_nothing():
    exam = exam_of()
    scan = with_header(exam.scan(), r"(<encodedSpace>.*?<fieldOfView_mm>\s*<x>)[^<]*", r"\g<1>432")
    np.testing.assert_array_equal(images_of(exam, scan)[0].data, images_of(exam)[0].data)
