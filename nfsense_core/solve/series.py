"""The images of a time series share one plan, for as long as their fields repeat."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from nfsense_core.maps.maps import Maps
from nfsense_core.solve.model import Model, Shots, SolverOptions

_SAMPLED_TERMS = 101


@dataclass(eq=False)
class _Series:
    planning: threading.Lock = field(default_factory=threading.Lock)
    sampled_terms: bytes | None = None  # of its last image
    model: Model | None = None
    nbytes: int = 0


_series: WeakKeyDictionary[Maps, dict[tuple[int, ...], _Series]] = WeakKeyDictionary()  # they go with their maps
_series_lock = threading.Lock()


def planned_once(plan: Callable[[], Model], shots: Shots, maps: Maps, options: SolverOptions) -> Model:
    """The model of the series' last image, if its fields were the same."""
    if options.series is None:
        return plan()
    with _series_lock:
        series = _series.setdefault(maps, {}).setdefault(options.series, _Series())
    with series.planning:
        if series.model and _fits(series.model, shots):
            return series.model
        sampled = shots.terms.ravel()[:: 1 + shots.terms.size // _SAMPLED_TERMS].tobytes()
        may_repeat, series.sampled_terms = series.sampled_terms in (None, sampled), sampled
        series.model, series.nbytes = None, 0
        if may_repeat:
            model = plan()
            with _series_lock:
                kept_bytes = sum(other.nbytes for each in _series.values() for other in each.values())
                if model.operator.engine != "cuda" and kept_bytes + model.operator.nbytes <= options.keep_bytes:
                    series.model, series.nbytes = model, model.operator.nbytes
            return model
    return plan()  # with a recording of its own, so no other image need wait


def _fits(model: Model, shots: Shots) -> bool:
    problem = model.operator.problem
    return np.array_equal(problem.times, shots.times) and np.array_equal(problem.terms, shots.terms)
