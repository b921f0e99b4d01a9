"""Prescans that other people measured."""

import numpy as np
import pytest
from scipy import ndimage

from gadgets.hosts.replay import calibrate_file
from gadgets.mrd.library import ismrmrd
from gadgets.simulation import Stream
from gadgets.stages.model.context import Observer
from nfsense_core import Grid
from tests.calibration.prescans import simulated
from tests.maps.phantoms import maps_of, mismatch
from tests.support import calibrated, changed, is_readout, settings_of


def test_a_siemens_field_map_agrees_with_a_plain_reading(shared, caplog):
    path = shared / "data/ismrmrd-siemens-gre/fieldMap_30_2.h5"
    kspace = np.zeros((2, 20, 64, 128), complex)
    with ismrmrd.File(str(path), "r") as file:
        for line in file["dataset"].acquisitions[:]:
            kspace[line.idx.contrast, :, line.idx.kspace_encode_step_1] = line.data
    first, second = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(kspace, (2, 3))), (2, 3))[..., None, :, 32:96]
    magnitude = np.linalg.norm(first, axis=0)
    phantom = magnitude > 0.3 * magnitude.max()
    b0_hz = np.angle((second * first.conj()).sum(axis=0)) / (2 * np.pi * 2.46e-3)

    (maps,) = calibrate_file(path, settings_of(), Observer()).stacks
    assert not caplog.text
    assert maps.mask[phantom].all()
    assert maps.mask.sum() < 1.2 * phantom.sum()
    assert abs(maps.b0_hz - b0_hz)[phantom].mean() < 0.5
    assert mismatch(maps.sensitivities, first)[phantom].mean() < 0.03


@pytest.mark.parametrize("flagged", [False, True])
@pytest.mark.parametrize("name", ["prescan", "prescan_bipolar"])
def test_three_uneven_echoes_of_one_coil_give_the_published_map_whatever_the_flags(shared, name, flagged, caplog):
    folder = shared / "data/gre-prescan-epi"
    measured, published = dict(np.load(folder / f"{name}.npz")), np.load(folder / "maps.npz")
    _, template = simulated(
        matrix=256, fov_mm=256.0, coils=1, echo_times_ms=(4.0, 9.0, 15.0), readout_oversampling=1, oversampling=1,
        phase_sign=-1, dwell_us=10.0, bipolar=flagged,
    )  # fmt: skip
    lines = [
        changed(line, data=measured["data"][line.head.idx.contrast, :, line.head.idx.kspace_encode_step_1])
        for line in filter(is_readout, template.messages)
    ]
    (maps,) = calibrated(Stream(template.header, lines)).stacks
    assert ("Against their reverse flags" in caplog.text) == (flagged != (measured["k"][1, 0, 0, 0] > 0))
    assert "prescan_fat" not in caplog.text
    assert np.median(abs(maps.b0_hz[0] - published["b0_hz"].T)[maps.trusted[0]]) < 1.5


def test_a_measured_head_is_parted_from_its_filtered_noise(shared):
    kspace = np.load(shared / "data/brain-multicoil/gre_16ch.npz")["kspace"]
    first = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (1, 2))), (1, 2))[:, None]
    signal = ndimage.median_filter(mismatch(first, np.roll(first, 1, axis=3)), (1, 3, 3)) < 0.75
    head = ndimage.binary_fill_holes(ndimage.binary_opening(signal[0], iterations=2))
    maps = maps_of([first], [0.002], Grid((1, 128, 128), (3e-3, 2e-3, 2e-3)))
    assert maps.mask[0][head].mean() > 0.995
    assert 4000 < maps.mask.sum() < 1.5 * head.sum()


@pytest.mark.parametrize("name", ["siemens-product-epi/gre.h5", "siemens-gre-radial-dicom/cartesian.h5"])
def test_a_converted_scan_of_one_echo_gives_its_mask_and_sensitivities(shared, name, caplog):
    with ismrmrd.File(str(shared / "data" / name), "r") as file:
        kspace = np.stack([line.data for line in file["dataset"].acquisitions[:]], axis=1)
    spare = (kspace.shape[2] - kspace.shape[1]) // 2
    images = np.fft.fftshift(np.fft.fft2(kspace), (1, 2))[:, None, :, spare : spare + kspace.shape[1]]
    magnitude = ndimage.median_filter(np.linalg.norm(images, axis=0), (1, 3, 3))
    phantom = ndimage.binary_fill_holes(magnitude[0] > 0.2 * magnitude.max())

    (maps,) = calibrate_file(shared / "data" / name, settings_of(), Observer()).stacks
    assert not caplog.records
    assert not maps.b0_hz.any()
    assert maps.mask[0, phantom].mean() > 0.999
    assert maps.mask.sum() < 1.25 * phantom.sum()
    assert np.median(mismatch(maps.sensitivities, images)[0, phantom]) < 0.1  # the single voxels' noise
