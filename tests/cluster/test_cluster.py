"""A healthy cluster of two worker processes."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest
from distributed import Client

from gadgets.cluster import cluster_at
from gadgets.mrd.header import parse_header
from gadgets.settings import Settings
from gadgets.stages.chain import open_stream
from gadgets.stages.model.context import Context
from nfsense_core import InputError
from nfsense_core.encoding import cuda
from tests.cluster.support import dask_cluster, results_on, wait_until
from tests.online.support import calibrate, exchange, server_process
from tests.support import calibration_of, difference, exam_of, images_of, is_readout, read_images, settings_of

SAME = 1e-5
ENDLESS = """
import time
from gadgets.cluster import worker
def endless(shots, maps, options, resources, callback):
    while not callback(None):
        time.sleep(0.01)
worker.solve = endless
"""
RESTORED = "from gadgets.cluster import worker; from nfsense_core import sense; worker.solve = sense.solve"


@pytest.fixture(scope="module")
def cluster():
    with dask_cluster() as cluster:
        cluster.add_workers(2)
        yield cluster


@pytest.fixture
def sent(monkeypatch):
    """(what, to which worker) of all that is sent to workers."""
    record, scatter = [], Client.scatter

    def recording(client, data, workers, **options):
        record.extend((value, workers[0]) for value in data)
        return scatter(client, data, workers, **options)

    monkeypatch.setattr(Client, "scatter", recording)
    return record


def executed(cluster):
    return Counter(cluster.client.run(lambda dask_worker: dask_worker.state.executed_count))


def test_both_workers_make_the_local_images_in_order(cluster, series):
    before = executed(cluster)
    assert difference(list(results_on(cluster.address, series)), series.local) < SAME
    shares = executed(cluster) - before
    assert (len(shares), shares.total()) == (2, 12)


def test_recon_writes_the_local_images(cluster, series, files, nfsense, tmp_path):
    before = executed(cluster).total()
    assert nfsense("recon", *files, "-o", tmp_path / "out.h5", "--scheduler", cluster.address).status == 0
    assert difference(read_images(tmp_path / "out.h5"), series.local) < SAME
    assert executed(cluster).total() == before + 12


@pytest.mark.parametrize("kind", [{"trajectory": "stack"}, {"multiband": 2, "slice_step_mm": 20.0}], ids=str)
def test_a_volume_and_bands_equal_the_local_ones(cluster, kind):
    exam = exam_of(matrix=16, slices=4, coils=4, readout_ms=4.0, **kind)
    volume = SimpleNamespace(scan=exam.scan(), maps=calibration_of(exam))
    assert difference(list(results_on(cluster.address, volume)), images_of(exam, volume.scan)) < SAME


def test_the_wavelet_and_the_noise_maps_of_a_series_equal_the_local_ones(cluster):
    exam = exam_of(matrix=12, coils=3, readout_ms=2.0, repetitions=3, reuse_signal=True)
    series = SimpleNamespace(scan=exam.scan(), maps=calibration_of(exam))
    settings = {"regularizer": "wavelet", "iterations": 4, "output_noise": True}
    found = list(results_on(cluster.address, series, **settings))
    assert [image.image_series_index for image in found] == [1, 6, 7, 1, 1]
    assert difference(found, images_of(exam, series.scan, **settings)) < 1e-3


def test_maps_go_to_a_worker_once_and_nothing_goes_between_workers(cluster, series, sent):
    assert len(list(results_on(cluster.address, series))) == 12
    maps = Counter((id(value), worker) for value, worker in sent if type(value).__name__ == "Maps")
    assert 3 <= len(maps) <= 6
    assert set(maps.values()) == {1}
    assert not any(cluster.client.run(lambda dask_worker: dask_worker.state.transfer_incoming_count_total).values())


def test_few_images_are_under_way_while_the_consumer_waits(cluster, series):
    read = []
    messages = (read.append(is_readout(message)) or message for message in series.scan.messages)
    with closing(results_on(cluster.address, series, messages)) as results:
        before = executed(cluster).total()
        next(results)
        wait_until(lambda: executed(cluster).total() == before + 7)  # three for each worker, and one
        assert sum(read) <= 8


def test_the_workers_and_this_process_keep_nothing_of_finished_or_abandoned_scans(cluster, series):
    def holdings():
        return psutil.Process().num_threads(), psutil.Process().num_fds()

    list(results_on(cluster.address, series))
    threads, files = holdings()
    for _ in range(4):
        with closing(results_on(cluster.address, series)) as results:
            next(results)
    wait_until(lambda: not cluster.held())
    wait_until(lambda: holdings()[0] <= threads and holdings()[1] <= files)


def test_a_series_keeps_the_count_found_for_each_slice(cluster, series, sent):
    local = images_of(series.exam, series.scan, iterations="auto")
    assert difference(list(results_on(cluster.address, series, iterations="auto")), local) < SAME
    assert [getattr(value, "series_count", None) for value, _ in sent].count(0) == 3


def test_a_worker_gives_up_the_image_of_a_scan_that_was_abandoned(cluster, series):
    def busy():
        return sum(cluster.client.run(lambda dask_worker: dask_worker.state.executing_count).values())

    header, abandoned = parse_header(series.scan.header), threading.Event()
    task = next(open_stream(header, series.scan.messages, settings_of(), Context(maps=series.maps)).tasks)
    cluster.client.run(lambda: exec(ENDLESS, {}))
    try:
        with cluster_at(cluster.address).for_scan(header, settings_of()) as solver, ThreadPoolExecutor(1) as thread:
            options = settings_of().solver_options
            image = thread.submit(solver.solve, task.shots(), task.maps, options, lambda _: abandoned.is_set() and "no")
            wait_until(busy)
            abandoned.set()
            assert isinstance(image.exception(), InputError)
        wait_until(lambda: not busy())
    finally:
        cluster.client.run(lambda: exec(RESTORED, {}))


def test_scans_side_by_side_do_not_mix(cluster, series):
    with ThreadPoolExecutor(2) as threads:
        few, many = threads.map(lambda count: list(results_on(cluster.address, series, iterations=count)), (2, 12))
    assert difference(few, images_of(series.exam, series.scan, iterations=2)) < SAME
    assert difference(many, series.local) < SAME


def test_the_server_solves_on_its_cluster(cluster, series, tmp_path):
    prelude = f"sys.argv += ['--scheduler', {cluster.address!r}, '--set', 'iterations=12']"
    with server_process(tmp_path, prelude) as server:
        calibrate(server.port, series.exam)
        before = executed(cluster).total()
        assert difference(exchange(server.port, series.scan).images, series.local) < SAME
        assert executed(cluster).total() == before + 12
        wait_until(lambda: not cluster.held())


def test_a_client_cannot_name_a_scheduler(cluster):
    with pytest.raises(InputError, match="scheduler"):
        Settings().updated({"scheduler": cluster.address}, from_client=True)


@pytest.mark.skipif(bool(cuda.device_count()), reason="needs a machine with no GPU")
def test_cuda_is_asked_of_the_workers_before_any_file_is_read(cluster, nfsense, tmp_path):
    arguments = "--scheduler", cluster.address, "--set", "engine=cuda"
    result = nfsense("recon", tmp_path / "absent.h5", "-o", tmp_path / "out.h5", *arguments)
    assert result.status == 1
    assert "No Dask worker can be used" in result.last_error
    assert "nfsense[cuda13]" in result.last_error
