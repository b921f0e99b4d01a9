"""Columns of field terms, some of them absent, brought into the operator's order."""

from collections.abc import Sequence

import numpy as np

from nfsense_core.fields.basis import ORDER_OF_TERM, TERM_COUNTS


def spread(columns: np.ndarray, present: Sequence[int]) -> np.ndarray:
    """`columns` (samples, present) as (samples, 4 | 9 | 16 | 20) in float64; `present` numbers their terms."""
    terms = np.zeros((len(columns), next(count for count in TERM_COUNTS if count > max(present))))
    terms[:, list(present)] = columns
    return terms


def up_to_order(terms: np.ndarray, order: int) -> np.ndarray:
    """`terms` (samples, 4 | 9 | 16 | 20) without those of a higher order."""
    kept = np.flatnonzero(ORDER_OF_TERM[: terms.shape[1]] <= order).tolist()
    return terms if len(kept) == terms.shape[1] else spread(terms[:, kept], kept)
