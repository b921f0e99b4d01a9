from collections.abc import Sequence

import numpy as np

_Factors = tuple[np.ndarray, np.ndarray]

def instruction_sets() -> list[str]: ...
def direct_sum(
    instruction_set: str, outputs: _Factors, inputs: _Factors, values: np.ndarray, out: np.ndarray, threads: int
) -> None: ...

_Accuracy = tuple[np.ndarray, float, float]
_Level = tuple[np.ndarray, np.ndarray, np.ndarray, bool, _Accuracy]

CANDIDATES: int
STENCIL_OUTPUTS: int

def lanes(instruction_set: str) -> int: ...
def bisect(
    spatial: np.ndarray, rates: np.ndarray, pitches: np.ndarray, least_voxels: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]: ...
def taps_needed(instruction_set: str, temporal: np.ndarray, accuracy: _Accuracy, trials: np.ndarray) -> np.ndarray: ...

class Tree:
    def __init__(
        self,
        instruction_set: str,
        temporal: np.ndarray,
        levels: Sequence[_Level],
        lowest_levels: np.ndarray,
        cuts: np.ndarray,
        threads: int,
    ) -> None: ...
    def store_tables(self, most_bytes: int, threads: int) -> int: ...
    def sizes(self) -> list[tuple[int, int]]: ...

class Passes:
    def __init__(self, tree: Tree, coils: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> None: ...
    def forward(self, image: np.ndarray, out: np.ndarray, threads: int) -> None: ...
    def adjoint(self, signal: np.ndarray, out: np.ndarray, threads: int) -> None: ...
    def normal(self, image: np.ndarray, out: np.ndarray, threads: int) -> None: ...
    def weighted(
        self, image: np.ndarray, weights: np.ndarray, signal: np.ndarray, out: np.ndarray, threads: int
    ) -> None: ...
