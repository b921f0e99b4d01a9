"""Other people's files, as their converter or simulator left them."""

import numpy as np
import pytest
from scipy import ndimage

from gadgets.mrd.library import ismrmrd
from tests.support import read_images

SELF = "--set self_calibrate=true"


@pytest.fixture
def recon(nfsense, shared, tmp_path, monkeypatch):
    def run(folder, words):
        monkeypatch.chdir(shared / "data" / folder)
        done = nfsense("recon", *words.split(), "-o", tmp_path / "out.h5")
        assert done.status == 0, done.err
        (image,) = read_images(tmp_path / "out.h5")
        return image

    return run


def correlation(first, second):
    return np.corrcoef(abs(first).ravel(), abs(second).ravel())[0, 1]


def test_siemens_epi_shows_what_its_gre_does_and_loses_its_ghost(recon):
    image = recon("siemens-product-epi", "epi.h5 --prescan gre.h5")
    with ismrmrd.File("gre.h5", "r") as file:
        k = np.array([line.data for line in file["dataset"].acquisitions[40:120]])[..., 80:240]
    gre = np.linalg.norm(np.fft.fftshift(np.fft.fft2(k, axes=(0, 2)), (0, 2)), axis=1)[:, 40:120]
    assert correlation(image.data, gre) > 0.92
    ghosted = recon("siemens-product-epi", "epi.h5 --prescan gre.h5 --set navigators=false")
    assert float(image.meta["nfsense_residual"]) < 0.75 * float(ghosted.meta["nfsense_residual"])


def test_pulseq_lines_are_timed_by_their_sequence(recon):
    image = recon("pulseq-epi-as-converted", "lines_as_shots.h5 --seq lines.seq --maps lines_maps.npz")
    mask = np.load("lines_maps.npz")["mask"][0] > 0
    assert correlation(image.data[0, 0][mask], np.load("lines_reference.npy")[mask]) > 0.7


@pytest.mark.parametrize("words", ["--seq segments.seq", "--set dwell_us=4.2"])
def test_pulseq_pieces_make_one_image(words, recon):
    image = recon("pulseq-epi-as-converted", f"segments_as_sets.h5 --maps segments_maps.npz {words}")
    corrected = recon("pulseq-epi-as-converted", "segments_mended.h5 --maps segments_maps.npz")
    assert correlation(image.data, corrected.data) > 0.999


@pytest.mark.parametrize(
    ("words", "least"),
    [(f"cartesian.h5 {SELF}", 0.998), ("radial.h5 --seq radial.seq --prescan cartesian.h5", 0.985)],
)
def test_the_bottle_lies_where_the_scanners_own_image_has_it(words, least, recon):
    image, dicom = recon("siemens-gre-radial-dicom", words), np.load("scanner_image.npz")
    rows, columns = np.indices(dicom["pixels"].shape)[..., None] * dicom["spacing_mm"][:, None, None, None]
    from_centre_mm = dicom["position_mm"] + columns * dicom["orientation"][:3] + rows * dicom["orientation"][3:]
    from_centre_mm = from_centre_mm - image.position[:]
    places = [128 + from_centre_mm @ axis[:] for axis in (image.phase_dir, image.read_dir)]  # voxels of 1 mm
    assert correlation(ndimage.map_coordinates(image.data[0, 0], places, order=1), dicom["pixels"]) > least


def test_jemris_gives_its_owners_image(recon, caplog):
    image = recon("simulator-files", f"jemris_spiral.h5 {SELF} --set dwell_us=2 --set iterations=20")
    assert correlation(image.data, np.load("jemris_owner_image.npy")) > 0.99
    assert "stopped early" not in caplog.text


def test_koma_is_one_echo_train(recon, caplog):
    image = recon("simulator-files", f"koma_epi.mrd {SELF} --set fov_unit=m")
    assert "101 lines share one" in caplog.text
    assert float(image.meta["nfsense_residual"]) < 0.02
