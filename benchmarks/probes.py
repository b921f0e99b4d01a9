"""The time of one probe fit, beside NumPy's plain unwrapping and least squares.

Run it as `OPENBLAS_NUM_THREADS=1 python -m benchmarks.probes`.
"""

import timeit

import numpy as np

from gadgets.simulation.camera import probe_positions_m
from nfsense_core.fields.basis import basis
from nfsense_core.fields.probe_fit import fit_terms
from nfsense_core.fields.probes import Probes, record_of_phases, record_of_signals

PROBES, SAMPLES, STEP_S = 16, 50_000, 1e-6


def main() -> None:
    probes = Probes(probe_positions_m(PROBES), np.full(PROBES, 3e-4))
    times = np.arange(SAMPLES) * STEP_S
    k = 2e4 * times * np.array([np.cos(6e3 * times), np.sin(6e3 * times)])
    offsets = probes.offset_phases(SAMPLES, STEP_S)
    phases = (probes.positions_m[:, :2] @ k + offsets).astype(np.float32)
    noise = np.random.default_rng(0).standard_normal((PROBES, SAMPLES, 2)) @ [1e-3, 1e-3j]
    signals = (np.exp(1j * phases - 30 * times) + noise).astype(np.complex64)
    real, imaginary, functions = signals.real.copy(), signals.imag.copy(), basis(probes.positions_m, 16)
    contenders = {
        "plain NumPy": lambda: np.linalg.lstsq(functions, np.unwrap(np.angle(signals) - offsets), rcond=None),
        "probe_signals": lambda: fit_terms(record_of_signals(real, imaginary, STEP_S, probes), probes, 3, 3.0),
        "probe_phases": lambda: fit_terms(record_of_phases(phases, STEP_S, probes), probes, 3, 3.0),
    }
    seconds = {name: min(timeit.repeat(run, number=1, repeat=7)) for name, run in contenders.items()}
    for name, taken in seconds.items():
        print(f"{name:14} {taken * 1e3:5.0f} ms  {taken / seconds['plain NumPy']:.2f} times plain NumPy")


if __name__ == "__main__":
    main()
