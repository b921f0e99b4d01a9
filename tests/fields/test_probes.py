import logging

import numpy as np
import pytest

from gadgets.mrd.messages import Waveform
from gadgets.simulation import Stream
from gadgets.simulation.camera import probe_offsets_t, probe_positions_m
from gadgets.simulation.physics import PROTON_HZ_PER_T, basis
from nfsense_core.errors import InputError
from nfsense_core.fields.probe_fit import Layout, fit_terms
from nfsense_core.fields.probes import Probes, record_of_phases, record_of_signals
from tests.fields.support import encoded
from tests.support import changed, exam_of, images_of, with_header

FLUORINE_HZ_PER_T = 40.074e6
STEP_S, SAMPLES, FIELD_T = 1e-6, 12_000, 1.5
TIMES = np.arange(SAMPLES) * STEP_S
POSITIONS = probe_positions_m(16)
HEAD = basis(np.random.default_rng(1).uniform(-0.05, 0.05, (60, 3)))


def played(order=3, reach=900.0):
    """Terms (samples, 20) of a tilted spiral, with the concomitant terms of its analytic gradients."""

    def k(t):
        turning = reach * (t / TIMES[-1]) ** 2 * np.exp(2j * np.pi * 1100 * t)
        return np.column_stack([turning.real, 0.8 * turning.imag, 0.6 * turning.imag])

    gamma = 2 * np.pi * PROTON_HZ_PER_T
    x, y, z = ((k(TIMES + 1e-9) - k(TIMES - 1e-9)) / (2e-9 * gamma)).T
    rates = gamma * np.column_stack([(x * x + y * y) / 2, z * z / 8, -x * z / 2, -y * z / 2]) / FIELD_T
    causes = np.column_stack([k(TIMES)[:, :2] / reach, TIMES / TIMES[-1]])
    sizes = np.repeat([1.0, 3.0, 60.0 * (order > 1), 300.0 * (order > 2)], [1, 3, 5, 7])
    harmonics = causes @ np.random.default_rng(2).uniform(-1, 1, (3, 16)) * sizes
    harmonics[:, 1:4] += k(TIMES)
    return np.column_stack([harmonics, (np.cumsum(rates, axis=0) - rates / 2) * STEP_S])


def phases_of(terms, probes, step_s=STEP_S):
    offsets = 2 * np.pi * probes.gamma_hz_per_t * np.outer(probes.offsets_t, np.arange(len(terms)) * step_s)
    return (terms @ basis(probes.positions_m)).T * probes.gamma_hz_per_t / PROTON_HZ_PER_T + offsets


def probes_of(count=16, gamma=PROTON_HZ_PER_T):
    return Probes(probe_positions_m(count), 100 * probe_offsets_t(count), gamma)


def noise(shape, size):
    return size * (np.random.default_rng(3).standard_normal((*shape, 2)) @ [1, 1j])


def from_signals(signals, probes, order=3, step_s=STEP_S):
    signals = signals.astype(np.complex64)
    record = record_of_signals(signals.real, signals.imag, step_s, probes)
    return record, fit_terms(record, probes, order, FIELD_T)


def error_rad(found, terms):
    return np.sqrt(np.mean(((found - terms) @ HEAD) ** 2))


@pytest.mark.parametrize("gamma", [PROTON_HZ_PER_T, FLUORINE_HZ_PER_T])
@pytest.mark.parametrize(("count", "order"), [(4, 1), (8, 1), (9, 2), (15, 2), (16, 3), (24, 3)])
def test_the_fit_returns_the_terms_that_were_played(count, order, gamma):
    terms, probes = played(order), probes_of(count, gamma)
    assert Layout.of(probes.positions_m).order == order
    assert np.abs(terms[:, 16:] @ HEAD[16:]).max() > 0.1  # the concomitant terms matter
    phases = phases_of(terms, probes)
    assert error_rad(fit_terms(record_of_phases(phases, STEP_S, probes), probes, order, FIELD_T).terms, terms) < 1e-3
    record, fit = from_signals(np.exp(1j * (phases + np.arange(count)[:, None]) - TIMES / 0.01), probes, order)
    assert error_rad(fit.terms, terms) < 1e-3
    assert (record.ends == SAMPLES).all()


@pytest.mark.parametrize("scale", [1e-12, 1e25])
def test_the_signals_scale_does_not_matter(scale):
    terms, probes = played(), probes_of()
    assert error_rad(from_signals(scale * np.exp(1j * phases_of(terms, probes)), probes)[1].terms, terms) < 1e-3


def test_phases_may_step_by_more_than_half_a_turn():
    terms, probes = played(reach=1500)[::5], probes_of()
    phases = phases_of(terms, probes, 5 * STEP_S)
    assert np.abs(np.diff(phases)).max() > 1.5 * np.pi
    assert error_rad(from_signals(np.exp(1j * phases), probes, step_s=5 * STEP_S)[1].terms, terms) < 2e-3


def test_weak_probes_count_for_less():
    terms, probes = played(2), probes_of()
    signals = np.exp(1j * phases_of(terms, probes)) * np.where(np.arange(16) % 4, 1.0, 0.02)[:, None]
    record, weighted = from_signals(signals + noise(signals.shape, 0.002), probes, 2)
    alike = fit_terms(record_of_phases(record.phases, STEP_S, Probes(POSITIONS, np.zeros(16))), probes, 2, FIELD_T)
    assert (record.ends == SAMPLES).all()
    assert error_rad(weighted.terms, terms) < 0.3 * error_rad(alike.terms, terms)


def test_the_residual_is_what_the_order_leaves_unexplained():
    probes = probes_of(24)
    phases = phases_of(played(), probes) + noise((24, SAMPLES), 0.02).real
    fit = fit_terms(record_of_phases(phases, STEP_S, probes), probes, 3, FIELD_T)
    assert fit.residual_order == 3
    assert fit.residual_rad == pytest.approx(0.02 * np.sqrt(8 / 24), rel=0.1)


LATE = TIMES > 0.006
SIGNAL_DEATHS = {
    "silent": lambda signal: signal * ~LATE,
    "decayed": lambda signal: signal * np.exp(-TIMES / 0.0012),
    "dephased": lambda signal: signal * np.sinc(TIMES / 0.006),
    "stuck": lambda signal: np.where(LATE, signal[6000], signal),
    "not finite": lambda signal: np.where(LATE, np.nan, signal),
}
PHASE_DEATHS = {
    "stuck": lambda phase: np.where(LATE, phase[6000], phase),
    "zeroed": lambda phase: phase * ~LATE,
    "not finite": lambda phase: np.where(LATE, np.nan, phase),
    "noise": lambda phase: np.unwrap(np.where(LATE, np.angle(noise(phase.shape, 1)), phase)),
}


def check_death(record, fit, terms, probe):
    assert np.flatnonzero(record.ends < SAMPLES).tolist() == [probe]
    assert 4000 < record.ends[probe] < 7000
    assert fit.last_order == 2
    second_order = terms * [*[1] * 9, *[0] * 7, *[1] * 4]
    assert error_rad(fit.terms, terms) < error_rad(second_order, terms)


@pytest.mark.parametrize("death", SIGNAL_DEATHS)
@pytest.mark.parametrize("probe", [2, 11])
def test_a_dying_signal_costs_less_than_the_third_order(death, probe):
    terms, probes = played(), probes_of()
    signals = np.exp(1j * phases_of(terms, probes))
    signals[probe] = SIGNAL_DEATHS[death](signals[probe])
    check_death(*from_signals(signals + noise(signals.shape, 1e-3 * (death != "stuck")), probes), terms, probe)


@pytest.mark.parametrize("death", PHASE_DEATHS)
def test_a_dying_phase_is_told_by_the_others_and_leaves_no_jump(death):
    terms, probes = played(), probes_of()
    phases = phases_of(terms, probes)
    phases[5] = PHASE_DEATHS[death](phases[5])
    record = record_of_phases(phases, STEP_S, probes)
    fit = fit_terms(record, probes, 3, FIELD_T)
    check_death(record, fit, terms, 5)
    assert np.abs(np.diff((fit.terms - terms) @ HEAD, axis=0)).max() < 0.01
    assert error_rad(fit.terms[:4500], terms[:4500]) < 1e-3


@pytest.mark.parametrize(("dead", "order"), [(1, 2), (7, 2), (8, 1), (12, 1)])
def test_the_orders_that_the_others_determine_stay_exact(dead, order):
    terms, probes = played(order), probes_of()
    signals = np.exp(1j * phases_of(terms, probes))
    for number, probe in enumerate(np.random.default_rng(0).permutation(16)[:dead]):
        signals[probe, 700 * number :] = 0
    _, fit = from_signals(signals, probes)
    assert fit.last_order == order
    assert error_rad(fit.terms, terms) < 0.01


def test_a_probe_that_sees_no_field_is_not_stuck():
    positions = np.vstack([POSITIONS[:15], [0, 0.1, 0]])
    probes = Probes(positions, np.zeros(16))
    assert (record_of_phases(np.outer(positions[:, 0], 1e5 * TIMES), STEP_S, probes).ends == SAMPLES).all()


def test_a_nonlinear_gradient_coil_condemns_no_probe(shared):
    data = np.load(shared / "data/brain-7t-field-camera/spiral_third_order.npz")
    terms, probes = np.hstack([data["kspha"], data["kconc"]]).astype(float)[::4], probes_of()
    phases = phases_of(terms, probes, 4 * STEP_S)
    assert (record_of_phases(phases, 4 * STEP_S, probes).ends == len(terms)).all()


def silenced(stream, probes, share=0.5):
    def silence(waveform):
        data = waveform.data.copy()
        data.reshape(-1, 2, data.shape[1])[probes, :, round(share * data.shape[1]) :] = 0
        return changed(waveform, data=data)

    return Stream(stream.header, [silence(m) if isinstance(m, Waveform) else m for m in stream.messages])


def test_with_a_dying_probe_the_image_is_no_worse_than_one_of_second_order(caplog):
    exam = exam_of(fields="probe_signals", deviation=2.0, repetitions=2, reuse_signal=True)
    with caplog.at_level(logging.INFO):
        image, _ = images_of(exam, silenced(exam.scan(), [6]))
    warnings = [record.message for record in caplog.records if record.levelno == logging.WARNING]
    assert len(warnings) == 2
    assert "Probe 7 " in warnings[0]
    assert "only order 2" in warnings[1]
    assert "fitted to order 3, condition" in caplog.text
    assert exam.nrmse(image) < exam.nrmse(images_of(exam, max_order=2)[0])


def test_too_few_probes_fail_the_image():
    (failure,) = encoded(silenced(exam_of(fields="probe_signals").scan(), slice(13)))
    assert "13 of its 16 probes fail" in failure.reason


def test_probes_in_one_plane_are_refused():
    flat = ",".join(map(str, (POSITIONS * [1, 1, 0]).ravel()))
    stream = with_header(
        exam_of(fields="probe_signals").scan(), r"(probePositions_m</name>\s*<value>)[^<]*", rf"\g<1>{flat}"
    )
    with pytest.raises(InputError, match="one plane"):
        encoded(stream)
