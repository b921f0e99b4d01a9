"""The usual mistakes, planted in simulated exams."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from gadgets.calibration.external import ExternalMaps
from gadgets.mrd.header import parse_header
from gadgets.mrd.messages import Waveform
from gadgets.simulation import Stream
from gadgets.stages.model.context import Context
from gadgets.tools.check import search, take_trial_slice
from tests.support import (
    OBLIQUE,
    calibrated,
    calibration_of,
    changed,
    exam_of,
    results_of,
    settings_of,
    with_header,
    with_readouts,
)


def given_maps(exam):
    """The true maps, as `--maps` reads them."""
    maps = exam.true_maps()
    stored = maps.sensitivities if exam.protocol.sign > 0 else maps.sensitivities.conj()
    return ExternalMaps(stored, maps.b0_hz, maps.mask)


def findings_of(scan, maps, **settings):
    settings = settings_of(**settings)
    return search(take_trial_slice(parse_header(scan.header), scan.messages, settings, Context(maps=maps)), settings)


def unchanged(given):
    return given


def other_vendor(stream):
    return with_header(stream, "Siemens", "GE")


def traj(change):
    return lambda scan: with_readouts(scan, lambda readout: changed(readout, traj=change(readout.traj)))


def recordings(change):
    """`change` takes and gives (channels, samples)."""

    def one(message):
        if not isinstance(message, Waveform):
            return message
        return changed(message, data=np.array(change(message.data.view(np.float32)), np.float32).view(np.uint32))

    return lambda scan: Stream(scan.header, [one(message) for message in scan.messages])


def header(pattern, replacement):
    return lambda scan: with_header(scan, pattern, replacement)


def b0(change):
    return lambda maps: replace(maps, b0_hz=change(maps.b0_hz))


def compensated(scan):
    """The scanner has taken k0, the first column of traj, out of the data."""
    return with_readouts(scan, lambda r: changed(r, data=(r.data * np.exp(-1j * r.traj[:, 0])).astype(np.complex64)))


def oversampled(scan):
    """The encoded field of view is so near 1 m that cycles/fov and 1/m both fit the matrix."""

    def widened(space):
        return re.sub(r"(?<=<[xy]>)[\d.]+", lambda number: f"{4 * float(number[0]):g}", space[0])

    return with_header(scan, "<encodedSpace>.*</encodedSpace>", widened)


def drifted(scan):
    """The resonance has risen by 40 Hz since the prescan."""

    def one(readout):
        times = np.arange(readout.data.shape[1]) * readout.head.sample_time_us * 1e-6
        return changed(readout, data=(readout.data * np.exp(2j * np.pi * 40 * times)).astype(np.complex64))

    return with_readouts(scan, one)


def only_noise(readout):
    parts = np.random.default_rng(0).standard_normal((2, *readout.data.shape))
    return changed(readout, data=(1e-3 * abs(readout.data).mean() * (parts[0] + 1j * parts[1])).astype(np.complex64))


@dataclass(frozen=True)
class Mistake:
    mend: dict  # the settings that mend it; a number stands for one that comes close
    protocol: dict = field(default_factory=dict)
    scan: Callable = unchanged
    prescan: Callable = unchanged
    maps: Callable | None = None  # changes the true maps, which are then given in place of the prescan
    settings: dict = field(default_factory=dict)
    is_refused: bool = False

    def exam(self, **protocol):
        return exam_of(**OBLIQUE | self.protocol | protocol)

    def planted(self, exam):
        """The scan and its maps."""
        if self.maps:
            return self.scan(exam.scan()), self.maps(given_maps(exam))
        is_clean = self.prescan is unchanged
        return self.scan(exam.scan()), calibration_of(exam) if is_clean else calibrated(self.prescan(exam.prescan()))

    def is_named_by(self, words):
        return set(words) == set(self.mend) and all(
            words[name] == value if isinstance(value, str) else abs(float(words[name]) / value - 1) < 0.2
            for name, value in self.mend.items()
        )

    def error(self, exam, added):
        (image,) = results_of(*self.planted(exam), **self.settings | added)
        return exam.nrmse(image)

    def error_without(self, **protocol):
        """Of the same exam with no mistake."""
        exam = (
            self.exam(**protocol, camera_delay_us=0.0) if "camera_delay_us" in self.protocol else self.exam(**protocol)
        )
        (image,) = results_of(exam.scan(), given_maps(exam) if self.maps else calibration_of(exam))
        return exam.nrmse(image)


PLAIN, DESCRIBED, EPI = {"fields": "plain"}, {"fields": "described"}, {"trajectory": "epi"}
MISTAKES = {
    "phase sign": Mistake({"phase_sign": "+1"}, scan=other_vendor, prescan=other_vendor),
    "phase sign, given maps": Mistake({"phase_sign": "+1"}, PLAIN, other_vendor, maps=unchanged),
    "headers that disagree on the sign": Mistake({"phase_sign": "+1"}, scan=other_vendor, is_refused=True),
    "B0 sign": Mistake({"b0_sign": "-1"}, PLAIN, maps=b0(np.negative)),
    "B0 offset": Mistake({"b0_offset_hz": 40.0}, PLAIN, drifted),
    "swapped axes": Mistake({"axis_map": "+y,+x,+z"}, PLAIN, traj(lambda k: k[:, ::-1])),
    "mirrored axis": Mistake({"axis_map": "+x,-y,+z"}, PLAIN | EPI, traj(lambda k: k * [1, -1])),
    "patient position": Mistake({"axis_map": "-x,+y,-z"}, scan=header("HFS", "FFS")),
    "terms in cycles": Mistake({"term_unit": "cycles"}, scan=recordings(lambda terms: terms / (2 * np.pi))),
    "ambiguous unit": Mistake(
        {"traj_unit": "1/m"},
        PLAIN | {"traj_unit": "1/m"},
        oversampled,
        is_refused=True,
    ),
    "undeclared shift": Mistake({"fov_shift": "all"}, {"fov_shift_in_data": True}, header("fovShiftInData", "other")),
    "k0 counted twice": Mistake({"k0": "off"}, DESCRIBED, compensated),
    "delay": Mistake({"delay_us": -12.0}, PLAIN | EPI | {"camera_delay_us": -12.0}),
    "delay beyond auto": Mistake({"delay_us": 60.0}, PLAIN | {"camera_delay_us": 60.0}),
    "wrong unit and shift in --set": Mistake(
        {"traj_unit": "normalized", "fov_shift": "all"}, PLAIN, settings={"traj_unit": "1/m", "fov_shift": "off"}
    ),
    "wrong delay and B0 sign in --set": Mistake(
        {"delay_us": "0", "b0_sign": "+1"}, settings={"delay_us": -150, "b0_sign": -1}
    ),
    "B0 sign and offset": Mistake({"b0_sign": "-1", "b0_offset_hz": 50.0}, maps=b0(lambda hz: 50 - hz)),
    "phase sign and delay": Mistake(
        {"phase_sign": "+1", "delay_us": 15.0}, EPI | {"camera_delay_us": 15.0}, other_vendor, other_vendor
    ),
    "axes and unit": Mistake(
        {"axis_map": "+y,+x,+z", "traj_unit": "normalized"},
        PLAIN,
        traj(lambda k: k[:, ::-1]),
        settings={"traj_unit": "rad/m"},
    ),
}
