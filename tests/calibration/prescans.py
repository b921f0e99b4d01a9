"""Changed forms of simulated prescans, and how far their maps are from the simulator's truth."""

import functools
import re
from dataclasses import dataclass

import numpy as np

from gadgets.simulation import Stream
from tests.maps.phantoms import mismatch
from tests.support import OBLIQUE, calibrated, changed, exam_of, is_readout, settings_of, with_header, with_readouts

VOLUME = {"prescan_3d": True, "prescan_spare_slices": 6, "matrix": 24, "thickness_mm": 16.0, "coils": 4}


@functools.cache
def simulated(**protocol):
    exam = exam_of(**OBLIQUE | protocol)
    return exam, exam.prescan()


@dataclass
class Errors:
    b0_hz: float  # the mean in tissue
    sensitivity: float  # the mean sine of the angle to the true coil vector
    missed: float  # the share of the tissue outside the mask


def errors_of(calibration, exam):
    """The worst over the scan's images."""
    found = []
    for grid in exam.grids:
        maps, true = calibration.maps_on(grid, settings_of()), exam.true_maps(grid)
        tissue = exam.subject.density(grid.positions_m().reshape(-1, 3)).reshape(grid.shape) > 0.3
        errors = abs(maps.b0_hz - true.b0_hz), mismatch(maps.sensitivities, true.sensitivities), ~maps.mask
        found.append([error[tissue].mean() for error in errors])
    return Errors(*np.max(found, axis=0))


def assert_right(prescan, exam, b0_hz=1.0, sensitivity=0.015, **settings):
    """A shift by one voxel gives 4 Hz and 0.06."""
    errors = errors_of(calibrated(prescan, **settings), exam)
    assert errors.b0_hz < b0_hz
    assert errors.sensitivity < sensitivity
    assert errors.missed == 0


def assert_same(calibration, expected):
    assert len(calibration.stacks) == len(expected.stacks)
    for maps, other in zip(calibration.stacks, expected.stacks, strict=True):
        np.testing.assert_array_equal(maps.mask, other.mask)
        np.testing.assert_allclose(maps.b0_hz, other.b0_hz, atol=0.05)
        np.testing.assert_allclose(maps.sensitivities, other.sensitivities, atol=2e-3)


def with_limit(prescan, counter, minimum, maximum, centre=0):
    """With this entry in `encodingLimits`, in place of any that is there."""
    entry = f"<minimum>{minimum}</minimum><maximum>{maximum}</maximum><center>{centre}</center>"
    return with_header(without_limit(prescan, counter), "<encodingLimits>", rf"\g<0><{counter}>{entry}</{counter}>")


def without_limit(prescan, counter):
    return Stream(re.sub(f"(?s)<{counter}>.*?</{counter}>".encode(), b"", prescan.header), prescan.messages)


def with_size(prescan, space, part, axis, value):
    """`part` is matrixSize or fieldOfView_mm."""
    return with_header(prescan, f"(<{space}>.*?<{part}>.*?<{axis}>)[^<]*", rf"\g<1>{value}")


def with_echo_times(prescan, *times):
    return with_header(prescan, "<TE>.*</TE>", "".join(f"<TE>{time}</TE>" for time in times))


def keeping(prescan, wanted):
    """Only the lines whose counters are `wanted`."""
    return with_readouts(prescan, lambda line: line if wanted(line.head.idx) else None)


def renumbered(prescan, counter, number):
    return with_readouts(prescan, lambda line: changed(line, idx={counter: number(getattr(line.head.idx, counter))}))


def reordered(prescan, key):
    """By a `key` on the counters, and without last-in-slice flags."""
    lines = sorted(filter(is_readout, prescan.messages), key=lambda line: key(line.head.idx))
    noise = [message for message in prescan.messages if not is_readout(message)]
    return Stream(prescan.header, noise + [changed(line, flags=line.head.flags & ~(1 << 7)) for line in lines])
