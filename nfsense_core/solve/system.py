"""The equations of one slice or volume, without their data. A time series can use them again."""

import threading
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from nfsense_core.encoding import plan, plan_on_cpu
from nfsense_core.encoding.operator import DeviceArray
from nfsense_core.encoding.problem import Problem
from nfsense_core.errors import InputError
from nfsense_core.maps.maps import Maps
from nfsense_core.resources import Resources
from nfsense_core.shots import Shots
from nfsense_core.solve.density import density_weights
from nfsense_core.solve.kspace_filter import apply_filter, hull_filter, removed_fraction
from nfsense_core.solve.options import SolverOptions

_FAINTEST_SENSITIVITY = 1e-4  # of the strongest; intensity correction would blow up the noise of fainter voxels
_SAMPLED_TERMS = 101


class SenseSystem:
    """With the paper's intensity correction. The grid of `maps` is in scanner coordinates."""

    def __init__(
        self, shots: Shots, maps: Maps, options: SolverOptions, resources: Resources, on_cpu: bool = False
    ) -> None:
        self.mask, sensitivities, self._correction = _corrected(maps)
        positions = maps.grid.positions_m(self.mask)
        problem = Problem.checked(shots.times, shots.terms, positions, maps.b0_hz[self.mask], sensitivities)
        if on_cpu:
            self.operator = plan_on_cpu(problem, options.tolerance, resources)
        else:
            self.operator = plan(problem, options.engine, options.tolerance, resources)
        # After the intensity correction, each entry on the normal matrix's diagonal is the number of samples.
        self.damping = options.tikhonov * problem.times.size
        self.passed = hull_filter(problem.terms, maps.grid) if options.kspace_filter else None
        self.weights = density_weights(problem.terms, maps.grid)[..., None] if options.is_weighted else None

    def normal(self, x: DeviceArray) -> DeviceArray:
        product = self.operator.apply_normal(x)
        return product + self.damping * x if self.damping else product

    def image(self, solution: DeviceArray, scale: float) -> np.ndarray:
        """The image (slice, phase, read) that a solution (voxels,) stands for, if the data were divided by `scale`."""
        image = np.zeros(self.mask.shape, np.complex64)
        image[self.mask] = self.operator.download(solution) * (self._correction * scale)
        return image if self.passed is None else apply_filter(image, self.passed)

    def removed_fraction(self, x: DeviceArray) -> float:
        """The share of the energy of `x` (voxels,) that the k-space filter removes."""
        if self.passed is None or self.passed.all():
            return 0.0
        image = np.zeros(self.mask.shape, np.complex64)
        image[self.mask] = self.operator.download(x)
        return removed_fraction(image, self.passed)

    def fits(self, shots: Shots) -> bool:
        problem = self.operator.problem
        return np.array_equal(problem.times, shots.times) and np.array_equal(problem.terms, shots.terms)


def _corrected(maps: Maps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The part of the mask that some coil sees, the sensitivities (voxels, coils) there times j, and j (voxels,)."""
    sensitivities = maps.sensitivities[:, maps.mask]
    strength = np.sqrt(np.square(np.abs(sensitivities), dtype=float).sum(axis=0))
    if not np.isfinite(strength).all():
        raise InputError("The sensitivities hold values that are not finite inside the mask; remove or replace them.")
    seen = strength > _FAINTEST_SENSITIVITY * strength.max(initial=0)
    if not seen.any():
        raise InputError("The mask is empty, or no coil is sensitive in it. Check the maps.")
    mask = np.zeros_like(maps.mask)
    mask[maps.mask] = seen
    return mask, sensitivities.T[seen] / strength[seen, None], 1 / strength[seen]


@dataclass(eq=False)
class _Series:
    planning: threading.Lock = field(default_factory=threading.Lock)
    sampled_terms: bytes | None = None  # of its last image
    system: SenseSystem | None = None
    nbytes: int = 0


_series: WeakKeyDictionary[Maps, dict[tuple[int, ...], _Series]] = WeakKeyDictionary()  # they go with their maps
_series_lock = threading.Lock()


def system_for(shots: Shots, maps: Maps, options: SolverOptions, resources: Resources) -> SenseSystem:
    """That of the series' last image, if its fields were the same."""
    if options.series is None:
        return SenseSystem(shots, maps, options, resources)
    with _series_lock:
        series = _series.setdefault(maps, {}).setdefault(options.series, _Series())
    with series.planning:
        if series.system and series.system.fits(shots):
            return series.system
        sampled = shots.terms.ravel()[:: 1 + shots.terms.size // _SAMPLED_TERMS].tobytes()
        may_repeat, series.sampled_terms = series.sampled_terms in (None, sampled), sampled
        series.system, series.nbytes = None, 0
        if may_repeat:
            system = SenseSystem(shots, maps, options, resources)
            with _series_lock:
                kept_bytes = sum(other.nbytes for each in _series.values() for other in each.values())
                if system.operator.engine != "cuda" and kept_bytes + system.operator.nbytes <= options.keep_bytes:
                    series.system, series.nbytes = system, system.operator.nbytes
            return system
    return SenseSystem(shots, maps, options, resources)  # with a recording of its own, so no other image need wait
