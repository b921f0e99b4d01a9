"""An image on its way: its samples with their fields, what goes into the solver, and what comes out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gadgets.stages.model.index import ImageError, ImageIndex
from nfsense_core import Grid, Maps
from nfsense_core.diagnosis.residual import MOSTLY_NOISE, noise_fraction
from nfsense_core.fields.timing import TimeSeries, sample_series
from nfsense_core.sense import Reconstruction
from nfsense_core.solve.model import Shots


@dataclass(frozen=True, eq=False)
class EncodedShot:
    times_s: np.ndarray  # (samples,)
    data: np.ndarray  # (samples, channels), for exp(+i·phase)
    term_series: Sequence[TimeSeries]
    late_s: float = 0.0  # off-resonance has acted this much longer than `times_s` says
    is_reference: bool = False


@dataclass(frozen=True, eq=False)
class Encoded:
    index: ImageIndex
    grid: Grid  # in patient coordinates
    rotation: np.ndarray  # (3, 3), from those to the frame of the terms
    shots: list[EncodedShot]
    # How it was read, for those who try other settings.
    is_demodulated: bool = False  # the data were taken to be shifted to `position`
    traj_unit: str | None = None  # of a plain `traj` that gave the terms
    other_units: tuple[str, ...] = ()  # that fit the matrix too
    unused: Mapping[str, Sequence[str]] = field(default_factory=dict)  # settings, by why they had no effect
    term_noise_rad: float = 0.0  # RMS at 10 cm, which was removed

    def sampled(self, delay_s: float) -> Shots:
        """The sample at t takes the terms of t + delay. Edge samples that this leaves uncovered are dropped."""
        parts = []
        for shot in self.shots:
            terms, covered = sample_series(shot.term_series, shot.times_s + delay_s)
            if covered.mean() < 0.5:
                raise ImageError(
                    f"A delay of {delay_s * 1e6:g} µs leaves most samples without terms. Check delay_us.",
                    setting="delay_us",
                )
            rows = slice(None) if covered.all() else covered
            parts.append((shot.times_s[rows] + shot.late_s, terms[rows], shot.data[rows]))
        # Shots of unequal length become one long one; each sample keeps its own time.
        even = len({len(times) for times, _, _ in parts}) == 1
        return Shots(*(np.stack(part) if even else np.concatenate(part)[None] for part in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Task:
    encoded: Encoded  # whitened
    maps: Maps  # whitened alike, and in the frame of the terms; one object for a whole time series
    noise_variance: float | None  # of a whitened sample, where a noise scan shows it
    delay_s: float
    unused: frozenset[str] = frozenset()  # the names of the settings that have no effect on it
    warnings: tuple[str, ...] = ()  # that its images will carry, the most particular first

    @property
    def index(self) -> ImageIndex:
        return self.encoded.index

    @property
    def nbytes(self) -> int:
        """What holding it back keeps in memory."""
        return self.maps.sensitivities.nbytes + sum(shot.data.nbytes for shot in self.encoded.shots)

    def shots(self) -> Shots:
        return self.encoded.sampled(self.delay_s)

    def noise_fraction(self) -> float:
        """Of the samples' energy."""
        return noise_fraction([shot.data for shot in self.encoded.shots], self.noise_variance)

    def noise_left(self, data: np.ndarray | None = None) -> float:
        """The squared residual that noise alone leaves in the samples, or in those of them that are `data`.

        Each unknown takes up one sample's noise. Without a noise scan, the data give only an upper bound.
        """
        parts = [shot.data for shot in self.encoded.shots] if data is None else list(data)
        samples, fraction = sum(part.size for part in parts), self.noise_fraction()
        if data is not None:
            fraction *= _mean_power([shot.data for shot in self.encoded.shots]) / _mean_power(parts)
        return fraction * max(0.0, 1 - int(self.maps.mask.sum()) * self.index.one_of / samples)

    def has_signal(self) -> bool:
        return bool(self.maps.sensitivities.any()) and self.noise_fraction() < MOSTLY_NOISE

    def rows_covered(self, delays_s: tuple[float, float]) -> list[np.ndarray]:
        """Which samples (samples,) of each shot have terms at every delay between these two."""
        early, late = delays_s
        return [
            np.any(
                [
                    series.covers(shot.times_s + early) & series.covers(shot.times_s + late)
                    for series in shot.term_series
                ],
                0,
            )
            for shot in self.encoded.shots
        ]

    def with_rows(self, rows: list[np.ndarray]) -> "Task":
        """Trials can be compared only on the same samples."""
        pairs = zip(self.encoded.shots, rows, strict=True)
        shots = [replace(s, times_s=s.times_s[kept], data=s.data[kept]) for s, kept in pairs if kept.any()]
        return replace(self, encoded=replace(self.encoded, shots=shots))


def _mean_power(parts: list[np.ndarray]) -> float:
    return float(sum(np.square(np.abs(part), dtype=float).sum() for part in parts) / sum(part.size for part in parts))


@dataclass(frozen=True, eq=False)
class Solved:
    task: Task
    reconstruction: Reconstruction  # for exp(+i·phase)
    seconds: float

    @property
    def index(self) -> ImageIndex:
        return self.task.index

    def warned(self, texts: Iterable[str]) -> "Solved":
        """With warnings about this very image, which need not name it."""
        own = [text.removeprefix(f"{self.index}: ") for text in texts]
        warnings = (*(text[:1].upper() + text[1:] for text in own), *self.task.warnings)
        return replace(self, task=replace(self.task, warnings=warnings)) if own else self
