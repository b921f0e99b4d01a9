import numpy as np

_Factors = tuple[np.ndarray, np.ndarray]

def instruction_sets() -> list[str]: ...
def direct_sum(
    instruction_set: str, outputs: _Factors, inputs: _Factors, values: np.ndarray, out: np.ndarray, threads: int
) -> None: ...
