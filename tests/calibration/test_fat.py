"""Fat in the prescan: the B0 map is water's."""

import functools

import numpy as np
import pytest

from gadgets.simulation import Exam, Head, Protocol, Stream
from nfsense_core import Grid
from nfsense_core.maps.echoes import fit_field
from nfsense_core.maps.fat import remove_fat
from tests.support import calibrated, changed, is_readout

FOUR = (2.5, 4.0, 5.5, 7.0)
ONE_PEAK = ((-3.4, 1.0),)
PEAKS = ((-3.8, 0.09), (-3.4, 0.7), (-2.6, 0.13), (-0.4, 0.04), (0.6, 0.04))


def in_scalp(positions):
    return Head().density(positions * 1.13) == 0


class Species:
    """One frequency's part of a head."""

    sensitivities = Head().sensitivities

    def __init__(self, shift_hz, brain, scalp):
        self._shift_hz, self._brain, self._scalp = shift_hz, brain, scalp

    def density(self, positions):
        return Head().density(positions) * np.where(in_scalp(positions), self._scalp, self._brain)

    def b0_hz(self, positions):
        return Head().b0_hz(positions) + self._shift_hz


@functools.cache
def fatty(fraction, peaks=ONE_PEAK, **protocol):
    protocol = {"matrix": 64, "coils": 4} | protocol
    prescan = Exam(Protocol(**protocol), Species(0, 1, 1 - fraction)).prescan()
    noise, lines = ([m for m in prescan.messages if is_readout(m) == wanted] for wanted in (False, True))
    for ppm, size in peaks if fraction else ():
        shift_hz = ppm * 42.577 * protocol.get("field_strength_t", 3.0)
        fat = Exam(Protocol(**protocol, snr=None), Species(shift_hz, 0, fraction * size)).prescan().messages
        lines = [changed(line, data=line.data + more.data) for line, more in zip(lines, fat, strict=True)]
    return Stream(prescan.header, noise + lines)


def scalp_error_hz(prescan, **settings):
    (maps,) = calibrated(prescan, **settings).stacks
    positions = maps.grid.positions_m().reshape(-1, 3)
    scalp = in_scalp(positions) & (Head().density(positions) > 0.5)
    return abs(maps.b0_hz.ravel() - Head().b0_hz(positions))[scalp].mean()


@pytest.mark.parametrize(
    ("fraction", "peaks", "protocol"),
    [
        (0.85, ONE_PEAK, {}),
        (0.5, ONE_PEAK, {"echo_times_ms": (2.3, 3.45, 4.6)}),
        (1.0, PEAKS, {"vendor": "GE"}),
        (0.85, ONE_PEAK, {"field_strength_t": 1.5, "bipolar": True}),
        (0.85, PEAKS, {"field_strength_t": 7.0, "slices": 2, "matrix": 48}),
        (0.7, ONE_PEAK, {"field_strength_t": 0.55, "echo_times_ms": (3.0, 6.0, 9.0), "coils": 1}),
    ],
)
def test_three_or_more_echoes_tell_water_from_fat(fraction, peaks, protocol, caplog):
    prescan = fatty(fraction, peaks, **protocol)
    assert scalp_error_hz(prescan) < 4.5 + 0.6 * protocol.get("field_strength_t", 3)  # the shift's uncertainty
    assert not caplog.text
    assert scalp_error_hz(prescan, prescan_fat=False) > 40


@pytest.mark.parametrize(("fraction", "echoes"), [(1.0, 4), (1.0, 2), (0.6, 2)])
def test_fat_that_only_a_jump_shows_is_bridged_with_a_warning(fraction, echoes, caplog):
    assert scalp_error_hz(fatty(fraction, echo_times_ms=FOUR[:echoes])) < 12
    assert "prescan_fat=false" in caplog.text


@pytest.mark.parametrize("tesla", [0.55, 1.5, 3.0, 7.0])
@pytest.mark.parametrize("times_ms", [FOUR[:2], FOUR, (4.0, 6.0, 15.0)])
def test_a_head_without_fat_is_left_alone(times_ms, tesla, caplog):
    prescan = fatty(0, echo_times_ms=times_ms)
    found, expected = (calibrated(prescan, field_strength_t=tesla, prescan_fat=fat) for fat in (True, False))
    np.testing.assert_array_equal(found.stacks[0].b0_hz, expected.stacks[0].b0_hz)
    assert not caplog.text


@pytest.mark.parametrize("tesla", [1.5, 3, 7])
@pytest.mark.parametrize("echoes", [2, 3])
def test_a_measured_brain_with_veins_shows_no_fat(shared, echoes, tesla):
    measured = np.load(shared / "data/brain-3echo-crop/data.npz")
    images, times_s = measured["images"].transpose(0, 3, 2, 1)[:echoes].copy(), measured["te_s"][:echoes]
    tissue, grid = np.ones(images.shape[1:], bool), Grid(images.shape[1:], measured["voxel_m"][::-1])
    b0_hz = fit_field(images, times_s, tissue).b0_hz
    assert remove_fat(images, times_s, b0_hz, tissue, tissue, grid, 42.577e6 * tesla) is None
