"""A normal operation with decay, against the same problem without it, in CPU time on one thread.

python -m benchmarks.decay [CASE:ENGINE...]

The cases are those of benchmarks.engines, with denoised terms and an R2* map like a head's at 7 T.
"""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.engines.cases import CASES, Case
from nfsense_core import denoise_terms, encoding_operator
from nfsense_core.encoding.operator import EncodingOperator

DEFAULT = ("slice:auto", "coils-8:auto", "24-shots:auto", "short-shots:fourier", "matrix-64:exact")
ROUNDS = 5


def r2star_of(positions: np.ndarray) -> np.ndarray:
    """30/s with some texture, 75/s beside a sinus, and a vein of 150/s in every hundredth voxel."""
    x, y, _ = positions.T / 0.1
    rng = np.random.default_rng(0)
    rates = 30 + 45 * np.exp(-10 * (x**2 + (y + 0.6) ** 2)) + rng.uniform(-5, 5, len(x))
    return np.where(rng.random(len(x)) < 0.01, 150, rates)


def operators(case: Case, engine: str) -> list[EncodingOperator]:
    """Without decay, and with it."""
    problem = case.problem
    arrays = {name: getattr(problem, name) for name in ("times", "positions", "b0_hz", "sensitivities")}
    arrays["terms"] = denoise_terms(problem.terms)
    maps = None, r2star_of(problem.positions)
    return [encoding_operator(**arrays, r2star=r2star, engine=engine, threads=1) for r2star in maps]


def seconds(operator: EncodingOperator) -> float:
    start = time.process_time()
    operator.normal(np.ones(operator.problem.voxels, np.complex64))
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", default=DEFAULT, metavar="CASE:ENGINE")
    cases = {case.name: case for case in CASES}
    print("| Case | Engine | Without, s | With decay, s | Ratio |\n|---|---|---|---|---|")
    for row in parser.parse_args().rows:
        name, _, engine = row.partition(":")
        with threadpool_limits(1):
            pair = operators(cases[name], engine or "auto")
            steady, decaying = np.min([[seconds(operator) for operator in pair] for _ in range(ROUNDS)], axis=0)
        engines = ", ".join(dict.fromkeys(operator.engine for operator in pair))
        print(f"| {name} | {engines} | {steady:.3f} | {decaying:.3f} | {decaying / steady:.2f} |", flush=True)


if __name__ == "__main__":
    main()
