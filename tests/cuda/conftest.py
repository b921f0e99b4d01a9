import shutil
import sys

import pytest

from nfsense_core.encoding.cuda import device_count, kernels, library, pool, selfcheck
from tests.cuda import shim
from tests.cuda.standin import Card, StandIn


def _forget_cupy():
    for cached in (library.runtime, pool._devices, kernels._kernel):
        cached.cache_clear()


@pytest.fixture
def fresh():
    """The engine as in a new process."""
    _forget_cupy()
    yield
    _forget_cupy()


@pytest.fixture
def install(fresh, monkeypatch):
    """Call it with cards to put a stand-in in CuPy's place."""
    if not shutil.which(shim.COMPILER):
        pytest.skip("needs a C++ compiler for the CUDA shim")

    def install(*cards, full_check=False):
        cupy = StandIn(*cards)
        monkeypatch.setitem(sys.modules, "cupy", cupy)
        monkeypatch.setattr(selfcheck, "perf_counter", lambda: cupy.now)
        if not full_check:  # the shim is slow, and the real sizes have tests of their own
            monkeypatch.setattr(selfcheck, "_CHECKED_SHAPE", (9, 11, 2))
            monkeypatch.setattr(selfcheck, "_TIMED_SIDES", (16, 32))
            monkeypatch.setattr(selfcheck, "_TIMED_GRIDS", (4,))
        return cupy

    return install


@pytest.fixture(params=["stand-in", "gpu"])
def cupy(request, fresh):
    """The stand-in, then the real CuPy where it has a device."""
    if request.param == "stand-in":
        return request.getfixturevalue("install")(Card())
    if not device_count():
        pytest.skip("needs CuPy and an NVIDIA GPU")
    return library.runtime().cupy
