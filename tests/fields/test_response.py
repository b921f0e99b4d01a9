"""A gradient response and its files, against filters that run in time."""

import io
import zipfile

import h5py
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.io import savemat

from gadgets.sequence import response_file
from gadgets.sequence.response_file import read_response
from gadgets.simulation.physics import basis
from gadgets.simulation.response import responded, spectrum
from nfsense_core.errors import InputError
from nfsense_core.fields.prediction import NominalPath
from nfsense_core.fields.response import GradientResponse

F_HZ = np.arange(-600, 600) * 50.0
GIRF = spectrum(F_HZ)
EDGE = basis(np.array([[0.1, 0, 0], [0, 0.1, 0], [0.05, -0.05, 0.07]]))[:16]
TIMES = np.arange(4000) * 6e-6  # longer than the response's period, and ending at full gradient


def spiral(times):
    """(times, 3), oblique, from rest."""
    radius = np.hypot(np.maximum(times, 0), 1e-3) - 1e-3
    path = 5e4 * radius * np.exp(6e3j * radius)
    return np.column_stack([0.8 * path.real, path.imag, 0.6 * path.real])


def harmonics(response, times=TIMES):
    return NominalPath.from_samples(times, spiral(times)).terms(response, 3.0).at(times)[:, :16]


def phase_error(response):
    fine = np.arange(-10, 25_000) * 1e-6
    return abs((harmonics(response) - CubicSpline(fine, responded(spiral(fine), 1e-6))(TIMES)) @ EDGE).max()


@pytest.mark.parametrize(
    "f_hz",
    [
        F_HZ,
        F_HZ[600:],
        F_HZ[601:],
        F_HZ[::-1] + 25,
        np.fft.fftfreq(1501, 1 / 70e3).astype(np.float32),
        np.r_[0:2e3:20.0, np.geomspace(2e3, 3e4, 60)],
    ],
    ids=["centred", "one-sided", "no 0 Hz", "falling between bins", "unshifted", "uneven"],
)
def test_every_term_is_right_from_the_first_sample_to_the_last_on_any_grid(f_hz):
    assert phase_error(GradientResponse(spectrum(f_hz.astype(float)), f_hz)) < 0.02  # of several rad


@pytest.mark.parametrize("value", [0, np.nan])
def test_an_undefined_0_hz_is_filled(value):
    assert phase_error(GradientResponse(np.where(F_HZ == 0, value, GIRF), F_HZ)) < 0.02


def test_a_response_that_comes_early_finds_the_gradient_still_on():
    early = GradientResponse(np.eye(4)[1:, :, None] * np.exp(2j * np.pi * F_HZ * 7e-6), F_HZ)
    assert abs(harmonics(early)[:, 1:4] - spiral(TIMES + 7e-6)).max() < 1.5  # the 7 µs make 50 rad/m


def test_pulses_start_and_negate_the_phase():
    # 10 mT/m along x and 20 along z for 10 ms; excited at 1 ms, refocused at 3 ms, seen at 9 ms.
    gradient, gamma = np.array([0.01, 0, 0.02]), 2 * np.pi * 42.577478e6
    path = NominalPath.from_corners(np.array([0, 0.01]), np.array([gradient, gradient]), (1e-3, 3e-3))
    (terms,) = path.terms(None, 0.5).at(np.array([9e-3]))
    assert terms[1:4] == pytest.approx(gamma * gradient * 4e-3)
    assert path.k(np.array([9e-3]))[0] == pytest.approx(gamma * gradient * 4e-3)
    assert terms[16:] == pytest.approx(gamma * 4e-3 / 0.5 * np.array([1e-4 / 2, 4e-4 / 8, -2e-4 / 2, 0]))


def test_the_measured_response_acts_as_its_source_says(shared):
    path = shared / "data/girf-and-brain-b0/girf.npz"
    with np.load(path) as file:
        girf = np.fft.ifftshift(file["girf"], axes=-1)
    times = np.arange(20_000) * 1e-5
    fading = np.cos(np.pi / 2 * np.clip((times - 0.025) / 0.01, 0, 1)) ** 2
    expected = np.fft.ifft(np.einsum("ipf,fi->pf", girf, np.fft.fft(spiral(times) * fading[:, None], axis=0))).real.T
    found = harmonics(read_response(str(path)), times[:2400])
    assert abs((found[:, :4] - expected[:2400]) @ EDGE[:4]).max() < 0.1
    assert abs((found[:, 1:4] - spiral(times[:2400])) @ EDGE[1:4]).max() > 2


def save_v73(path, **arrays):
    """As MATLAB lays it out: behind a text block, with reversed axes, and cells as references to UTF-16."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            if values.dtype == object:
                cells = [file.create_dataset(f"#refs#/{t}", data=np.uint16([[*map(ord, t)]]).T).ref for t in values]
                file.create_dataset(name, data=np.array(cells, h5py.ref_dtype)[:, None])
            elif np.iscomplexobj(values):
                file[name] = np.ascontiguousarray(values.T).view([("real", "f8"), ("imag", "f8")])
            else:
                file[name] = np.atleast_2d(values).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_v7(path, **arrays):
    savemat(path, arrays, do_compression=True)


@pytest.mark.parametrize("save", [save_v7, save_v73])
def test_the_toolboxs_file_names_its_inputs_and_harmonics(save, tmp_path):
    expected = harmonics(GradientResponse(GIRF[:, :9], F_HZ))
    save(tmp_path / "bare.mat", girf=GIRF[:, :9].T, freq=F_HZ)
    assert np.allclose(harmonics(read_response(str(tmp_path / "bare.mat"))), expected)

    order = np.array([1, 2, 3, 0, 4, 5, 6, 7, 8])
    girf = np.stack([GIRF[2], 7 * GIRF[0], GIRF[0], GIRF[1]])[:, order].T
    names = np.array(["Z", "Z2", "X", "Y"], object)
    save(tmp_path / "full.mat", girf=girf, freq=F_HZ[:, None], inChannels=names, outBasis=order + 1.0, time=F_HZ)
    assert np.allclose(harmonics(read_response(str(tmp_path / "full.mat"))), expected)

    save(tmp_path / "one.mat", girf=GIRF[2].T, freq=F_HZ, inChannels=names[:1])
    with pytest.raises(InputError, match=r"shape \(1200, 16\).*all three gradients"):
        read_response(str(tmp_path / "one.mat"))


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"girf": GIRF.T}, r"shape \(1200, 16, 3\)"),
        ({"girf": GIRF[:, 1:4]}, "4, 9 or 16 harmonics"),
        ({"f_hz": F_HZ[1:]}, r"shape \(1199,\)"),
        ({"f_hz": F_HZ / 1e3}, "too narrow.*not in kHz"),
        ({"girf": GIRF * (abs(F_HZ) <= 2e3)}, "ends at 2000 Hz"),
        ({"f_hz": F_HZ + 4e4}, "starts at 10000 Hz"),
        ({"girf": GIRF * 1e3}, r"gain at 0 Hz .* is 1e\+03, not about 1"),
        ({"girf": GIRF * 1e-5}, "gain at 0 Hz"),
        ({"girf": -GIRF}, "is -1, not about 1"),
        ({"girf": GIRF[[1, 0, 2]]}, "order x, y, z"),
        ({"girf": np.where(F_HZ == 500, np.inf, GIRF)}, "not finite"),
        ({"f_hz": abs(F_HZ)}, "each only once"),
        ({"f_hz": F_HZ.astype(object)}, "type object"),
        ({"f_hz": None}, "has no f_hz"),
    ],
)
def test_a_response_that_cannot_be_right_is_refused(arrays, words, tmp_path):
    arrays = {name: values for name, values in ({"girf": GIRF, "f_hz": F_HZ} | arrays).items() if values is not None}
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(InputError, match=rf"bad\.npz.*{words}"):
        read_response(str(tmp_path / "bad.npz"))


def test_what_is_no_response_is_refused(tmp_path):
    path, header = tmp_path / "girf", io.BytesIO()
    for name, words in ((path, "No such file"), (tmp_path, "not a file")):
        with pytest.raises(InputError, match=words):
            read_response(str(name))
    save_v7(tmp_path / "whole.mat", girf=GIRF[:, :4].T, freq=F_HZ)
    for content, words in (
        (b"", "neither"),
        (b"PK..", "damaged"),
        ((tmp_path / "whole.mat").read_bytes()[:900], "damaged"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=words):
            read_response(str(path))
    shape = (3, 16, response_file.MOST_VALUES)
    np.lib.format.write_array_header_1_0(header, {"descr": "<c8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("girf.npy", header.getvalue())
    with pytest.raises(InputError, match="above the limit"):
        read_response(str(path))
