"""Signs that a scan which is read as single slices has excited several at once."""

import numpy as np

from gadgets.stages.model.task import Task
from nfsense_core.fields.basis import LINEAR

_LEAST_RAD_PER_M = 6.0  # RMS. Blips between bands 100 mm apart make 11 or more; measured spirals leave 0.3
_MOST_OF_PLANE = 1.0  # of k's spread along the plane's narrowest direction, which a wrong axis leaves near 0
_DRIFT_DEGREE = 6


def sign_of_bands(task: Task) -> str | None:
    """In words."""
    if task.index.factor > 1 or task.index.is_volume:
        return None
    if (factor := task.index.encoding.acceleration[1]) > 1:
        return f"The header gives this 2D scan an acceleration of {factor} along the slice axis"
    shots = task.shots()
    k = shots.terms[0, :, LINEAR] @ np.transpose(task.maps.grid.axes)
    if len(k) < 8 * _DRIFT_DEGREE:
        return None
    # What a tilt, cross terms, their delays and a drift put there.
    drifts = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(k)), _DRIFT_DEGREE)
    causes = np.column_stack([k[:, 1:], np.gradient(k[:, 1:], axis=0), drifts])
    blips = np.std(k[:, 0] - causes @ np.linalg.lstsq(causes, k[:, 0])[0])
    narrowest = np.sqrt(max(np.linalg.eigvalsh(np.cov(k[:, 1:].T))[0], 0))
    if _LEAST_RAD_PER_M < blips < _MOST_OF_PLANE * narrowest:
        return "The field terms have blips along the slice axis"
    return None
