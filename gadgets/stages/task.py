"""What goes into the solver, and what comes out."""

from dataclasses import dataclass, replace

import numpy as np

from gadgets.stages.frame import Frame
from gadgets.stages.terms.encoded import Encoded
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

    def rows_covered(self, delays_s: tuple[float, float]) -> list[np.ndarray]:
        """Which samples (samples,) of each shot have terms at every delay between these two."""
        early, late = delays_s
        return [
            np.any([track.covers(shot.times_s + early) & track.covers(shot.times_s + late) for track in shot.tracks], 0)
            for shot in self.encoded.shots
        ]

    def with_rows(self, rows: list[np.ndarray]) -> "Task":
        """Trials can be compared only on the same samples."""
        pairs = zip(self.encoded.shots, rows, strict=True)
        shots = [replace(s, times_s=s.times_s[kept], data=s.data[kept]) for s, kept in pairs if kept.any()]
        return replace(self, encoded=replace(self.encoded, shots=shots))


@dataclass(frozen=True, eq=False)
class Solved:
    task: Task
    reconstruction: Reconstruction  # for exp(+i·phase)
    seconds: float

    @property
    def frame(self) -> Frame:
        return self.task.frame
