"""Prescans whose headers misstate the readout's direction, its oversampling, or the centre of k-space."""

import numpy as np
import pytest

from gadgets.mrd.messages import Flag
from gadgets.simulation import Exam, Head, Protocol
from nfsense_core import InputError
from tests.calibration.prescans import (
    VOLUME,
    assert_right,
    assert_same,
    errors_of,
    keeping,
    renumbered,
    simulated,
    with_limit,
    with_size,
)
from tests.support import calibrated, changed, with_readouts

TIMES_MS = (2.5, 4.0, 5.5, 7.0, 8.5, 10.0)
LINES = "kspace_encoding_step_1"


def flagged(prescan, *contrasts):
    """With the reverse flag on these echoes and no others."""

    def change(line):
        flags = line.head.flags & ~int(Flag.REVERSE)
        return changed(line, flags=flags | int(Flag.REVERSE) * (line.head.idx.contrast in contrasts))

    return with_readouts(prescan, change)


class Block(Head):
    """A uniform cylinder or bar about the isocentre, in the head's coils and field."""

    def __init__(self, half_width_mm, half_height_mm):
        super().__init__()
        object.__setattr__(self, "half_axes_m", np.array([half_width_mm, half_height_mm]) * 1e-3)

    def density(self, positions):
        return 1.0 * (np.linalg.norm(positions[:, :2] / self.half_axes_m, axis=1) < 1)


@pytest.mark.parametrize(
    "protocol",
    [
        *({"echo_times_ms": TIMES_MS[:count]} for count in (2, 3, 6)),
        {"vendor": "GE", "matrix": (33, 29), "readout_oversampling": 1},
        {"coils": 1},
        VOLUME,
    ],
)
def test_bipolar_echoes_need_no_flags_and_false_flags_do_no_harm(protocol, caplog):
    _, bipolar = simulated(**protocol, bipolar=True)
    _, monopolar = simulated(**protocol)
    expected = calibrated(bipolar), calibrated(monopolar)
    assert "reverse flags" not in caplog.text
    assert_same(calibrated(flagged(bipolar)), expected[0])
    assert_same(calibrated(flagged(monopolar, 1, 3, 5)), expected[1])
    assert "were read backwards" in caplog.text
    assert "were read forwards" in caplog.text


def test_any_echo_may_be_the_reversed_one():
    exam, prescan = simulated()
    assert_right(
        with_readouts(prescan, lambda a: changed(a, data=a.data[:, ::-1]) if a.head.idx.contrast > 1 else a), exam
    )


@pytest.mark.parametrize("bipolar", [False, True])
@pytest.mark.parametrize("coils", [1, 6])
def test_a_symmetric_phantom_is_never_flipped_wrongly_and_tells_by_its_coils(coils, bipolar, caplog):
    exam = Exam(Protocol(coils=coils, bipolar=bipolar), Block(70, 70))
    assert errors_of(calibrated(exam.prescan()), exam).b0_hz < 1
    assert not caplog.text
    assert errors_of(calibrated(flagged(exam.prescan())), exam).b0_hz < 1


def test_a_setting_overrides_flags_and_data():
    exam, prescan = simulated(bipolar=True)
    assert_right(flagged(prescan, 0, 2), exam, prescan_readout="bipolar")
    assert_right(flagged(simulated()[1], 0, 1, 2, 3), exam, prescan_readout="monopolar")
    assert errors_of(calibrated(flagged(prescan), prescan_readout="flags"), exam).sensitivity > 0.05


def encoded(prescan, samples, fov_mm):
    return with_size(
        with_size(prescan, "encodedSpace", "matrixSize", "x", samples), "encodedSpace", "fieldOfView_mm", "x", fov_mm
    )


def oversampled(factor, protocol=None):
    """Lines of `factor` times the 32 samples, over as many times the field of view."""
    exam, prescan = simulated(**protocol or {})
    size = prescan.messages[-1].data.shape[1]
    kept = round(size / 2 * factor)

    def cropped(line):
        profile = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(line.data, 1)), 1)[:, (size - kept) // 2 :][:, :kept]
        return changed(
            line, data=np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(profile, 1)), 1), center_sample=kept // 2
        )

    return exam, with_readouts(prescan, cropped)


@pytest.mark.parametrize(
    ("factor", "samples", "fov_mm"),
    [(2, 64, 216), (2, 32, 216), (1.5, 48, 216), (1.5, 32, 216), (1.25, 32, 216), (1, 32, 432), (1, 64, 432)],
)
def test_the_data_show_the_oversampling(factor, samples, fov_mm, caplog):
    exam, prescan = oversampled(factor)
    assert_right(encoded(prescan, samples, fov_mm), exam)
    assert f"taken to span {216 * factor:g} mm" in caplog.text


@pytest.mark.parametrize(("factor", "samples", "fov_mm"), [(2, 48, 216), (2, 24, 216), (1, 24, 432)])
def test_the_data_show_the_oversampling_of_a_volume(factor, samples, fov_mm):
    exam, prescan = oversampled(factor, VOLUME)
    assert_right(encoded(prescan, samples, fov_mm), exam, 2, 0.03)


def test_oversampling_that_only_the_matrix_or_only_both_fields_of_view_leave_out():
    exam, prescan = simulated()
    assert_right(encoded(prescan, 32, 432), exam)
    assert_right(with_size(encoded(prescan, 64, 216), "reconSpace", "matrixSize", "x", 64), exam)


@pytest.mark.parametrize(
    ("protocol", "recon_samples"),
    [
        ({}, 64),
        ({"prescan_matrix": (32, 16)}, 64),
        ({"prescan_matrix": (64, 32), "readout_oversampling": 1}, 64),
        ({"prescan_matrix": (64, 32), "readout_oversampling": 1}, 32),
        ({"prescan_matrix": (16, 32), "readout_oversampling": 1}, 32),
    ],
)
def test_oblong_or_interpolated_voxels_are_not_taken_for_oversampling(protocol, recon_samples, caplog):
    _, prescan = simulated(**protocol)
    assert_same(calibrated(with_size(prescan, "reconSpace", "matrixSize", "x", recon_samples)), calibrated(prescan))
    assert not caplog.text


@pytest.mark.parametrize("samples", [32, 64])
@pytest.mark.parametrize("half_axes_mm", [(200, 200), (100, 70), (30, 30)])
def test_an_object_of_any_size_shows_the_oversampling(half_axes_mm, samples):
    prescan = Exam(Protocol(), Block(*half_axes_mm)).prescan()
    assert_same(calibrated(encoded(prescan, samples, 216)), calibrated(prescan))


def test_oversampling_that_the_data_leave_open_needs_the_setting():
    prescan = Exam(Protocol(), Block(100, 40)).prescan()
    with pytest.raises(InputError, match="prescan_oversampling=2 or 1"):
        calibrated(encoded(prescan, 64, 216))
    assert_same(calibrated(encoded(prescan, 64, 216), prescan_oversampling=2), calibrated(prescan))


@pytest.mark.parametrize("stated", [24, 0, 500])
@pytest.mark.parametrize("bipolar", [False, True])
def test_the_data_show_the_centre_of_an_asymmetric_echo(bipolar, stated):
    def asymmetric(line):
        data = line.data[:, :-16] if line.has(Flag.REVERSE) else line.data[:, 16:]
        return changed(line, data=data, center_sample=stated)

    exam, prescan = simulated(bipolar=bipolar)
    assert_right(flagged(with_readouts(prescan, asymmetric)), exam, 1.5)


def test_only_the_first_echo_is_asymmetric_and_the_others_lie_a_little_off():
    def misstated(line):
        if line.head.idx.contrast:
            return changed(line, center_sample=34)
        return changed(line, data=line.data[:, 16:], center_sample=24)

    exam, prescan = simulated()
    assert_right(with_readouts(prescan, misstated), exam, 1.5)


@pytest.mark.parametrize("stated", [0, 18, 24, 40])
def test_the_data_show_the_centre_line(stated):
    _, prescan = simulated(prescan_matrix=48)
    prescan = renumbered(
        keeping(prescan, lambda idx: idx.kspace_encode_step_1 >= 12), "kspace_encode_step_1", lambda n: n - 12
    )
    assert_same(
        calibrated(with_limit(prescan, LINES, 0, 35, stated)), calibrated(with_limit(prescan, LINES, 0, 35, 12))
    )


def test_a_centre_that_only_idx_user_has():
    _, prescan = simulated(**VOLUME)
    prescan = renumbered(
        keeping(prescan, lambda idx: idx.kspace_encode_step_2 >= 3), "kspace_encode_step_2", lambda n: n - 3
    )
    noted = with_readouts(prescan, lambda line: changed(line, idx={"user": (0, 0, 0, 0, 0, 12, 3, 0)}))
    found, expected = (
        with_limit(one, "kspace_encoding_step_2", 0, 9, centre) for one, centre in ((noted, 0), (prescan, 3))
    )
    assert_same(calibrated(found), calibrated(expected))
