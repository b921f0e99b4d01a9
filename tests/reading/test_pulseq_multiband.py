"""Multiband Pulseq scans: blipped EPI, whose data the scanner demodulates to the centre of the field of view."""

import numpy as np
import pypulseq as pp
import pytest

from gadgets.hosts.replay import open_scan
from gadgets.sequence.bands import band_frequencies_hz
from gadgets.stages.chain import open_stream
from gadgets.stages.model.context import Context
from nfsense_core.errors import InputError
from tests.reading.scans import NO_LIMITS, RIGHT, N, acquisition, error, signal, stream, subject, true_maps
from tests.reading.test_pulseq import SYSTEM, Builder
from tests.support import changed, read_images, settings_of

EXAM = subject(slices=4, slice_step_mm=20.0, thickness_mm=4.0, coils=8)
HEIGHTS_M = np.array([-0.04, -0.02, 0.0, 0.02])
DISTANCE_M = 0.04


def played(folder, offsets_m=((-0.02, 0.02),) * 2, **definitions):
    """Two excitations of two bands, whose pulses have bands at `offsets_m` from their own frequencies."""
    builder = Builder(depth=0.08)
    for name, value in (definitions | {"SliceThickness": 0.004}).items():
        builder.sequence.set_definition(name, value)
    for group, own_m in enumerate(offsets_m):
        shape = {"duration": 2e-3, "slice_thickness": 0.004, "apodization": 0.5, "use": "excitation"}
        rf, select, rephase = pp.make_sinc_pulse(0.3, return_gz=True, system=SYSTEM, **shape)
        rf.signal = rf.signal * np.exp(2j * np.pi * select.amplitude * np.outer(own_m, rf.t - rf.center)).sum(axis=0)
        rf.freq_offset = select.amplitude * HEIGHTS_M[group::2].mean()
        builder.sequence.add_block(rf, select)
        builder.sequence.add_block(rephase)
        builder.move(x=-N / 2 - 1, y=-N // 2)
        for line in range(N):
            builder.line((-1) ** line)
            builder.move(y=1, z=(-1) ** line * 0.08 / DISTANCE_M / 2)
    builder.sequence.write(str(folder / "scan.seq"))
    k, _, excited, _, times = builder.sequence.calculate_kspace()
    lines = []
    for number, rows in enumerate(np.split(np.arange(len(times)), 2 * N)):
        group, here = number // N, 2 * np.pi * k.T[rows]
        data = sum(
            signal(EXAM, here, times[rows] - excited[group], band) * np.exp(1j * here[:, 2] * HEIGHTS_M[band])
            for band in (group, group + 2)
        )
        lines.append(changed(acquisition(EXAM, data, kspace_encode_step_1=number), position=(0.0, 0.0, 0.0)))
    return stream(EXAM, lines, limits=NO_LIMITS).write(folder / "scan.h5"), folder / "scan.seq"


def assert_separated(nfsense, folder, scan, seq, *words):
    maps = EXAM.write_maps(folder / "maps.npz")
    exact = ("--set", "iterations=80", "--set", "kspace_filter=false")
    done = nfsense("recon", scan, "--seq", seq, "--maps", maps, "-o", folder / "out.h5", *exact, *words)
    assert done.status == 0, done.err
    images = sorted(read_images(folder / "out.h5"), key=lambda image: image.slice)
    assert [image.position[2] for image in images] == pytest.approx(1e3 * HEIGHTS_M, abs=1e-3)
    assert max(error(EXAM, image, number) for number, image in enumerate(images)) < RIGHT


def test_the_pulses_give_the_bands_and_the_blips_are_no_partitions(nfsense, tmp_path):
    assert_separated(nfsense, tmp_path, *played(tmp_path))


def test_maps_are_taken_where_the_bands_lie_and_not_where_the_data_are_demodulated_to(tmp_path):
    scan, seq = played(tmp_path)
    with open_scan(scan, None, settings_of(), seq) as raw:
        tasks = list(open_stream(raw.header, raw.messages, settings_of(), Context(maps=true_maps(EXAM))).tasks)
    heights_m = [[band.centre_m[2] for band in task.encoded.grid.slices] for task in tasks]
    np.testing.assert_allclose(heights_m, HEIGHTS_M.reshape(2, 2).T, atol=1e-6)


def test_where_the_pulses_show_no_bands_settings_give_them(nfsense, tmp_path):
    files = played(tmp_path, [[0.0]] * 2, MultiBandFactor=2)
    assert "Set multiband_spacing_mm" in nfsense("inspect", files[0], "--seq", files[1]).out
    assert_separated(nfsense, tmp_path, *files, "--set", "multiband_spacing_mm=-20,20")


def test_single_band_shots_among_the_others_are_refused(tmp_path):
    scan, seq = played(tmp_path, [[0.0], [-0.02, 0.02]])
    with pytest.raises(InputError, match="Label its single-band shots REF"), open_scan(scan, None, settings_of(), seq):
        pass


@pytest.mark.parametrize("bands_hz", [(0,), (-9e3, 9e3), (-12e3, 0, 30e3), tuple(np.arange(8) * 7e3 - 2e4)])
@pytest.mark.parametrize("lobes", [2, 4, 12])
def test_a_pulses_bands_are_found(bands_hz, lobes):
    times = (np.arange(2000) - 999.5) * 2e-6
    pulse = np.sinc(lobes * times / 4e-3) * np.exp(2j * np.pi * np.outer(bands_hz, times)).sum(axis=0)
    assert band_frequencies_hz(pulse, times) == pytest.approx(bands_hz if bands_hz[1:] else (), abs=10)
