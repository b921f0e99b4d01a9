"""Trial reconstructions, which can be compared since each takes a fixed number of iterations."""

from nfsense_core.diagnosis.centre import Centre
from nfsense_core.maps.maps import Maps
from nfsense_core.resources import Resources
from nfsense_core.shots import Shots
from nfsense_core.solve.options import SolverOptions
from nfsense_core.solve.sense import solve

TRIAL = SolverOptions(iterations=10, kspace_filter=False)
TRIAL_CELLS = 24  # how far into k-space a trial reaches, in steps of 1/FOV


def misfit(shots: Shots, maps: Maps, options: SolverOptions, resources: Resources) -> float:
    """The squared residual."""
    return solve(shots, maps, options, resources).residual ** 2


def centre_misfit(centre: Centre, shots: Shots, resources: Resources, iterations: int = 6) -> float:
    options = SolverOptions(iterations=iterations, engine="exact", kspace_filter=False)  # too small to repay a plan
    return misfit(centre.shots(shots), centre.maps, options, resources)
