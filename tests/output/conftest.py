import pytest


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def recon(nfsense, folder):
    """Writes an exam's files, or a changed form of its scan, and reconstructs them."""

    def run(exam, *arguments, scan=None, name="scan.h5", **settings):
        exam.prescan().write("prescan.h5")
        (scan or exam.scan()).write(name)
        assignments = [f"--set={key}={value}" for key, value in ({"iterations": 12, "threads": 1} | settings).items()]
        return nfsense("recon", name, "--prescan", "prescan.h5", *arguments, *assignments)

    return run
