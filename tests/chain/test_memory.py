"""The count before a solve, against the memory that the solve really takes."""

import re
import subprocess
import sys

import pytest

from gadgets.stages.route import map_sources
from nfsense_core import InputError
from tests.support import exam_of, images_of, with_header

PEAK = """
import psutil
from tests.chain.test_memory import finer, images_of, exam_of
exam = exam_of(trajectory="stack", slices=2, coils=12, matrix=12, readout_ms=1.0)
images_of(exam, iterations=1, engine="fast")
before = psutil.Process().memory_info().rss
(image,) = images_of(exam, finer(exam, 128, 12), iterations=1, engine="fast")
assert image.meta["nfsense_engine"] == "fast"
# ru_maxrss would start at the size of the test process that started this one.
print(int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0]) * 1024 - before)
"""


def finer(exam, side, depth=1):
    sizes = rf"\1<matrixSize><x>{side}</x><y>{side}</y><z>{depth}</z></matrixSize>"
    return with_header(exam.scan(), r"(<reconSpace>)\s*<matrixSize>.*?</matrixSize>", sizes)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak in Linux's unit")
def test_the_refusal_names_about_what_the_image_takes():
    exam = exam_of(trajectory="stack", slices=2, coils=12, matrix=12, readout_ms=1.0)
    with pytest.raises(InputError, match="needs about") as refusal:
        images_of(exam, finer(exam, 128, 12), memory_gb=0.04)
    named = float(re.search(r"about ([\d.]+) GB", str(refusal.value))[1]) * 1e9
    peak = int(subprocess.run([sys.executable, "-c", PEAK], capture_output=True, text=True, check=True).stdout)
    assert 0.65 < named / peak < 1.5


def test_an_image_that_cannot_fit_is_refused_before_its_maps_are_made(monkeypatch):
    monkeypatch.setattr(map_sources._Calibrated, "maps", None)
    with pytest.raises(InputError, match=r"1024 x 1024 x 1 voxels.*at least 0\.4.*set memory_gb=0\.2"):
        images_of(exam_of(), finer(exam_of(), 1024), memory_gb=0.1)
