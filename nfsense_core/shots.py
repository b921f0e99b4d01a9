"""The samples of one image, with the fields that encoded them."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Shots:
    """For a signal that goes with exp(+i·phase), with terms along the scanner's axes."""

    times: np.ndarray  # (shots, samples), s
    terms: np.ndarray  # (shots, samples, 4 | 9 | 16 | 20), rad/mⁿ
    data: np.ndarray  # (shots, samples, coils), complex64
