"""What goes into the solver, and what comes out."""

from dataclasses import dataclass, replace

import numpy as np

from gadgets.stages.frame import Frame
from gadgets.stages.terms.encoded import Encoded, EncodedShot
from nfsense_core.diagnosis.noise_share import MOSTLY_NOISE, noise_share
from nfsense_core.maps import Maps
from nfsense_core.shots import Shots
from nfsense_core.solve.sense import Reconstruction


@dataclass(frozen=True, eq=False)
class Task:
    encoded: Encoded  # whitened
    maps: Maps  # whitened alike, and in the frame of the terms; one object for a whole time series
    noise_variance: float | None  # of a whitened sample, where a noise scan shows it
    delay_s: float

    @property
    def frame(self) -> Frame:
        return self.encoded.frame

    def shots(self) -> Shots:
        return self.encoded.sampled(self.delay_s)

    def noise_share(self) -> float:
        """Of the samples' energy."""
        return noise_share([shot.data for shot in self.encoded.shots], self.noise_variance)

    def has_signal(self) -> bool:
        return bool(self.maps.sensitivities.any()) and self.noise_share() < MOSTLY_NOISE

    def covered_throughout(self, delays_s: tuple[float, float]) -> "Task":
        """With only the samples that have terms at every delay between these two, so that trials can be compared."""
        shots = [_covered_throughout(shot, delays_s) for shot in self.encoded.shots]
        return replace(self, encoded=replace(self.encoded, shots=shots))

    def share_covered(self, delays_s: tuple[float, float]) -> float:
        """The share of its samples that `covered_throughout` leaves to the shot that loses most."""
        return min(float(_covered_rows(shot, delays_s).mean()) for shot in self.encoded.shots)


def _covered_rows(shot: EncodedShot, delays_s: tuple[float, float]) -> np.ndarray:
    earliest, latest = (shot.times_s + delay_s for delay_s in delays_s)
    return np.any([track.covers(earliest) & track.covers(latest) for track in shot.tracks], axis=0)


def _covered_throughout(shot: EncodedShot, delays_s: tuple[float, float]) -> EncodedShot:
    rows = _covered_rows(shot, delays_s)
    return replace(shot, times_s=shot.times_s[rows], data=shot.data[rows])


@dataclass(frozen=True, eq=False)
class Solved:
    task: Task
    reconstruction: Reconstruction  # for exp(+i·phase)
    seconds: float

    @property
    def frame(self) -> Frame:
        return self.task.frame
