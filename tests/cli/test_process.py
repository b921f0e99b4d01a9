"""What only a process of its own shows: terminals, signals and full disks."""

import os
import resource
import subprocess
import sys

import pytest

from tests.online.support import ROOT

INTERRUPT_AT_IMPORT = """
import os, signal
class Finder:
    def find_spec(self, name, *_):
        if name == {!r}:
            try:
                os.kill(os.getpid(), signal.SIGINT)
                for _ in range(99): pass
            except KeyboardInterrupt:
                raise ImportError("as a compiled library reports it")
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
"""


def run(*arguments, prelude="", **options):
    program = f"import sys\n{prelude}\nfrom gadgets.cli.main import main\nsys.exit(main())"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "latin-1"} | options
    return subprocess.run([sys.executable, "-c", program, *map(str, arguments)], cwd=ROOT, check=False, **options)


def test_the_help_is_spelt_for_a_latin_1_terminal():
    done = run("settings", env=os.environ | {"PYTHONIOENCODING": "latin-1"})
    assert (done.returncode, done.stderr, "±1/(2" in done.stdout, "?" in done.stdout) == (0, "", True, False)


@pytest.mark.parametrize("library", ["click", "h5py"])
def test_ctrl_c_while_libraries_load_gets_one_line(library):
    done = run("recon", "--help", prelude=INTERRUPT_AT_IMPORT.format(library))
    assert (done.returncode, done.stderr.strip()) == (130, "Error: Interrupted.")


def limited(size):
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def test_a_full_disk_under_the_standard_output_gets_one_message(tmp_path):
    with (tmp_path / "out.txt").open("w") as out:
        done = run("--version", stdout=out, preexec_fn=limited(0))
    assert (done.returncode, done.stderr.count("\n"), "File too large" in done.stderr) == (1, 1, True)


def test_a_full_disk_under_the_demo_gets_one_message(tmp_path):
    done = run("demo", "-q", "-o", tmp_path, preexec_fn=limited(200_000))
    assert (done.returncode, done.stderr.count("\n"), "Cannot write" in done.stderr) == (1, 1, True)
    assert list(tmp_path.iterdir()) == []
