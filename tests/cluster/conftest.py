from types import SimpleNamespace

import pytest

from tests.support import calibration_of, exam_of, images_of


@pytest.fixture(scope="session")
def series():
    """Three slices, four times over, with an intensity that tells the repetitions apart."""
    changes = (1.0, 1.2, 0.7, 1.5)
    exam = exam_of(matrix=24, coils=4, readout_ms=6.0, slices=3, repetitions=4, signal_change=changes)
    scan = exam.scan()
    return SimpleNamespace(exam=exam, scan=scan, maps=calibration_of(exam), local=images_of(exam, scan))


@pytest.fixture(scope="session")
def files(series, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exam")
    series.exam.prescan().write(folder / "prescan.h5")
    series.scan.write(folder / "scan.h5")
    return folder / "scan.h5", "--prescan", folder / "prescan.h5", "--set", "iterations=12"
