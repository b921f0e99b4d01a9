"""How a scan's time falls with a second Dask worker: python -m benchmarks.cluster

Each worker has one thread. The scheduler and the chain run on the same machine, and their work counts too.
"""

import argparse
import time
from dataclasses import replace
from statistics import median
from types import SimpleNamespace

import psutil

from benchmarks.whole_job import paper_exam
from gadgets.cluster import cluster_at
from gadgets.simulation import DEMO, Exam, operator_sum
from tests.cluster.support import dask_cluster, results_on
from tests.support import calibration_of, difference, images_of, settings_of

GOAL = 1.7


def timed(label, run):
    """Also prints the cores that all other processes of the machine took meanwhile, since they spoil the figure."""

    def foreign_s():
        machine, own = psutil.cpu_times(), psutil.Process()
        ours = sum(sum(process.cpu_times()[:2]) for process in (own, *own.children(recursive=True)))
        return machine.user + machine.nice + machine.system - ours

    start, before = time.perf_counter(), foreign_s()
    images = list(run())
    seconds = time.perf_counter() - start
    print(f"{label:24}{seconds:6.2f} s, beside {max(0, foreign_s() - before) / seconds:.2f} cores of other work")
    return seconds, images


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="the demo's slice, in place of one of the paper's size")
    parser.add_argument("--frames", type=int, default=20)
    parser.add_argument("--iterations", type=int, default=12)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--engine", default="auto")
    options = parser.parse_args()
    settings = {"engine": options.engine, "iterations": options.iterations}
    protocol = DEMO if options.small else replace(paper_exam(1).protocol, fields="field_terms")
    protocol = replace(protocol, repetitions=options.frames, reuse_signal=True, oversampling=1)
    exam = Exam(protocol, summation=operator_sum)
    series = SimpleNamespace(scan=exam.scan(), maps=calibration_of(exam))

    print(f"{options.frames} frames of {protocol.matrix}², {protocol.coils} coils, {options.iterations} iterations")
    _, local = timed("two threads, no cluster", lambda: images_of(exam, series.scan, threads=2, **settings))
    ratios = []
    with dask_cluster() as cluster:

        def seconds_on(label):
            cluster_at(cluster.address).require(settings_of())  # a new worker loads its code
            seconds, images = timed(label, lambda: results_on(cluster.address, series, **settings))
            assert difference(images, local) < 1e-5
            return seconds

        cluster.add_workers(1)
        for _ in range(options.rounds):  # in turns, since a shared machine's speed drifts
            alone = seconds_on("one worker")
            second = cluster.add_workers(1)
            ratios.append(alone / seconds_on("two workers"))
            cluster.remove_workers(*second)
    each = ", ".join(f"{ratio:.2f}" for ratio in ratios)
    print(f"two workers are {median(ratios):.2f} times as fast as one (the median of {each}; goal: {GOAL})")


if __name__ == "__main__":
    main()
