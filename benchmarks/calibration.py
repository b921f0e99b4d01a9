"""The error of the B0 map in simulated fields: python -m benchmarks.calibration"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from gadgets.mrd.header import parse_header
from gadgets.settings import Settings
from gadgets.simulation import Exam, Protocol
from gadgets.simulation.subject import Head
from gadgets.stages.chain import run_calibration
from gadgets.stages.model.context import Context


class SteppedHead(Head):
    """Discs of 20 and 60 Hz in the brain."""

    def b0_hz(self, positions: np.ndarray) -> np.ndarray:
        left, right = (np.linalg.norm(positions - (side * 0.03, 0.02, 0), axis=1) < 0.018 for side in (1, -1))
        return super().b0_hz(positions) + 20 * left + 60 * right


class FatHead(Head):
    def b0_hz(self, positions: np.ndarray) -> np.ndarray:
        return super().b0_hz(positions) - 430 * ~_in_brain(positions)


def _in_brain(positions: np.ndarray) -> np.ndarray:
    """A head that is this much smaller ends in the middle of the skull."""
    return Head().density(positions * 1.13) > 0


def main() -> None:
    """The mean error in the brain, weighted by signal power, in Hz."""
    usual = Protocol(matrix=96, coils=8, snr=30.0)
    cases = {
        "smooth field": Exam(usual, Head()),
        "smooth field, two echoes": Exam(replace(usual, echo_times_ms=(2.5, 4.0)), Head()),
        "steps of 20 and 60 Hz": Exam(usual, SteppedHead()),
        "fat at the scalp": Exam(usual, FatHead()),
    }
    print(f"{'':26}   raw  Gaussian  default")
    for name, exam in cases.items():
        prescan, positions = exam.prescan(), exam.grids[0].positions_m().reshape(-1, 3)
        raw, default = (
            run_calibration(parse_header(prescan.header), prescan.messages, settings, Context()).stacks[0].b0_hz
            for settings in (Settings(b0_smoothing=0), Settings())
        )
        weights = exam.subject.density(positions) ** 2 * _in_brain(positions)
        errors = [
            np.average(abs(b0_hz.ravel() - exam.subject.b0_hz(positions)), weights=weights)
            for b0_hz in (raw, ndimage.gaussian_filter(raw, (0, 1, 1)), default)
        ]
        print(f"{name:26}{errors[0]:6.2f}{errors[1]:10.2f}{errors[2]:9.2f}")


if __name__ == "__main__":
    main()
