"""A warning when the model explains an image's data badly."""

import logging
from collections.abc import Iterable, Iterator

from gadgets.settings import Settings
from gadgets.stages.failure import Failure
from gadgets.stages.task import Solved
from nfsense_core.diagnosis.noise_share import unexplained

log = logging.getLogger(__name__)

BAD_FIT = 0.1  # of the data's norm, beyond what noise explains


def warn_of_misfit(results: Iterable[Solved | Failure], settings: Settings) -> Iterator[Solved | Failure]:
    """Once for a scan, since a mistake in the set-up spoils all its images alike."""
    warned = False
    for solved in results:
        warned = warned or (isinstance(solved, Solved) and _warn(solved, settings))
        yield solved


def _warn(solved: Solved, settings: Settings) -> bool:
    task, result = solved.task, solved.reconstruction
    if result.residual < BAD_FIT or not task.has_signal():
        return False
    share = task.noise_share()
    damped = settings.tikhonov / 4  # the most of the energy that the weight itself leaves unfitted
    if unexplained(result.residuals, share + damped) < BAD_FIT:
        return False
    log.warning(
        "%s: the model explains the data badly. The residual is %.3f, where noise would leave %.3f at most. "
        "Run `nfsense check` on this scan to look for a wrong sign, axis, unit or delay. This is said only once.",
        *(solved.frame, result.residual, share**0.5),
    )
    return True
