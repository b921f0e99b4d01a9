import logging
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from gadgets.cli.console import set_level
from gadgets.cli.main import main

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=50, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of measured data and captures that may lie beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the measured data in ../shared")
    return folder


@pytest.fixture(autouse=True)
def _unset_log_levels():
    """A command sets them for its process, which here is that of every later test."""
    set_level(logging.NOTSET)


@pytest.fixture
def nfsense(capsys):
    """Runs the command in this process. Gives its exit status, its output and the last line of its errors."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err, last_error=(err.splitlines() or [""])[-1])

    return run
