"""The minimum of a function of one number, each of whose values costs a reconstruction."""

from collections.abc import Callable

import numpy as np


def descend(
    cost: Callable[[float], float], start: float, step: float, bounds: tuple[float, float], most_trials: int
) -> float:
    """The nearest minimum within `bounds`, for a `cost` that is about a parabola within `step` of it.

    It takes three trials where `start` is that near already.
    """
    low, high = bounds
    step = min(step, (high - low) / 2)
    start = min(max(start, low + step), high - step)
    costs = {value: cost(value) for value in (start - step, start, start + step)}
    while True:
        values = sorted(costs)
        best = min(range(len(values)), key=lambda index: costs[values[index]])
        first = min(max(best - 1, 0), len(values) - 3)
        three = values[first : first + 3]
        vertex = _vertex(three, [costs[value] for value in three], values[best])
        onwards = values[best] + 2 * (values[best] - three[1])  # downhill, with steps that double
        wanted = min(max(vertex if 0 < best < len(values) - 1 else onwards, low), high)
        if len(costs) >= most_trials or min(abs(wanted - value) for value in values) <= step / 2:
            return min(max(vertex, three[0]), three[-1])
        costs[wanted] = cost(wanted)


def _vertex(values: list[float], costs: list[float], otherwise: float) -> float:
    slopes = np.diff(costs) / np.diff(values)
    if not slopes[1] > slopes[0]:
        return otherwise
    return float((values[0] + values[1]) / 2 - slopes[0] / (slopes[1] - slopes[0]) * (values[2] - values[0]) / 2)
