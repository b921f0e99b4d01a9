import pytest

from gadgets.cache import store
from tests.online.support import calibrate, serving, small_exam


@pytest.fixture(autouse=True)
def _no_grace(monkeypatch):
    monkeypatch.setattr(store, "_GRACE_S", 0.0)


@pytest.fixture(scope="session")
def exam():
    return small_exam()


@pytest.fixture(scope="module")
def server(tmp_path_factory, exam):
    """One that has the exam's calibration. The tests of a module share it, so each also shows that it goes on."""
    with serving(tmp_path_factory.mktemp("cache")) as server:
        calibrate(server.port, exam)
        yield server
