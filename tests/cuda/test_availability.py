"""CuPy missing, broken or without a driver."""

import subprocess
import sys
from math import inf

import pytest

from nfsense_core import InputError
from nfsense_core.encoding import cuda
from nfsense_core.resources import Resources
from tests.cuda.cases import random_problem

_RUNTIME = """
class cuda:
    class runtime:
        def getDeviceCount():
            {}
"""
FAULTS = {
    "CuPy is not installed": "raise ModuleNotFoundError(name='cupy')",
    "does not load.*libcudart": "raise ImportError('=====\\n' + 'advice\\n' * 300 + 'no libcudart.so\\n=====')",
    "does not load.*cupy_backends": "import cupy_backends_that_are_gone",
    "does not load.*AttributeError": "raise AttributeError('built for another NumPy')",
    "driver.*InsufficientDriver": _RUNTIME.format("raise RuntimeError('cudaErrorInsufficientDriver')"),
    "finds no device": _RUNTIME.format("return 0"),
}


@pytest.fixture(params=FAULTS)
def cause(request, fresh, tmp_path, monkeypatch):
    (tmp_path / "cupy.py").write_text(FAULTS[request.param])
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    yield request.param
    sys.modules.pop("cupy", None)


def test_asking_for_the_engine_names_the_cause_and_the_extras(cause):
    for ask in (cuda.require, lambda: cuda.cuda_operator(random_problem(), Resources.of())):
        with pytest.raises(InputError, match=f"{cause}.*cuda12.*cuda13") as refusal:
            ask()
        assert len(str(refusal.value)) < 600


def test_auto_goes_on_with_one_warning_or_with_none_if_cupy_is_absent(cause, caplog):
    for _ in range(3):
        assert not cuda.available()
        assert cuda.predicted_seconds(random_problem()) == inf
        assert cuda.device_count() == 0
    assert len(caplog.records) == (cause != "CuPy is not installed")


def test_the_description_says_what_to_install(cause):
    description = cuda.describe()
    assert description.devices == ()
    assert cause.split(".*")[-1] in description.obstacle
    assert "nfsense[cuda13]" in description.advice


def test_importing_the_engine_does_not_import_cupy(tmp_path):
    (tmp_path / "cupy.py").write_text("raise SystemExit(1)")
    assert subprocess.run([sys.executable, "-c", "import nfsense_core.encoding.cuda"], cwd=tmp_path).returncode == 0
