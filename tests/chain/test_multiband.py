"""Simultaneous multi-slice, from the stream to the images."""

import json
from dataclasses import replace
from functools import partial

import nibabel
import numpy as np
import pytest

import nfsense as api
from gadgets.mrd.header import parse_header
from gadgets.mrd.library import ismrmrd
from gadgets.stages.model.bands import slice_numbers
from gadgets.stages.model.index import Failure
from gadgets.stages.notices.residual import sign_of_bands
from nfsense_core.errors import InputError
from nfsense_core.grid import Bands
from tests.online.support import serving
from tests.reading.scans import true_maps
from tests.support import (
    OBLIQUE,
    calibration_of,
    changed,
    difference,
    exam_of,
    images_of,
    read_images,
    results_of,
    tasks_of,
    with_header,
    with_readouts,
)

PAIR = {"matrix": 24, "coils": 8, "readout_ms": 6.0, "slices": 2, "multiband": 2, "slice_step_mm": 40.0, **OBLIQUE}
PLAIN = PAIR | {"fields": "plain"}
LINES = PLAIN | {"trajectory": "epi-lines", "slices": 3, "multiband": 3, "slice_step_mm": 30.0}
APART = 0.05  # an NRMSE that a wrong blip, or a band that leaks into another, exceeds
ENTRY = "<multiband>.*</multiband>"


def assert_right(exam, images, numbers=None):
    """Each slice once, in its own place."""
    images = sorted(images, key=lambda image: image.slice)
    assert [image.slice for image in images] == (numbers or list(range(len(exam.grids))))
    for image, grid in zip(images, exam.grids, strict=True):
        np.testing.assert_allclose(image.position, np.multiply(grid.centre_m, 1e3), atol=1e-3)
        assert image.data.shape[1] == 1 and image.field_of_view[2] == pytest.approx(4)
        assert exam.nrmse(image) < APART


def solved(exam, scan=None, **settings):
    """With the true maps, which saves a calibration."""
    maps = true_maps(exam)
    maps = maps if exam.protocol.sign > 0 else replace(maps, sensitivities=maps.sensitivities.conj())
    images = results_of(scan or exam.scan(), maps, **{"iterations": 20} | settings)
    assert not [str(image) for image in images if isinstance(image, Failure)]
    return images


def with_spacing(scan, *values):
    return with_header(scan, "<dZ>.*</dZ>", "".join(f"<dZ>{value}</dZ>" for value in values))


def with_slice_limit(scan, count):
    return with_header(scan, r"(<slice>.*?<maximum>)\d+", rf"\g<1>{count - 1}")


def without_kz(scan, columns=2):
    return with_readouts(scan, lambda line: changed(line, traj=line.traj[:, :columns]))


def test_each_band_is_an_image_with_its_own_maps_and_filter():
    exam = exam_of(**PAIR)
    images = images_of(exam, iterations="auto", output_maps=True, output="complex")
    series = {
        name: [each for each in images if each.meta["nfsense_content"] == name] for name in ("main", "b0", "mask")
    }
    assert_right(exam, series["main"])
    for image, b0, mask, grid in zip(*series.values(), exam.grids, strict=True):
        inside = exam.inside(grid)
        assert np.median(abs(b0.data[0] - exam.true_maps(grid).b0_hz)[inside]) < 2
        assert b0.position[:] == image.position[:] and mask.data[0][inside].mean() > 0.95
        spectrum = abs(np.fft.fft2(image.data[0, 0]))
        assert spectrum[11:14, 11:14].max() < 1e-6 * spectrum.max()
    assert series["mask"][0].data.sum() != series["mask"][1].data.sum()
    assert ismrmrd.xsd.CreateFromDocument(exam.scan().header).encoding[0].parallelImaging.multiband


@pytest.mark.parametrize(
    "protocol",
    [
        {"trajectory": "epi", "fields": "described", "vendor": "GE", "left_handed": True},
        {"fov_shift_in_data": True, "slices": 4, "slice_step_mm": 20.0},
        {"fields": "plain", "traj_unit": "1/m", "multiband": 8, "slices": 8, "slice_step_mm": 12.0, "shots": 6}
        | {"matrix": 16, "coils": 16, "readout_ms": 2.6, "dwell_us": 10.0, "snr": None},
    ],
    ids=["blipped EPI", "demodulated groups", "eight bands"],
)
def test_bands_are_separated(protocol):
    exam = exam_of(**PAIR | protocol)
    assert_right(
        exam, solved(exam, iterations=10 * exam.protocol.multiband, traj_unit=protocol.get("traj_unit", "auto"))
    )


def test_every_form_of_the_spacing_gives_the_same_images():
    exam = exam_of(**LINES | {"matrix": 16, "readout_ms": 3.0, "coils": 12})
    scan, expected = exam.scan(), solved(exam)
    assert_right(exam, expected)
    assert difference(solved(exam, with_spacing(scan, 30, 60)), expected) < 1e-5
    unstated = with_header(scan, ENTRY, "")
    assert difference(solved(exam, unstated, multiband_factor=3, multiband_spacing_mm=30), expected) < 1e-5
    assert difference(solved(exam, with_spacing(scan, "nan"), multiband_spacing_mm="0,30,60"), expected) < 1e-5


def test_bands_may_lie_unevenly_and_on_both_sides_of_position():
    exam = exam_of(**PAIR | {"slices": 4, "multiband": 4, "slice_step_mm": 20.0, "terms": 4})
    maps, band = true_maps(exam), exam.grids[1]
    k, kept = exam.played_terms()[:, :4], [0, 1, 3]
    data = 0
    for number in kept:
        own = exam.true_maps(exam.grids[number])
        phase = k[:, :1] + k[:, 1:] @ exam.to_scanner @ own.grid.positions_m(own.mask).T
        phase += 2 * np.pi * np.outer(exam.times, own.b0_hz[own.mask])
        data += (own.sensitivities[:, own.mask] * exam.truth(own.grid)[own.mask]) @ np.exp(1j * phase).T
    centre = tuple(np.multiply(band.centre_m, 1e3))
    scan = with_readouts(exam.scan(), lambda line: changed(line, data=data.astype(np.complex64), position=centre))
    maps = replace(maps, sensitivities=maps.sensitivities[:, kept], b0_hz=maps.b0_hz[kept], mask=maps.mask[kept])
    images = results_of(scan, maps, iterations=40, multiband_factor=3, multiband_spacing_mm="-20,0,40")
    for image, number in zip(images, kept, strict=True):
        np.testing.assert_allclose(image.position, np.multiply(exam.grids[number].centre_m, 1e3), atol=1e-3)
        assert exam.nrmse(image) < APART


def test_the_slice_limit_may_count_bands(caplog):
    exam = exam_of(**PLAIN | {"slices": 4, "slice_step_mm": 4.0})
    images = solved(exam, with_slice_limit(exam.scan(), 4), iterations=1)
    heights = [np.dot(image.position, image.slice_dir) for image in sorted(images, key=lambda image: image.slice)]
    assert [image.slice for image in images] == [0, 2, 1, 3] and np.diff(heights) == pytest.approx(4, abs=1e-3)
    # Two groups would fit between these bands too, so their numbers leave room.
    exam = exam_of(**PLAIN)
    assert_right(exam, solved(exam, with_slice_limit(exam.scan(), 2)), [0, 2])
    assert "header declares" not in caplog.text


@pytest.mark.parametrize(("slices", "limit"), [(2, 2), (4, 4), (4, 2)])
def test_a_file_shows_what_its_slice_limit_counts(slices, limit, tmp_path):
    exam = exam_of(**PLAIN | {"slices": slices, "slice_step_mm": 80 / slices})
    scan = with_slice_limit(exam.scan(), limit).write(tmp_path / "scan.h5")
    images = api.recon(scan, maps=exam.write_maps(tmp_path / "maps.npz"), iterations=1)
    images.sort(key=lambda image: np.dot(image.position, image.slice_dir))
    assert [image.slice for image in images] == list(range(slices))


@pytest.mark.parametrize("groups", [1, 2, 5])
def test_no_two_bands_share_a_number(groups):
    assert sorted(number for group in range(10) for number in slice_numbers(group, groups, 3)) == list(range(30))


@pytest.mark.parametrize(("columns", "protocol"), [(0, {}), (2, {"caipi_shift": -3, "shots": 2})])
def test_a_setting_gives_the_blips_of_an_epi(columns, protocol):
    exam = exam_of(**LINES | protocol)
    scan, shift = without_kz(exam.scan(), 2), protocol.get("caipi_shift", 3)
    if not columns:
        scan = counted(exam)
    with pytest.raises(InputError, match="Set caipi_shift"):
        solved(exam, scan)
    assert_right(exam, solved(exam, scan, caipi_shift=shift))
    (task,) = tasks_of(scan, true_maps(exam), caipi_shift=shift)
    played = np.array([exam.played_terms(shot) for shot in range(exam.shots)])
    # A steady kz would leave the magnitudes alone, and give each band a phase of its own.
    steady = (
        task.shots().terms[..., 1:4].mean(axis=(0, 1)) - played[..., 1:4].mean(axis=(0, 1))
    ) @ task.maps.grid.axes[0]
    assert abs(steady) * exam.protocol.band_distance_mm * 1e-3 < 0.2
    if not columns:
        warned = results_of(scan, true_maps(exam), caipi_shift=-3)[0]
        assert "fit better with caipi_shift=3." in str(warned.meta)


def counted(exam):
    """Evenly sampled lines without a traj, as a converter leaves them."""
    maps, size = true_maps(exam), exam.protocol.matrix
    axes = np.array(exam.grids[0].axes)
    offsets = np.concatenate([grid.positions_m(mask[None]) for grid, mask in zip(exam.grids, maps.mask, strict=True)])
    offsets = (offsets - exam.grids[0].centre_m) @ axes.T
    sources = maps.sensitivities[:, maps.mask] * np.concatenate([exam.truth(grid) for grid in exam.grids])[maps.mask]
    spacing_s = parse_header(exam.scan().header).echo_spacing_ms * 1e-3

    def line(old):
        number = old.head.idx.kspace_encode_step_1
        along = (np.arange(size) - size // 2)[:: (-1) ** number]
        k = np.column_stack([0 * along + number % 3 / 0.09, 0 * along + (number - size // 2) / 0.216, along / 0.216])
        times = number * spacing_s + np.arange(size) * 1e-5
        data = sources @ np.exp(2j * np.pi * (k @ offsets.T + np.outer(times, maps.b0_hz[maps.mask]))).T
        traj = np.empty((size, 0))
        return changed(old, data=data.astype(np.complex64), traj=traj, center_sample=size // 2, sample_time_us=10)

    return with_readouts(exam.scan(), line)


def test_a_third_column_that_is_never_negative_is_a_weight_unless_it_swings_like_blips(caplog):
    exam = exam_of(**PLAIN)
    scan = with_readouts(exam.scan(), lambda line: changed(line, traj=line.traj - [0, 0, line.traj[:, 2].min()]))
    for settings in ({}, {"caipi_shift": "traj"}):
        assert_right(exam, solved(exam, scan, **settings))
    assert "no kz" not in caplog.text
    traj = next(line.traj for line in scan.messages if line.traj.size)
    for weight in (np.sort(traj[:, 2]), traj[:, 2] * 20, traj[:, 2] / 20):
        caplog.clear()
        weighted = np.column_stack([traj[:, :2], weight]).astype(np.float32)
        tasks_of(with_readouts(scan, partial(changed, traj=weighted)), true_maps(exam))
        assert "has no kz" in caplog.text and "caipi_shift=traj" in caplog.text


def test_the_measured_kz_can_stand_in_for_a_nominal_one():
    exam = exam_of(**PAIR | {"fov_shift_in_data": True, "slices": 4, "slice_step_mm": 20.0, "deviation": 0.0})
    assert_right(exam, solved(exam, without_kz(exam.scan()), fov_shift="all"))


def test_oversampling_is_solved_for_and_cropped_in_each_band():
    exam = exam_of(**PAIR)
    narrow = with_header(exam.scan(), r"(<reconSpace>.*?<y>)24(.*?<y>)216.0", r"\g<1>12\g<2>108")
    for image, whole in zip(images_of(exam, narrow), images_of(exam), strict=True):
        assert image.position[:] == whole.position[:]
        assert np.linalg.norm(image.data - whole.data[..., 6:18, :]) < 0.03 * np.linalg.norm(image.data)


def test_the_delay_is_found():
    exam = exam_of(**PAIR | {"camera_delay_us": 7.0})
    images = solved(exam, delay_us="auto")
    assert [float(image.meta["nfsense_delay_us"]) for image in images] == pytest.approx([7, 7], abs=0.5)


def test_a_scan_that_does_not_declare_its_bands_fails():
    exam = exam_of(**PAIR)
    scan = with_header(exam.scan(), ENTRY, "")
    _, failure = results_of(scan, calibration_of(exam))
    assert "blips along the slice axis" in failure.reason and "Set multiband_factor" in failure.reason


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        (lambda scan: with_spacing(scan), {}, "nothing says how far apart. Set multiband_spacing_mm"),
        (lambda scan: with_spacing(scan, 0.04), {}, "at 0, 0.04 mm from position.*Set multiband_spacing_mm"),
        (lambda scan: with_spacing(scan, 1, 20, 40), {}, "3 values give their spacing. Set multiband_spacing_mm"),
        (lambda scan: with_header(scan, "factor>2", "factor>9"), {}, "above the limit of 8.*multiband_factor"),
        (lambda scan: with_header(scan, "factor>2", "factor>two"), {}, "no usable factor. Set multiband_factor"),
        (lambda scan: with_header(scan, ENTRY, ""), {"multiband_spacing_mm": 40}, "Set multiband_factor"),
        (lambda scan: with_header(scan, ENTRY, "<MB_factor>2</MB_factor>"), {}, "Set multiband_spacing_mm"),
        (lambda scan: scan, {"matrix": "24,24,2"}, "not slabs"),
        (lambda scan: scan, {"multiband_factor": 3}, "The maps have 2 slice.*Save one for every band"),
        (lambda scan: scan, {"caipi_shift": 2}, "needs an EPI"),
        (lambda scan: with_readouts(scan, lambda a: changed(a, traj=a.traj * [1, 1, 20])), {}, "1/m or rad/m"),
    ],
)
def test_what_cannot_be_separated_is_refused(change, settings, words):
    exam = exam_of(**PLAIN)
    with pytest.raises(InputError, match=words):
        solved(exam, change(exam.scan()), **settings)


def test_bands_cannot_calibrate_themselves():
    with pytest.raises(InputError, match=r"multiband.*--prescan"):
        results_of(exam_of(**PLAIN).scan(), None, self_calibrate=True)


def test_a_band_beyond_the_prescan_fails_its_group_with_one_message():
    exam = exam_of(**PAIR)
    (failure,) = results_of(exam.scan(), calibration_of(exam), multiband_spacing_mm=-80)
    assert str(failure).startswith("slices 0+1: ") and "slice 1 has none. The prescan does not cover" in str(failure)
    assert "--prescan" in failure.reason and "multiband_spacing_mm" in failure.reason


def test_positions_of_bands():
    grid = Bands((2, 2, 3), (0.004, 0.01, 0.02), (1.0, 2.0, 3.0), heights_m=(-0.01, 0.05))
    mask = np.arange(12).reshape(2, 2, 3) % 11 == 0
    np.testing.assert_allclose(grid.positions_m(mask), [[0.98, 1.99, 2.99], [1.02, 2.0, 3.05]])
    np.testing.assert_array_equal(grid.positions_m()[mask], grid.positions_m(mask))


@pytest.mark.parametrize(("vendor", "repetitions"), [("Siemens", 2), ("Siemens", 1), ("GE", 2)])
def test_nifti_has_one_stack_with_the_true_slice_timing(vendor, repetitions, nfsense, tmp_path):
    exam = exam_of(
        **PLAIN | {"slices": 4, "slice_step_mm": 20.0, "readout_ms": 3.0, "repetitions": repetitions, "vendor": vendor}
    )
    ticks = 400 if vendor == "Siemens" else 10**6  # a second

    def stamped(line):
        return changed(
            line, acquisition_time_stamp=round(ticks * (9 + line.head.idx.repetition + line.head.idx.slice / 4))
        )

    scan, maps = with_readouts(exam.scan(), stamped).write(tmp_path / "scan.h5"), exam.write_maps(tmp_path / "maps.npz")
    done = nfsense("recon", scan, "--maps", maps, "-o", tmp_path / "bold.nii", "--set", "iterations=3")
    assert done.status == 0, done.err
    fields, volume = json.loads((tmp_path / "bold.json").read_text()), nibabel.load(tmp_path / "bold.nii")
    assert fields["MultibandAccelerationFactor"] == 2 and fields["SliceTiming"] == [0, 0.25, 0, 0.25]
    assert volume.shape[:3] == (24, 24, 4) and volume.header.get_zooms()[2] == pytest.approx(20)


def test_a_failed_group_keeps_the_places_of_its_bands(nfsense, tmp_path):
    exam = exam_of(**PLAIN | {"slices": 4, "slice_step_mm": 20.0, "repetitions": 1, "vendor": "Siemens"})
    scan = with_readouts(exam.scan(), lambda a: changed(a, data=a.data * np.nan) if a.head.idx.slice else a)
    files = scan.write(tmp_path / "scan.h5"), "--maps", exam.write_maps(tmp_path / "maps.npz")
    assert nfsense("recon", *files, "-o", tmp_path / "a.nii", "--set", "iterations=3").status == 1
    assert np.isnan(nibabel.load(tmp_path / "a.nii").get_fdata()).all(axis=(0, 1)).tolist() == [False, True] * 2


def test_inspect_and_the_server_take_bands(nfsense, tmp_path):
    exam = exam_of(**PAIR)
    scan = exam.scan(with_calibration=True).write(tmp_path / "scan.h5")
    told = " ".join(nfsense("inspect", scan).out.split())
    assert "2 slices at once, at 0, 40 mm" in told and "Images 2" in told.replace(":", "")
    with serving(tmp_path / "cache") as server:
        assert (
            nfsense("send", scan, "--port", server.port, "--set", "iterations=20", "-o", tmp_path / "sent.h5").status
            == 0
        )
    assert_right(exam, read_images(tmp_path / "sent.h5"))


def test_check_finds_the_blips(nfsense, tmp_path):
    exam = exam_of(**LINES | {"matrix": 12, "readout_ms": 3.0, "caipi_shift": -3})
    scan, maps = without_kz(exam.scan()).write(tmp_path / "scan.h5"), exam.write_maps(tmp_path / "maps.npz")
    assert nfsense("check", scan, "--maps", maps).out.splitlines()[-1] == "Add: --set caipi_shift=-3"


def test_the_large_blips_of_close_bands_are_a_sign_but_a_wrong_axis_is_none():
    exam = exam_of(**PAIR | {"slice_step_mm": 20.0})
    (task,) = tasks_of(with_header(exam.scan(), ENTRY, ""), true_maps(exam))
    assert "blips" in sign_of_bands(task)
    exam = exam_of(**PAIR | {"multiband": 1, "slices": 1})
    (task,) = tasks_of(exam.scan(), true_maps(exam))
    through, down, across = np.array(task.maps.grid.axes)
    for axes in ((down, across, through), (down, (across + through) / 2**0.5, (across - through) / 2**0.5)):
        turned = replace(task.maps, grid=replace(task.maps.grid, axes=tuple(map(tuple, axes))))
        assert sign_of_bands(replace(task, maps=turned)) is None
