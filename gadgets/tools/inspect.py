"""What a file holds, how the chain would read it, and what is missing. Nothing is solved."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from gadgets.calibration import Calibration
from gadgets.camera.files import is_camera_path
from gadgets.camera.skope import open_camera
from gadgets.camera.summary import camera_facts
from gadgets.hosts.replay import calibrate_file, is_maps_file, open_scan, read_maps, with_late_readouts
from gadgets.mrd.files import RawFile
from gadgets.mrd.header import Encoding, Header
from gadgets.mrd.messages import Acquisition, Flag, Message
from gadgets.settings import Settings
from gadgets.stages.gather import Gathered, gather
from gadgets.stages.gather.recordings import field_entry
from gadgets.stages.model import Encoded, Failure, Observer
from gadgets.stages.model.phase_sign import is_guessed, phase_sign
from gadgets.stages.noise import NoiseScans, take_noise
from gadgets.stages.positions import in_patient_frame, is_camera_export, is_sync_shot
from gadgets.stages.reading.nominal import NO_TRAJECTORY, lacks_promised_traj
from gadgets.stages.route import NO_DATA, imaging_data, is_calibration_line, is_imaging
from gadgets.stages.terms import term_source
from gadgets.stages.terms.encoded import attach_terms
from nfsense_core import InputError
from nfsense_core.grid import Bands, Grid

Facts = list[tuple[str, str]]


@dataclass
class Inspection:
    holds: Facts = field(default_factory=list)
    read_as: Facts = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)
    verdict: str = ""

    def attempt(self, step: Callable[[], None]) -> None:
        try:
            step()
        except InputError as error:
            self.obstacles.append(str(error))


def inspect_file(
    path: Path, settings: Settings, observer: Observer, camera: Path | None = None, seq: Path | None = None
) -> Inspection:
    found = Inspection()
    if is_camera_path(path):
        found.holds = camera_facts(open_camera(path))
        found.verdict = "A camera's recording: give it to `nfsense recon` with --camera."
        return found
    if is_maps_file(path):
        maps = read_maps(path, settings)
        if isinstance(maps, Calibration):
            found.holds = [("Format", "nfsense calibration"), *_calibration_facts(maps)]
        else:
            found.holds = [("Format", "maps made elsewhere"), ("Coils", str(maps.coils))]
            found.holds.append(("Slice, phase, read", " x ".join(map(str, maps.mask.shape))))
        found.verdict = "Give it to `nfsense recon` with --maps."
        return found
    with open_scan(path, None, settings, seq) as file:
        census = _Census(file.header, settings, file.messages)
        found.holds = [("Format", file.format), *_header_facts(file.header), *census.facts()]
        found.holds += [(name, f"{count} image(s)") for name, count in file.image_counts.items()]
    if census.calibration_lines:
        found.attempt(lambda: found.read_as.extend(_calibration_facts(calibrate_file(path, settings, observer, seq))))
    if census.imaging:
        found.obstacles += [NO_TRAJECTORY] * (census.lacks_traj and not camera and not field_entry(file.header))
        read = partial(
            _read_scan,
            partial(open_scan, path, camera, seq=seq),
            census.imaging.most_common(1)[0][0],
            found,
            len(found.read_as),
        )
        found.attempt(lambda: with_late_readouts(read, settings, path))
    elif not census.calibration_lines:
        found.obstacles.append(NO_DATA)
    found.obstacles = list(dict.fromkeys(found.obstacles))
    found.verdict = found.verdict or _verdict(census, found)
    return found


class _Census:
    def __init__(self, header: Header, settings: Settings, messages: Iterable[Message]) -> None:
        self._header, self._settings = header, settings
        self.calibration_lines = 0
        self.lacks_traj = False  # the chain stops at the first obstacle it meets, so the plainest is looked for apart
        self.imaging: Counter[int] = Counter()  # by channel count
        self._kinds: dict[str, Counter[str]] = {}
        for message in messages:
            kind, shape = self._classify(message)
            self._kinds.setdefault(kind, Counter())[shape] += 1

    def facts(self) -> Facts:
        return [
            (kind, "; ".join(f"{count} of {shape}" for shape, count in shapes.most_common(3)))
            for kind, shapes in self._kinds.items()
        ]

    def _classify(self, message: Message) -> tuple[str, str]:
        head = message.head
        shape = f"{len(message.data)} channels x {head.number_of_samples} samples at {head.sample_time_us:g} µs"
        if not isinstance(message, Acquisition):
            return f"Waveform {head.waveform_id}", shape
        if message.has(Flag.NOISE):
            return "Noise scans", shape
        if message.has(Flag.PHASE_CORRECTION):
            return "Navigators", shape
        if is_sync_shot(message) and is_camera_export(self._header):
            return "Synchronisation shots", shape
        if not message.has(Flag.NOT_IMAGING):
            if is_calibration_line(self._header, message, self._settings):
                self.calibration_lines += 1
                return "Calibration lines", shape
            if is_imaging(self._header, message, self._settings):
                self.imaging[head.active_channels] += 1
                encoding = self._header.encoding(head.encoding_space_ref)
                self.lacks_traj |= not head.trajectory_dimensions and lacks_promised_traj(encoding, self._settings)
                return "Imaging data", f"{shape}, {head.trajectory_dimensions} traj columns"
        return "Other acquisitions", shape


def _read_scan(
    opened: Callable[[Settings], AbstractContextManager[RawFile]],
    coils: int,
    found: Inspection,
    known: int,
    settings: Settings,
) -> None:
    del found.read_as[known:]  # what an earlier start has added
    with opened(settings) as file:
        header, source = file.header, term_source(file.header, settings)
        sign = phase_sign(header, settings)
        is_guess = is_guessed(header, settings)
        found.read_as.append(("Phase sign", f"{sign:+}" + ", a guess, since the header names no vendor" * is_guess))
        messages = in_patient_frame(take_noise(file.messages, NoiseScans()), header, settings, has_own_maps=True)
        gathered = gather(imaging_data(messages, header, settings, coils), header, settings, source.camera)
        good, failures = 0, Counter[str]()
        for image in attach_terms(_noting_reading(gathered, found), source, sign, settings):
            if isinstance(image, Failure):
                failures[image.reason] += image.index.factor
            else:
                found.read_as += [] if good else [("Field terms", source.describe()), *_image_facts(image)]
                good += image.index.factor
    found.obstacles += [reason for reason, _ in failures.most_common(5)]
    if good and failures:
        found.verdict = f"{good} image(s) can be made, and {failures.total()} cannot."
    found.read_as.append(("Images", str(good)))


def _noting_reading(images: Iterable[Gathered | Failure], found: Inspection) -> Iterator[Gathered | Failure]:
    facts = None
    for image in images:
        if facts is None and isinstance(image, Gathered):
            facts = image.reading.facts
            found.read_as += facts.items()
        yield image


def _verdict(census: _Census, found: Inspection) -> str:
    if found.obstacles:
        return "No maps can be made." if census.calibration_lines and not census.imaging else "No image can be made."
    if not census.imaging:
        return "A prescan: give it to `nfsense recon` with --prescan, or to `nfsense calibrate`."
    return (
        "A scan with its own calibration."
        if census.calibration_lines
        else "A scan: it needs --prescan, --maps or self_calibrate=true."
    )


def _header_facts(header: Header) -> Facts:
    system = [header.vendor[:60] or "vendor unknown", f"{header.field_strength_t or float('nan'):g} T"]
    return [
        ("System", ", ".join(system if header.field_strength_t else system[:1])),
        ("Patient position", (header.patient_position or "not given")[:20]),
        ("Echo times", ", ".join(f"{te:g}" for te in header.echo_times_ms) + " ms" if header.echo_times_ms else "none"),
        *((f"Encoding {index}", _encoding_words(encoding)) for index, encoding in enumerate(header.encodings)),
    ]


def _encoding_words(encoding: Encoding) -> str:
    matrix, fov = (" x ".join(f"{size:g}" for size in part) for part in (encoding.recon.matrix, encoding.recon.fov_mm))
    counts = [f"{name} {limit.count}" for name, limit in encoding.limits.items() if limit.count > 1]
    return ", ".join([encoding.trajectory[:20], f"{matrix} voxels over {fov} mm", *counts])


def _image_facts(image: Encoded) -> Facts:
    times = image.shots[0].times_s
    return [
        ("Readouts", f"{len(image.shots)} an image, of {len(times)} samples over {np.ptp(times) * 1e3:.4g} ms"),
        ("First image", _grid_words(image.grid.slices[0] if isinstance(image.grid, Bands) else image.grid)),
    ]


def _calibration_facts(calibration: Calibration) -> Facts:
    facts = [
        ("Coils", f"{calibration.coils}, of which {np.count_nonzero(~calibration.active)} dead"),
        ("Noise covariance", "none" if calibration.noise_covariance is None else "from the prescan's noise scans"),
        ("Prescan's phase sign", f"{calibration.phase_sign:+}"),
    ]
    for stack in calibration.stacks:
        facts.append(("Maps", f"{_grid_words(stack.grid)}; the mask covers {stack.mask.mean():.0%}"))
        if stack.mask.any():
            low, middle, high = np.percentile(stack.b0_hz[stack.mask], [1, 50, 99])
            facts.append(("B0", f"median {middle:.1f} Hz, 98 % within {low:.0f} to {high:.0f} Hz"))
            if stack.r2star is not None:
                low, middle, high = np.percentile(stack.r2star[stack.mask], [1, 50, 99])
                facts.append(("R2*", f"median {middle:.1f}/s, 98 % within {low:.0f} to {high:.0f}/s"))
    return facts


def _grid_words(grid: Grid) -> str:
    sizes = " x ".join(str(size) for size in reversed(grid.shape))
    voxel = " x ".join(f"{length * 1e3:.3g}" for length in reversed(grid.spacing_m))
    return f"{sizes} voxels of {voxel} mm, centred at LPS {np.round(np.multiply(grid.centre_m, 1e3), 1).tolist()} mm"
