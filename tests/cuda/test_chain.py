"""The whole chain and the commands, on stand-in cards."""

import gc
import sys
import threading
from types import SimpleNamespace

import pytest

from gadgets.cli import doctor as command
from gadgets.mrd.header import parse_header
from gadgets.stages.chain import run_chain
from gadgets.stages.model import solvers
from gadgets.stages.model.context import Context, Observer
from gadgets.tools import doctor
from nfsense_core import InputError
from nfsense_core.encoding import ENGINES, cuda
from tests.cuda.cases import random_problem
from tests.cuda.standin import Card, CUDARuntimeError
from tests.support import calibration_of, difference, exam_of, images_of, settings_of

SAME = 1e-4


@pytest.fixture(scope="module")
def series():
    exam = exam_of(matrix=12, coils=3, readout_ms=2.0, slices=2, repetitions=2)
    scan = exam.scan()
    return SimpleNamespace(exam=exam, scan=scan, on_cpu=images_of(exam, scan, engine="exact", iterations=3))


class Engines(Observer):
    """Notes the engine of each image, and calls `meddle` with the image's number after its first iteration."""

    def __init__(self, meddle=lambda number: None):
        self.used, self._meddle, self._seen = [], meddle, []

    def iterated(self, task, iteration):
        if task not in self._seen:
            self._seen.append(task)
            self._meddle(self._seen.index(task))

    def solved(self, solved):
        self.used.append(solved.reconstruction.engine)


def images_on_gpu(series, observer, **settings):
    settings = settings_of(**{"engine": "cuda", "iterations": 3} | settings)
    context = Context(maps=calibration_of(series.exam), observer=observer)
    return list(run_chain(parse_header(series.scan.header), series.scan.messages, settings, context))


def test_the_images_equal_those_of_the_cpu(cupy, series):
    observer = Engines()
    assert difference(images_on_gpu(series, observer), series.on_cpu) < SAME
    assert observer.used == ["cuda"] * 4


def test_the_stopping_rule_and_damping_work_on_the_card(cupy, series):
    settings = {"iterations": "auto", "tikhonov": 0.01}
    on_cpu = images_of(series.exam, series.scan, engine="exact", **settings)
    assert difference(images_on_gpu(series, Engines(), **settings), on_cpu) < 1e-3


def test_a_scan_leaves_nothing_on_the_card(install, series):
    card = install(Card()).cards[0]
    gc.disable()
    try:
        images_on_gpu(series, Engines())
        assert card.peak > card.used == 0
    finally:
        gc.enable()


def test_an_image_that_runs_out_of_memory_in_mid_solve_is_redone_on_the_cpu(install, series, caplog, monkeypatch):
    monkeypatch.setattr(solvers, "share", lambda resources, *_: (1, resources))  # or its neighbour is crowded out too
    card = install(Card()).cards[0]

    class Crowding(Engines):
        def iterated(self, task, iteration):
            super().iterated(task, iteration)
            if iteration == 2:  # of the second attempt, for the image that was crowded out
                card.hidden = 0

    observer = Crowding(lambda number: setattr(card, "hidden", card.capacity * (number == 1)))
    assert difference(images_on_gpu(series, observer), series.on_cpu) < SAME
    assert [engine == "cuda" for engine in observer.used] == [True, False, True, True]
    assert "solved on the CPU" in caplog.text


def test_a_card_too_small_for_any_image_leaves_the_scan_to_the_cpu(install, series):
    install(Card(capacity=100))
    observer = Engines()
    assert difference(images_on_gpu(series, observer), series.on_cpu) < SAME
    assert "cuda" not in observer.used


def test_a_card_that_breaks_loses_no_image_and_gets_no_more(install, series):
    cards = install(Card(), Card()).cards
    fault = CUDARuntimeError(702, "cudaErrorLaunchTimeout")

    def meddle(_):
        cards[0].faults = dict.fromkeys(("fused", "phase", "matmul"), fault)

    observer = Engines(meddle)
    assert difference(images_on_gpu(series, observer), series.on_cpu) < SAME
    assert observer.used.count("cuda") >= 2
    assert "LaunchTimeout" in cuda.describe().devices[0].failure


def test_two_cards_solve_side_by_side_even_on_one_thread(install, series):
    cards = install(Card(), Card()).cards
    both, busy = threading.Barrier(2, timeout=150), []

    def meddle(_):
        both.wait()
        busy.append([card.used > 0 for card in cards])
        both.wait()

    assert difference(images_on_gpu(series, Engines(meddle), threads=1), series.on_cpu) < SAME
    assert busy[0] == [True, True]


@pytest.fixture
def no_cupy(fresh, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)


def test_without_cupy_the_chain_fails_before_it_reads_a_message(no_cupy, series):
    messages = iter(series.scan.messages)
    with pytest.raises(InputError, match="CuPy is not installed"):
        next(run_chain(parse_header(series.scan.header), messages, settings_of(engine="cuda"), Context()))
    assert next(messages) is series.scan.messages[0]


@pytest.mark.parametrize("command", ["recon absent.h5 -o out.h5", "check absent.h5", "serve --port 0", "demo"])
def test_without_cupy_a_command_fails_before_it_touches_a_file(no_cupy, nfsense, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = nfsense(*command.split(), "--set", "engine=cuda")
    assert result.status == 1
    assert "CuPy is not installed" in result.last_error
    assert not list(tmp_path.iterdir())


@pytest.fixture
def small_doctor(monkeypatch):
    monkeypatch.setattr(command, "spiral_slice", random_problem)


def row(report, label):
    return next(line for line in report.splitlines() if line.strip().startswith(label))


def test_the_doctor_tries_every_cpu_engine_and_says_what_a_gpu_needs(no_cupy, nfsense):
    result = nfsense("doctor")
    assert (result.status, result.err) == (0, "")
    assert [engine for engine in ENGINES if "ok, error" not in row(result.out, engine)] == ["cuda"]
    assert "nfsense[cuda13]" in row(result.out, "for a GPU")
    assert row(result.out, "instruction set").split()[2] in ("avx512", "avx2", "baseline")


def test_the_doctor_lists_each_card_and_fails_for_a_faulty_one(install, small_doctor, nfsense):
    install(Card(), Card(faults={"fused": 2, "phase": 2}))
    result = nfsense("doctor")
    assert "Stand-in, compute capability 8.9" in row(result.out, "GPU 0")
    assert "ok, error" in row(result.out, "cuda")
    assert result.out.count("FAILED: it differs from the reference") == 3
    assert result.status == 1
    assert "failed for GPU 1." in result.last_error


def test_the_doctor_notices_a_wrong_engine(no_cupy, small_doctor, nfsense, monkeypatch):
    plan = doctor.plan

    def conjugating(problem, engine, *others):
        operator = plan(problem, engine, *others)
        if engine == "exact":
            operator.download = lambda array: array.conj()
        return operator

    monkeypatch.setattr(doctor, "plan", conjugating)
    result = nfsense("doctor")
    assert "FAILED: its error is" in row(result.out, "exact")
    assert result.status == 1
    assert "failed for exact." in result.last_error
