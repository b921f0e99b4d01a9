"""The trajectory of a scan that has no `traj`: from its counters, and from an EPI's readout gradient."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gadgets.mrd.header import Encoding
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.settings import Settings
from gadgets.stages.model.geometry import fov_m
from gadgets.stages.model.index import ImageIndex, declared_count
from gadgets.stages.reading.evidence import CONVENTIONAL_EPI
from gadgets.stages.reading.readouts import Piece, Readout
from nfsense_core import InputError

log = logging.getLogger(__name__)

NO_TRAJECTORY = (
    "No trajectory found: the acquisitions have no traj, and the header lists no field waveform. Give the Pulseq file "
    "with --seq or the camera's files with --camera, or set trajectory=cartesian or epi to take k from the counters."
)
LINE, PARTITION = "kspace_encode_step_1", "kspace_encode_step_2"
_STATED_CENTRES = {LINE: 5, PARTITION: 6}  # where in `idx.user` the Siemens converter puts them
_DOUBLED = 1.9
_PEAKED, _FLAT = 10.0, 2.0  # the greatest power over the median


@dataclass(frozen=True)
class Trapezoid:
    """An EPI's readout gradient."""

    rise_s: float
    flat_s: float
    fall_s: float
    delay_s: float  # from its start to the start of the sampling

    @classmethod
    def of(cls, encoding: Encoding) -> "Trapezoid | None":
        names = ("rampUpTime", "flatTopTime", "rampDownTime", "acqDelayTime")
        rise, flat, fall, delay = ((encoding.description.number(name) or 0.0) * 1e-6 for name in names)
        is_given = encoding.identifier == CONVENTIONAL_EPI and min(rise, fall) > 0 and min(flat, delay) >= 0
        return cls(rise, flat, fall, delay) if is_given else None

    @property
    def duration_s(self) -> float:
        return self.rise_s + self.flat_s + self.fall_s

    def area_s(self, times_s: np.ndarray) -> np.ndarray:
        """From its start, for an amplitude of 1."""
        rising, falling = np.clip(times_s, 0, self.rise_s), np.clip(times_s - self.rise_s - self.flat_s, 0, self.fall_s)
        level = np.clip(times_s - self.rise_s, 0, self.flat_s)
        return rising**2 / (2 * self.rise_s) + level + falling - falling**2 / (2 * self.fall_s)

    def places(self, samples: int, dwell_s: float) -> np.ndarray:
        """Where the samples (samples,) of a forward line lie, if evenly spaced ones would span the same: 0, 1, ..."""
        spare_s = self.duration_s - samples * dwell_s
        if spare_s < -dwell_s:
            raise InputError(
                f"A line of {samples} samples at {dwell_s * 1e6:g} µs outlasts the header's readout gradient of "
                f"{self.duration_s * 1e6:g} µs. Set dwell_us.",
                setting="dwell_us",
            )
        start_s = self.delay_s if 0 < self.delay_s <= spare_s else spare_s / 2  # some sequences report no delay
        first, last = self.area_s(np.array([start_s, start_s + samples * dwell_s]))
        return samples * (self.area_s(start_s + (np.arange(samples) + 0.5) * dwell_s) - first) / (last - first) - 0.5


def lacks_promised_traj(encoding: Encoding, settings: Settings) -> bool:
    """For acquisitions without `traj`. The nominal trajectory does not stand in for measured terms unless asked to."""
    return "kBasisMask" in encoding.description.texts and settings.trajectory is None


def centre_of(counter: str, encoding: Encoding, acquisitions: Sequence[Acquisition]) -> int:
    """The number of the line or partition at k = 0: as it is stated, or else the strongest."""
    numbers = np.array([getattr(acquisition.head.idx, counter) for acquisition in acquisitions])
    limit = encoding.limits.get(counter)
    for stated in (limit.center if limit else 0, acquisitions[0].head.idx.user[_STATED_CENTRES[counter]]):
        if stated and numbers.min() - 1 <= stated <= numbers.max() + 1:
            return int(stated)
    peaks = [np.nan_to_num(np.linalg.norm(acquisition.data, axis=0)).max(initial=0) for acquisition in acquisitions]
    centre = int(numbers[np.argmax(peaks)])
    log.info("The header gives no centre for %s; the signal is strongest at %d, which was taken.", counter, centre)
    return centre


class NominalLines:
    """Gives the lines of one encoding a `traj` in rad/m. The first image settles the centre and the step."""

    def __init__(self, index: ImageIndex, lines: Sequence[Acquisition], settings: Settings, *, is_epi: bool) -> None:
        encoding = index.encoding
        if not (is_epi or encoding.trajectory == "cartesian") or lacks_promised_traj(encoding, settings):
            raise InputError(NO_TRAJECTORY)
        if settings.trajectory is None:
            _require_cartesian(encoding, lines)
        self._trapezoid = Trapezoid.of(encoding) if is_epi else None
        self._counters = (LINE, PARTITION) if index.is_volume else (LINE,)
        self._centres = [centre_of(counter, encoding, lines) for counter in self._counters]
        self._steps = 2 * np.pi / np.array(fov_m(encoding.encoded, settings))[::-1]
        oversampling = _hidden_oversampling(encoding, lines[0], is_epi, settings)
        self._steps[0] /= oversampling
        self._forward: dict[tuple[int, int, float], np.ndarray] = {}
        self.words = f"the counters, with k = 0 at line {', partition '.join(map(str, self._centres))}"
        self.words += f", and the {CONVENTIONAL_EPI} gradient" * bool(self._trapezoid)
        self.words += f"; the readout spans {2e3 * np.pi / self._steps[0]:.4g} mm" * (oversampling != 1)

    def added(self, readout: Readout) -> Readout:
        return replace(readout, pieces=[self.piece(piece) for piece in readout.pieces])

    def piece(self, piece: Piece) -> Piece:
        line = piece.acquisition
        traj = np.empty((line.head.number_of_samples, 1 + len(self._counters)), np.float32)
        traj[:, 0] = self._read_k(line, piece.dwell_s)
        for axis, (counter, centre) in enumerate(zip(self._counters, self._centres, strict=True), start=1):
            traj[:, axis] = (getattr(line.head.idx, counter) - centre) * self._steps[axis]
        steady = _steady(traj[:, 0]) - traj[:, 0] if self._trapezoid else None
        return replace(piece, acquisition=replace(line, traj=traj), ramp_k=steady)

    def _read_k(self, line: Acquisition, dwell_s: float) -> np.ndarray:
        samples, centre = line.head.number_of_samples, _centre_sample(line)
        key = (samples, centre, dwell_s)
        if key not in self._forward:
            places = self._trapezoid.places(samples, dwell_s) if self._trapezoid else np.arange(samples)
            self._forward[key] = (places - centre) * self._steps[0]
        # Flipped, a reversed line has its centre at `samples − centre`.
        return -self._forward[key] - self._steps[0] if line.has(Flag.REVERSE) else self._forward[key]


def _steady(k: np.ndarray) -> np.ndarray:
    """The line that `k` (samples,) follows on the gradient's flat top."""
    middle = len(k) // 2
    return k[middle] + (np.arange(len(k)) - middle) * (k[middle] - k[middle - 1])


def _centre_sample(line: Acquisition) -> int:
    kept, stated = line.kept, line.head.center_sample
    return stated if kept.start < stated < kept.stop else (kept.start + kept.stop) // 2


def _hidden_oversampling(encoding: Encoding, line: Acquisition, is_epi: bool, settings: Settings) -> float:
    """The factor by which the readout's field of view is wider than `encodedSpace` says."""
    if settings.encoded_fov_mm:
        return 1.0
    encoded, recon, kept, centre = encoding.encoded, encoding.recon, line.kept, _centre_sample(line)
    samples = 2 * max(centre - kept.start, kept.stop - centre)
    if is_epi and Trapezoid.of(encoding):
        return samples / encoded.matrix[0]  # however many samples it takes, the gradient spans the matrix
    finer, finer_down = np.divide(encoded.matrix[:2], recon.matrix[:2])
    wider = encoded.fov_mm[0] / recon.fov_mm[0]
    if samples >= _DOUBLED * encoded.matrix[0]:
        factor = float(round(samples * recon.fov_mm[0] / encoded.fov_mm[0] / recon.matrix[0]))
    elif finer >= _DOUBLED * max(wider, finer_down) or (wider >= _DOUBLED and math.isclose(finer, 1)):
        factor = float(finer / wider)
    else:
        return 1.0
    if not math.isclose(factor, 1):
        log.warning(
            "Lines of %d samples do not agree with the header's encodedSpace, so they were taken to span %g mm, at "
            "the image's resolution. If they do not, set encoded_fov_mm.",
            *(samples, factor * encoded.fov_mm[0]),
        )
    return factor


def _require_cartesian(encoding: Encoding, lines: Sequence[Acquisition]) -> None:
    """The converter calls every Pulseq scan Cartesian."""
    if len({line.head.idx.kspace_encode_step_1 for line in lines}) < 2:
        raise InputError(NO_TRAJECTORY)
    if LINE in encoding.limits and declared_count(encoding, (LINE,)) == 1:
        raise InputError(f"The header's limits declare one line, so its counters say nothing of k. {NO_TRAJECTORY}")
    if len(lines) < 8 or len({line.data.shape for line in lines}) > 1:
        return
    power = np.nan_to_num([np.square(np.abs(line.data), dtype=float).sum(axis=0) for line in lines])
    along, peaks = power.mean(axis=0), np.zeros(1 + max(line.head.idx.kspace_encode_step_1 for line in lines))
    np.maximum.at(peaks, [line.head.idx.kspace_encode_step_1 for line in lines], power.max(axis=1))
    if along.max() > _PEAKED * np.median(along) and peaks.max() < _FLAT * np.median(peaks[peaks > 0]):
        raise InputError(f"Each line has the same strong echo, as radial or spiral shots do. {NO_TRAJECTORY}")
