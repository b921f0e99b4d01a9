"""Denoised terms against the field that was played."""

import logging

import numpy as np
import pytest

from gadgets.simulation.physics import basis
from gadgets.simulation.subject import spread_directions
from nfsense_core import InputError, denoise_terms
from nfsense_core.fields.denoising import denoised
from tests.encoding import cases
from tests.fields.support import demodulated, encoded, phase_error
from tests.support import changed, exam_of, results_of, with_readouts

SCALP = basis(0.1 * spread_directions(100))[:16].T
NOISE = 0.0025 / np.sqrt(np.mean(SCALP**2, axis=0))  # of each term; together 10 mrad


def spiral():
    return cases.spiral(200, 12000, 25)


def trapezoidal_epi(lines=40, ramp=50, flat=150, blip=20):
    lobe = np.interp(np.arange(2 * ramp + flat), [0, ramp, ramp + flat, 2 * ramp + flat], [0, 1, 1, 0])
    edge = np.minimum(np.arange(len(lobe)), np.arange(len(lobe))[::-1])
    kx = np.cumsum(np.outer((-1.0) ** np.arange(lines), lobe))
    ky = np.cumsum(np.tile(np.maximum(0, 1 - edge / blip), lines))
    return 2000 * (kx / kx.max() - 0.5 + 1j * (ky / ky.max() - 0.5))[None]


def played(k):
    return cases.scan(k, cases.disc(4), dwell=2e-6)["terms"]


def camera_noise(terms, seed=0):
    return NOISE * np.random.default_rng(seed).standard_normal(terms.shape)


def phase_rad(terms):
    """The RMS over the scalp, at each sample."""
    return np.sqrt(np.mean((terms @ SCALP.T) ** 2, axis=-1))


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("trajectory", [spiral, trapezoidal_epi])
@pytest.mark.parametrize("growth", [1, 3])
def test_at_most_a_third_of_the_noise_is_left_and_no_corner_or_end_is_cut(trajectory, growth):
    terms = played(trajectory())
    noise = camera_noise(terms) * np.linspace(1, growth, terms.shape[1])[:, None]
    left = phase_rad(denoise_terms(terms + noise) - terms)
    for half in np.array_split(np.arange(terms.shape[1]), 2):
        assert rms(left[0, half]) < rms(phase_rad(noise)[0, half]) / 3
    assert left.max() < 1.5 * phase_rad(noise).max()


def test_the_noise_that_is_found_is_that_of_each_term():
    terms = played(spiral())
    scales = np.random.default_rng(1).uniform(0.3, 3, 16) * (np.arange(16) != 5)
    np.testing.assert_allclose(denoised(terms + scales * camera_noise(terms)).noise, scales * NOISE, rtol=0.1)


@pytest.mark.parametrize("trajectory", [spiral, trapezoidal_epi])
@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_terms_without_noise_come_back_as_they_are(trajectory, precision):
    terms = played(trajectory()).astype(precision)
    np.testing.assert_array_equal(denoise_terms(terms), terms)


def test_a_jump_and_a_spike_stay_whole_and_the_noise_may_change_at_them():
    terms = played(spiral())
    terms[0, 5000:] += 400 * NOISE
    terms[0, 9000] += 400 * NOISE
    noise = camera_noise(terms)
    noise[0, 5000:] *= 3  # as when a probe has failed
    left = phase_rad(denoise_terms(terms + noise) - terms)[0]
    assert left.max() < 0.15  # of their 4 rad
    assert rms(left[:4900]) < 0.01 / 3
    assert rms(left[5100:]) < 0.03 / 3


def test_each_shot_is_judged_by_itself():
    terms = played(cases.spiral(64, 2000, 6, shots=3))
    noisy = terms + camera_noise(terms) * np.array([1, 0, 4])[:, None, None]
    result = denoise_terms(noisy)
    np.testing.assert_array_equal(result[1], terms[1])
    np.testing.assert_allclose(result[2], denoise_terms(noisy[2:])[0], rtol=0, atol=1e-9)


def test_what_is_too_short_to_judge_or_scattered_on_purpose_is_left_alone():
    short = played(cases.spiral(16, 127, 1))
    for terms in (short + camera_noise(short), cases.random_problem(1, 2000, 1, 1)["terms"]):
        np.testing.assert_array_equal(denoise_terms(terms), terms)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [(np.zeros((300, 4)), "shots, samples, terms"), (np.zeros((1, 300, 5)), "5 columns"), ([[[np.nan] * 4]], "finite")],
)
def test_bad_terms_are_refused(terms, cause):
    with pytest.raises(InputError, match=cause):
        denoise_terms(terms)


def test_a_measured_recording_loses_only_what_is_white(shared):
    terms = np.load(shared / "data" / "brain-7t-field-camera" / "spiral_third_order.npz")["kspha"].astype(float)
    found = denoised(terms[None])
    removed = terms - found.terms[0]
    np.testing.assert_allclose(removed.std(axis=0), found.noise, rtol=0.25)
    slow = removed[: len(removed) // 100 * 100].reshape(-1, 100, 16).mean(axis=1)
    assert (slow.std(axis=0) < found.noise / 8).all()  # white noise would leave a tenth


@pytest.mark.parametrize(
    "protocol",
    [
        {"fields": "field_terms", "camera_dwell_us": 1.3},
        {"fields": "probe_phases"},
        {"fields": "probe_signals"},
        {"fields": "described", "dwell_us": 2.0, "pieces": 3, "piece_gap_us": 150.0},
        {"fields": "described", "dwell_us": 2.0, "trajectory": "epi-lines", "shots": 2},
    ],
    ids=str,
)
def test_the_chain_gives_the_solver_the_played_field(protocol):
    noisy, clean = (exam_of(coils=2, oversampling=1, camera_noise_mrad=noise, **protocol) for noise in (10.0, 0.0))
    truth = demodulated(clean.scan())

    def error_rad(**settings):
        found = demodulated(noisy.scan(), **settings)
        # A probe's phase counts from its first sample, whose noise stays as a constant.
        return phase_error(found * np.exp(-1j * np.angle((found * truth.conj()).mean(axis=-2, keepdims=True))), truth)

    assert error_rad() < error_rad(denoise_terms=False) / 2.5


def test_the_log_gives_the_noise_once(caplog):
    exam = exam_of(coils=2, oversampling=1, repetitions=2, probe_decay_ms=1e6, camera_noise_mrad=7.0)
    with caplog.at_level(logging.INFO):
        images = encoded(exam.scan())
    assert [image.term_noise_rad for image in images] == pytest.approx([0.007] * 2, rel=0.08)
    assert caplog.text.count("mrad of white noise") == 1


def test_a_traj_that_is_not_finite_is_still_refused():
    exam = exam_of(coils=2, oversampling=1, fields="described")
    broken = with_readouts(exam.scan(), lambda a: changed(a, traj=np.where(np.arange(20) == 6, np.nan, a.traj)))
    (failure,) = results_of(broken, None, self_calibrate=True)
    assert "not finite" in str(failure)
