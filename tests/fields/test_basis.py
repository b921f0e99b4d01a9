import numpy as np
import pytest
from scipy.special import lpmv

from nfsense_core.errors import InputError
from nfsense_core.fields.basis import ORDER_OF_TERM, PROTON_HZ_PER_T, basis, concomitant_terms
from nfsense_core.fields.frames import PATIENT_POSITIONS, mapped_from_scanner, scanner_from_patient

POINTS = np.random.default_rng(0).uniform(-0.15, 0.15, (40, 3))


def test_each_harmonic_is_the_legendre_function_of_its_place():
    r = np.linalg.norm(POINTS, axis=1)
    azimuth = np.arctan2(POINTS[:, 1], POINTS[:, 0])
    places = [(0, 0), (1, 1), (1, -1), (1, 0), *((n, m) for n in (2, 3) for m in range(-n, n + 1))]
    for column, (n, m) in zip(basis(POINTS, 16).T, places, strict=True):
        harmonic = r**n * lpmv(abs(m), n, POINTS[:, 2] / r) * (np.sin if m < 0 else np.cos)(abs(m) * azimuth)
        np.testing.assert_allclose(column / harmonic, column[0] / harmonic[0], rtol=1e-9)
    assert [n for n, _ in places] == ORDER_OF_TERM[:16].tolist()


def test_the_functions_are_not_normalised():
    by_hand = [1, 1, 2, 3, 2, 6, 13, 3, -3, -2, 6, 62, 9, 31, -9, -11, 9, 5, 3, 6]
    assert basis(np.array([[1.0, 2.0, 3.0]]))[0].tolist() == by_hand


def test_the_concomitant_terms_give_the_magnitude_of_maxwells_field():
    (gx, gy, gz), field_t, step_s = (gradient := np.array([0.03, -0.02, 0.025])), 3.0, 1e-6
    gamma = 2 * np.pi * PROTON_HZ_PER_T
    x, y, z = POINTS.T
    along = field_t + POINTS @ gradient
    excess = np.sqrt((gx * z - gz * x / 2) ** 2 + (gy * z - gz * y / 2) ** 2 + along**2) - along
    terms = concomitant_terms(np.outer(gamma * gradient, np.arange(1001) * step_s), step_s, field_t)
    np.testing.assert_allclose(basis(POINTS)[:, 16:] @ terms[:, -1], gamma * excess * 1e-3, rtol=4e-3)


def test_the_concomitant_terms_match_a_real_cameras(shared):
    data = np.load(shared / "data/brain-7t-field-camera/spiral_third_order.npz")
    computed = concomitant_terms(data["kspha"][:, 1:4].T.astype(float), 1e-6, 6.98).T
    assert np.linalg.norm(computed - data["kconc"]) < 0.01 * np.linalg.norm(data["kconc"])


@pytest.mark.parametrize("position", PATIENT_POSITIONS)
def test_the_scanners_axes_follow_from_how_the_patient_lies(position):
    """Y points up, Z out of the bore, and X completes a right-handed frame."""
    up = {"S": (0, -1, 0), "P": (0, 1, 0), "DR": (1, 0, 0), "DL": (-1, 0, 0)}[position[2:]]
    out = (0, 0, -1) if position.startswith("HF") else (0, 0, 1)
    np.testing.assert_array_equal(scanner_from_patient(position), [np.cross(up, out), up, out])


def test_an_axis_map_names_the_scanner_axis_of_each_coordinate():
    assert (mapped_from_scanner(("x", "-z", "y")) @ [1, 2, 3]).tolist() == [1, -3, 2]
    for wrong in (("x", "-x", "y"), ("x", "y")):
        with pytest.raises(InputError, match="once each"):
            mapped_from_scanner(wrong)
