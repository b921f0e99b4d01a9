"""Scans whose trajectory comes from their counters and their header."""

import numpy as np
import pytest

from gadgets.mrd.messages import Flag
from nfsense_core import InputError
from tests.check.mistakes import findings_of
from tests.reading.scans import (
    CELL,
    LINES,
    NO_LIMITS,
    RIGHT,
    N,
    acquisition,
    density,
    described,
    error,
    image_of,
    signal,
    stream,
    subject,
    true_maps,
)
from tests.support import changed

EXAM = subject(offset_mm=(22.0, -6.0, 0.0))
NAVIGATOR = Flag.PHASE_CORRECTION | 1 << 22


def cartesian(exam, first_sample=0, first_line=0, centre_line=N // 2, oversampling=2):
    along = (np.arange(oversampling * N) / oversampling - N // 2)[first_sample:]
    partitions = exam.grids[0].shape[0]
    lines = []
    for partition, line in np.ndindex(partitions, N - first_line):
        kz = (partition - partitions // 2) * 2 * np.pi / exam.grids[0].fov_m[0]
        k = np.column_stack([along * CELL, 0 * along + (line + first_line - N // 2) * CELL, 0 * along + kz])
        counters = {"kspace_encode_step_1": line + first_line - N // 2 + centre_line, "kspace_encode_step_2": partition}
        data = signal(exam, k, np.arange(len(along)) * 1e-5)
        lines.append(acquisition(exam, data, centre=oversampling * N // 2 - first_sample, **counters))
    return lines


def complex_error(exam, scan, **settings):
    """A centre of k-space that is off leaves the magnitude as it is."""
    image = image_of(exam, scan, output="complex", **settings)
    return np.linalg.norm(image.data[0] - density(exam)) / np.linalg.norm(density(exam))


@pytest.mark.parametrize(
    ("lines", "limit"),
    [
        ({}, (N - 1, N // 2)),
        ({"centre_line": 20}, (N + 7, 20)),
        ({}, (N - 1, 0)),
        ({"first_sample": 3}, (N - 1, N // 2)),
    ],
    ids=["plain", "offset counters", "no centre", "asymmetric echo"],
)
def test_cartesian_lines_lie_where_their_counters_say(lines, limit, caplog):
    scan = stream(EXAM, cartesian(EXAM, **lines), limits={"kspace_encoding_step_1": limit}, encoded=(2 * N, 432))
    assert complex_error(EXAM, scan) < RIGHT
    assert "encodedSpace" not in caplog.text


def test_partial_fourier_was_not_stopped_early(caplog):
    image_of(EXAM, stream(EXAM, cartesian(EXAM, first_line=4), limits=LINES, encoded=(2 * N, 432)))
    assert "stopped early" not in caplog.text


def test_a_cartesian_volume():
    exam = subject(trajectory="stack", slices=4, thickness_mm=20.0)
    scan = stream(exam, cartesian(exam, oversampling=1), limits=LINES | {"kspace_encoding_step_2": (3, 2)})
    assert complex_error(exam, scan) < RIGHT


@pytest.mark.parametrize(("oversampling", "encoded"), [(2, (N, 216)), (2, (2 * N, 216)), (1, (N, 432))])
def test_oversampling_that_the_header_misstates(oversampling, encoded, caplog):
    scan = stream(EXAM, cartesian(EXAM, oversampling=oversampling), limits=LINES, encoded=encoded)
    assert complex_error(EXAM, scan) < RIGHT
    assert f"span {216 * oversampling} mm" in caplog.text


def test_settings_replace_the_headers_sizes():
    scan = stream(EXAM, cartesian(EXAM), limits=LINES, encoded=(2 * N, 300))
    assert complex_error(EXAM, scan, encoded_fov_mm="432,216") < RIGHT
    scan = stream(EXAM, cartesian(EXAM), limits=LINES, encoded=(2 * N, 0))
    header = scan.header.replace(b">216.0<", b">0<").replace(b">216<", b">0<").replace(b">24<", b">64<")
    scan = type(scan)(header, scan.messages)
    with pytest.raises(InputError, match="Set fov_mm"):
        image_of(EXAM, scan)
    assert complex_error(EXAM, scan, fov_mm=216, matrix=N, encoded_fov_mm="432,216") < RIGHT


@pytest.mark.parametrize("limits", [NO_LIMITS, LINES])
def test_spokes_that_the_converter_calls_cartesian_ask_for_their_sequence(limits):
    along = (np.arange(2 * N) / 2 - N // 2) * CELL
    angles = np.pi * np.arange(N) / N
    spokes = [signal(EXAM, np.outer(along, [np.cos(angle), np.sin(angle)]), 0 * along) for angle in angles]
    scan = stream(
        EXAM, [acquisition(EXAM, data, kspace_encode_step_1=n) for n, data in enumerate(spokes)], limits=limits
    )
    with pytest.raises(InputError, match=r"No trajectory found.*--seq"):
        image_of(EXAM, scan)


RAMP, FLAT, DELAY, DWELL = 200e-6, 200e-6, 36e-6, 11e-6


def product_epi(delay_s=0.0, phase_rad=0.0, steady_shift=True, exam=EXAM):
    """Three navigators, then ramp-sampled lines. The gradient is integrated numerically."""
    fine = np.linspace(-2e-5, 2 * RAMP + FLAT + 2e-5, 20001)
    gradient = np.interp(fine, np.cumsum([0, RAMP, FLAT, RAMP]), [0, 1, 1, 0])
    area = np.cumsum(gradient) * (fine[1] - fine[0])
    times = DELAY + (np.arange(2 * N) + 0.5) * DWELL
    start, end = np.interp([DELAY, DELAY + 2 * N * DWELL], fine, area)
    speed = N * CELL / (end - start)
    offset_m = np.dot(exam.grids[0].centre_m, exam.grids[0].axes[2])
    lines = []
    for place in range(-3, N):
        sign, line = (-1) ** place, N // 2 if place < 0 else place
        nominal, played = (sign * speed * (np.interp(times + late, fine, area) - area[-1] / 2) for late in (0, delay_s))
        k = np.column_stack([played - CELL / 4, 0 * times + (line - N // 2) * CELL])
        data = signal(exam, k, place * (2 * RAMP + FLAT) + times)
        shifted = sign * speed * (times - times.mean()) if steady_shift else nominal
        data *= np.exp(1j * ((played - shifted) * offset_m + sign * phase_rad / 2))
        flags = Flag.REVERSE * (place % 2) | NAVIGATOR * (place < 0)
        lines.append(acquisition(exam, data, None, DWELL * 1e6, flags, kspace_encode_step_1=line, segment=place % 2))
    ramps = described(etl=128, rampUpTime=200, rampDownTime=200, flatTopTime=200, acqDelayTime=36)
    return stream(exam, lines, "cartesian", LINES, ramps, "<sequence_type>EPI</sequence_type>", (2 * N, 432))


@pytest.mark.parametrize("steady_shift", [True, False])
def test_a_ramp_sampled_epi_off_centre(steady_shift):
    assert error(EXAM, image_of(EXAM, product_epi(steady_shift=steady_shift))) < RIGHT


def test_navigators_remove_the_ghost(nfsense, tmp_path):
    scan = product_epi(delay_s=4e-6, phase_rad=0.5)
    assert error(EXAM, image_of(EXAM, scan)) < RIGHT
    assert error(EXAM, image_of(EXAM, scan, navigators=False)) > 3 * RIGHT
    out = nfsense("inspect", scan.write(tmp_path / "epi.h5")).out
    assert float(out.partition("a delay of ")[2].split()[0]) == pytest.approx(4, abs=0.3)


def test_check_names_the_whole_delay_where_the_navigators_found_a_part():
    exam = subject()
    scan, navigated = (product_epi(delay_s=delay_s, exam=exam) for delay_s in (6e-6, 3e-6))
    scan.messages[:3] = navigated.messages[:3]
    assert float(dict(findings_of(scan, true_maps(exam)).to_add)["delay_us"]) == pytest.approx(6, abs=0.3)


def test_a_delay_that_is_set_is_not_applied_twice():
    exam = subject()
    assert error(exam, image_of(exam, product_epi(delay_s=4e-6, phase_rad=0.5, exam=exam), delay_us=4)) < RIGHT


def test_navigators_without_signal_change_nothing():
    scan, noise = product_epi(), np.random.default_rng(0).normal(size=(3, 4, 4 * N)).astype(np.float32)
    scan.messages[:3] = [changed(a, data=n.view(np.complex64)) for a, n in zip(scan.messages, noise, strict=False)]
    assert np.array_equal(image_of(EXAM, scan).data, image_of(EXAM, scan, navigators=False).data)
