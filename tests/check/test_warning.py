import pytest

from tests.support import OBLIQUE, exam_of, images_of


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if "explains the data badly" in record.getMessage()]


@pytest.mark.parametrize(
    ("protocol", "settings"),
    [
        ({"snr": None}, {}),
        ({"trajectory": "epi"}, {"tikhonov": 0.5}),
        ({"snr": 3.0, "scale": 1e9}, {}),
        ({"snr": 3.0, "scale": 1e-6, "noise_scans": "neither"}, {}),
        ({"snr": 8.0, "trajectory": "epi", "noise_scans": "prescan"}, {}),
        ({"snr": 8.0, "trajectory": "epi", "noise_scans": "neither"}, {"virtual_coils": 3}),
        ({"trajectory": "epi", "acceleration": 2}, {"iterations": 2}),
    ],
)
def test_a_right_exam_gets_no_warning(protocol, settings, caplog):
    assert images_of(exam_of(**OBLIQUE, **protocol), **settings)
    assert not warnings_in(caplog)


@pytest.mark.parametrize(
    ("protocol", "settings"),
    [
        ({"scale": 1e9}, {"axis_map": "y,x,z"}),
        ({"scale": 1e-6, "noise_scans": "neither"}, {"delay_us": 20}),
        ({"snr": 20.0, "trajectory": "epi", "noise_scans": "neither"}, {"delay_us": 5}),
    ],
)
def test_a_wrong_model_gets_one_warning_for_a_whole_series(protocol, settings, caplog):
    images = images_of(exam_of(**OBLIQUE, **protocol, repetitions=3, reuse_signal=True), **settings)
    (warning,) = warnings_in(caplog)
    assert len(images) == 3
    assert "nfsense check" in warning
    assert all(float(image.meta["nfsense_residual"]) > 0.1 for image in images)
