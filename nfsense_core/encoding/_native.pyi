from collections.abc import Sequence

import numpy as np

_Factors = tuple[np.ndarray, np.ndarray]

def instruction_sets() -> list[str]: ...
def direct_sum(
    instruction_set: str,
    outputs: _Factors,
    inputs: _Factors,
    values: np.ndarray,
    out: np.ndarray,
    threads: int,
    output_decay: np.ndarray | None = None,
    input_decay: np.ndarray | None = None,
) -> None: ...

_Accuracy = tuple[np.ndarray, float, float]
_Level = tuple[np.ndarray, np.ndarray, np.ndarray, bool, bool, _Accuracy]

CANDIDATES: int
STENCIL_OUTPUTS: int

def lanes(instruction_set: str) -> int: ...
def bisect(
    spatial: np.ndarray, rates: np.ndarray, pitches: np.ndarray, least_voxels: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]: ...
def taps_needed(
    instruction_set: str, temporal: np.ndarray, accuracy: _Accuracy, trials: np.ndarray, decay_column: int = -1
) -> np.ndarray: ...

class Tree:
    def __init__(
        self,
        instruction_set: str,
        temporal: np.ndarray,
        levels: Sequence[_Level],
        lowest_levels: np.ndarray,
        cuts: np.ndarray,
        threads: int,
        decay_column: int = -1,
    ) -> None: ...
    def store_tables(self, most_bytes: int, threads: int) -> int: ...
    def sizes(self) -> list[tuple[int, int]]: ...

class Passes:
    def __init__(self, tree: Tree, coils: Sequence[tuple[np.ndarray, ...]]) -> None: ...
    def forward(self, image: np.ndarray, out: np.ndarray, threads: int) -> None: ...
    def adjoint(self, signal: np.ndarray, out: np.ndarray, threads: int) -> None: ...
    def normal(self, image: np.ndarray, out: np.ndarray, threads: int) -> None: ...
    def weighted(
        self, image: np.ndarray, weights: np.ndarray, signal: np.ndarray, out: np.ndarray, threads: int
    ) -> None: ...

BATCH: int
WIDEST_KERNEL: int

class Gridding:
    def __init__(
        self,
        instruction_set: str,
        shape: Sequence[int],
        widths: Sequence[int],
        points: np.ndarray,
        firsts: np.ndarray,
        weights: np.ndarray,
        threads: int,
    ) -> None: ...
    def place(self, image: np.ndarray, sensitivities: np.ndarray, factors: np.ndarray, grid: np.ndarray) -> None: ...
    def collect(self, grid: np.ndarray, sensitivities: np.ndarray, factors: np.ndarray, image: np.ndarray) -> None: ...
    def interpolate(self, grid: np.ndarray, factors: np.ndarray, signal: np.ndarray) -> None: ...
    def spread(self, signal: np.ndarray, factors: np.ndarray, grid: np.ndarray) -> None: ...
