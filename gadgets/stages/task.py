"""What goes into the solver, and what comes out."""

from dataclasses import dataclass

from gadgets.stages.frame import Frame
from gadgets.stages.terms.encoded import Encoded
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


@dataclass(frozen=True, eq=False)
class Solved:
    task: Task
    reconstruction: Reconstruction  # for exp(+i·phase)
    seconds: float

    @property
    def frame(self) -> Frame:
        return self.task.frame
