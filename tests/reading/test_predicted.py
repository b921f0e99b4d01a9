"""Scans that carry only their nominal trajectory, played by filters that run in time."""

import functools

import numpy as np
import pypulseq as pp
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from gadgets.hosts.replay import open_scan
from gadgets.mrd.header import parse_header
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.output.provenance import shareable_settings
from gadgets.simulation import Stream
from gadgets.simulation.physics import basis
from gadgets.simulation.response import responded, write_response
from gadgets.stages.chain import open_stream
from gadgets.stages.model.context import Context
from nfsense_core import InputError
from nfsense_core.fields.prediction import NominalPath
from tests.online.support import serving
from tests.reading.scans import (
    CELL,
    LINES,
    RIGHT,
    N,
    acquisition,
    density,
    described,
    error,
    image_of,
    stream,
    subject,
    true_maps,
)
from tests.reading.test_pulseq import SYSTEM, Builder
from tests.support import (
    GOOD,
    OBLIQUE,
    changed,
    difference,
    exam_of,
    read_images,
    results_of,
    settings_of,
    tasks_of,
    with_header,
    with_readouts,
)

TESLA, STEP_S = 0.1, 2e-6
EXAM = subject(
    field_strength_t=TESLA, rotation_deg=(50.0, -25.0, 20.0), offset_mm=(16.0, -9.0, 5.0), patient_position="FFDL"
)
GRID = EXAM.grids[0].in_frame(EXAM.to_scanner)
AXES = np.array(GRID.axes)[::-1]


@pytest.fixture(scope="module")
def girf(tmp_path_factory):
    return write_response(tmp_path_factory.mktemp("response") / "girf.npz")


def played(times, k, deviation=1.0):
    """The 20 terms as a function of time, for `k` (times, 3) along read, phase and slice."""
    harmonics = responded(k @ AXES, STEP_S, deviation)
    x, y, z = np.gradient(harmonics[:, 1:4], STEP_S, axis=0).T
    rates = np.column_stack([(x * x + y * y) / 2, z * z / 8, -x * z / 2, -y * z / 2]) / (2.675222e8 * TESLA)
    return CubicSpline(times, np.hstack([harmonics, cumulative_trapezoid(rates, dx=STEP_S, axis=0, initial=0)]))


def received(terms, nominal, since_s):
    """(coils, samples), demodulated with the `nominal` k."""
    maps = EXAM.true_maps()
    phase = terms @ basis(GRID.positions_m(maps.mask)) + 2 * np.pi * np.outer(since_s, maps.b0_hz[maps.mask])
    phase -= (nominal @ AXES @ GRID.centre_m)[:, None]
    return (maps.sensitivities[:, maps.mask] * density(EXAM)[maps.mask]) @ np.exp(1j * phase).T


RAMP, FLAT, DELAY, DWELL = 100e-6, 200e-6, 20e-6, 7.5e-6
PERIOD = 2 * RAMP + FLAT


@functools.cache
def train(blips=True):
    """Times, and k (times, 3), of a prephaser and N trapezoids. The first starts at 0."""
    times = np.arange(-300, N * PERIOD / STEP_S + 100) * STEP_S
    line, within = np.divmod(times, PERIOD)
    lobes = np.interp(within, np.cumsum([0, RAMP, FLAT, RAMP]), [0, 1, 1, 0]) * (-1) ** line * (line >= 0) * (line < N)
    read = cumulative_trapezoid(lobes, times, initial=0)
    prephaser = np.sin(np.pi / 2 * np.clip(times / 5e-4 + 1, 0, 1)) ** 2
    speed = N * CELL / (RAMP + FLAT - DELAY**2 / RAMP)
    steps = sum(np.sin(np.pi / 2 * np.clip((times - n * PERIOD) / DELAY / 2 + 0.5, 0, 1)) ** 2 for n in range(1, N))
    read = speed * read - (speed * (RAMP + FLAT) / 2 + CELL / 4) * prephaser
    return times, np.column_stack([read, blips * CELL * (steps - N // 2 * prephaser), 0 * times])


@functools.cache
def product_epi(deviation=1.0, navigators=0, late_s=0.0):
    """With no traj. The gradients come `late_s` later than the response says."""
    lines = []
    for count, blips in ((navigators, False), (N, True)):
        terms, nominal = played(*train(blips), deviation), CubicSpline(*train(blips))
        for line in range(count):
            times = line * PERIOD + DELAY + (np.arange(2 * N) + 0.5) * DWELL
            data = received(terms(times - late_s), nominal(times), times)
            flags = Flag.REVERSE * (line % 2) | Flag.PHASE_CORRECTION * (not blips)
            counters = {"kspace_encode_step_1": line if blips else N // 2, "segment": line % 2}
            lines.append(acquisition(EXAM, data, None, DWELL * 1e6, flags, **counters))
    ramps = described(etl=N, rampUpTime=100, rampDownTime=100, flatTopTime=200, acqDelayTime=20)
    return stream(EXAM, lines, "epi", LINES, ramps, encoded=(2 * N, 432))


def test_an_epi_from_its_header_is_predicted_through_its_gaps(girf):
    assert error(EXAM, image_of(EXAM, product_epi(), girf=girf)) < RIGHT
    assert error(EXAM, image_of(EXAM, product_epi(), concomitant=True)) > 5 * RIGHT


@pytest.mark.parametrize("late_s", [0.0, 5e-6])
def test_navigators_correct_only_what_the_response_leaves(late_s, girf):
    assert error(EXAM, image_of(EXAM, product_epi(navigators=3, late_s=late_s), girf=girf)) < RIGHT


def test_concomitant_terms_need_no_response_and_are_asked_for(caplog):
    scan = product_epi(deviation=0.0)
    assert error(EXAM, image_of(EXAM, scan, concomitant=True)) < RIGHT
    image_of(EXAM, scan, field_strength_t=7, iterations=1)
    assert "concomitant" not in caplog.text
    image = image_of(EXAM, scan)
    assert error(EXAM, image) > 2 * RIGHT
    assert "Set concomitant=true" in image.attribute_string
    times, k = train()
    gathered = np.diff(played(times, k, 0.0)([DELAY, N * PERIOD - DELAY])[:, 16:], axis=0)
    expected = (gathered @ basis(GRID.positions_m(EXAM.true_maps().mask))[16:]).max()
    assert float(caplog.text.partition("fields reach ")[2].split()[0]) == pytest.approx(expected, rel=0.1)


def test_cartesian_lines_each_get_a_prephaser(girf):
    times = np.arange(-400, 300) * STEP_S
    prephaser = np.sin(np.pi / 2 * np.clip((times + 6e-4) / 5e-4, 0, 1)) ** 2
    read = cumulative_trapezoid(np.clip(times / 1e-4 + 1, 0, 1), times, initial=0) * CELL / 2e-5
    read -= (read[400] + N // 2 * CELL) * prephaser
    lines, sampled = [], np.arange(2 * N) * 1e-5
    for line in range(N):
        k = np.column_stack([read, (line - N // 2) * CELL * prephaser, 0 * times])
        data = received(played(times, k)(sampled), CubicSpline(times, k)(sampled), sampled)
        lines.append(acquisition(EXAM, data, kspace_encode_step_1=line))
    scan = stream(EXAM, lines, limits=LINES, encoded=(2 * N, 432))
    assert error(EXAM, image_of(EXAM, scan, girf=girf)) < RIGHT / 3 < error(EXAM, image_of(EXAM, scan)) / 2


@pytest.fixture(scope="module")
def pulseq(tmp_path_factory):
    """A spin echo with strong gradients before it, whose eddy currents last into the readout."""
    folder, builder = tmp_path_factory.mktemp("pulseq"), Builder()
    lobe = pp.make_trapezoid("y", amplitude=2e6, flat_time=5e-4, system=SYSTEM)
    builder.sequence.add_block(lobe)
    builder.pulse(degrees=90)
    builder.sequence.add_block(lobe)
    builder.pulse(degrees=180, use="refocusing")
    builder.sequence.add_block(lobe)
    builder.epi()
    builder.sequence.write(str(folder / "scan.seq"))
    builder.sequence.read(str(folder / "scan.seq"))
    k, _, (excited,), (refocused,), sampled = builder.sequence.calculate_kspace()
    times = np.arange(-10, sampled[-1] / STEP_S + 100) * STEP_S
    areas = [gradient.antiderivative() for gradient in builder.sequence.get_gradients()]
    terms = played(times, 2 * np.pi * np.column_stack([area(times.clip(0, area.x[-1])) for area in areas]))
    data = received(terms(sampled) - 2 * terms(refocused) + terms(excited), 2 * np.pi * k.T, sampled - sampled[0])
    scan = stream(EXAM, [acquisition(EXAM, part) for part in np.split(data, 2 * N, axis=1)])
    scan = Stream(scan.header, [changed(each, scan_counter=0) for each in scan.messages])
    return scan.write(folder / "scan.h5"), folder / "scan.seq"


def merged(pulseq):
    with open_scan(pulseq[0], None, settings_of(concomitant=True), pulseq[1]) as raw:
        return Stream(raw.header.raw, list(raw.messages))


def test_a_sequences_gradients_count_from_before_the_excitation(pulseq, girf):
    def complex_error(scan):
        image = image_of(EXAM, scan, girf=girf, output="complex", iterations=40)
        return np.linalg.norm(image.data[0] - density(EXAM)) / np.linalg.norm(density(EXAM))

    scan = merged(pulseq)
    assert complex_error(scan) < RIGHT / 3
    assert complex_error(with_header(scan, "<waveformInformation>.*</waveformInformation>", "")) > 5 * RIGHT


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda data: None, "No nominal_gradients waveform came"),
        (lambda data: data[:, :40], "does not reach"),
        (lambda data: data[:4], "damaged"),
        (lambda data: data[:, ::-1], "damaged"),
        (
            lambda data: (data.view(np.float32) * np.float32([[1e3], [1], [1], [1], [1]])).view(np.uint32),
            "above the limit",
        ),
    ],
)
def test_gradients_that_are_lost_or_damaged_fail_the_image(damage, words, pulseq):
    scan = merged(pulseq)
    data = damage(scan.messages[0].data)
    scan.messages[:1] = [] if data is None else [changed(scan.messages[0], data=np.ascontiguousarray(data))]
    (failure,) = results_of(scan, true_maps(EXAM), concomitant=True)
    assert words in failure.reason


def test_a_long_tr_is_cut_to_the_same_gradients_in_each_repetition(tmp_path):
    builder = Builder()
    for _ in range(3):
        builder.pulse()
        builder.epi(range(0, N, 8))
        builder.sequence.add_block(pp.make_trapezoid("z", area=300, system=SYSTEM), pp.make_delay(7.1))
    builder.sequence.write(str(tmp_path / "scan.seq"))
    scan = stream(EXAM, [acquisition(EXAM, np.ones((4, 2 * N)))] * 9).write(tmp_path / "scan.h5")
    waveforms = [each for each in merged((scan, tmp_path / "scan.seq")).messages if not isinstance(each, Acquisition)]
    _, second, third = (each.data.view(np.float32) for each in waveforms)
    assert np.array_equal(second, third)
    assert 20e3 < second[0].max() < 25e3


def test_a_sequence_adds_no_waveforms_unless_they_are_used(pulseq):
    with open_scan(pulseq[0], None, settings_of(), pulseq[1]) as raw:
        assert all(isinstance(message, Acquisition) for message in raw.messages)


def test_a_server_predicts_by_its_own_file_alone(pulseq, girf, nfsense, tmp_path):
    (scan, seq), own = pulseq, ("--set", "self_calibrate=true", "--set", "iterations=4")
    assert nfsense("recon", scan, "--seq", seq, *own, "--set", f"girf={girf}", "-o", tmp_path / "out.h5").status == 0
    with serving(tmp_path / "cache", girf=girf) as server:
        send = ("send", scan, "--seq", seq, "--port", server.port, *own, "-o", tmp_path / "sent.h5")
        assert "A client cannot set girf" in nfsense(*send, "--set", f"girf={girf}").last_error
        assert nfsense(*send).status == 0
    assert difference(read_images(tmp_path / "sent.h5"), read_images(tmp_path / "out.h5")) < 1e-3
    assert "Cannot open the gradient response" in nfsense("serve", "--port", 0, "--set", "girf=lost.npz").last_error


def test_inspect_says_what_is_predicted(pulseq, girf, nfsense):
    out = " ".join(nfsense("inspect", pulseq[0], "--seq", pulseq[1], "--set", f"girf={girf}").out.split())
    assert "predicted from the sequence's gradients: 16 harmonics by a response up to 50 kHz" in out


SMALL = {
    "fields": "nominal",
    "field_strength_t": 0.2,
    "readout_ms": 6.0,
    "snr": None,
    "matrix": N,
    "coils": 4,
    "oversampling": 1,
}


@pytest.mark.parametrize(
    "protocol",
    [
        {"pieces": 3, "vendor": "GE", "patient_position": "HFDR", "left_handed": True},
        {"trajectory": "spiral-in", "shots": 2},
        {"multiband": 2, "slices": 2, "slice_step_mm": 40.0, "traj_unit": "1/m"},
        {"trajectory": "stack", "slices": 3, "thickness_mm": 20.0},
    ],
    ids=str,
)
def test_a_traj_gives_the_terms_that_were_played(protocol, girf):
    exam = exam_of(**SMALL, **OBLIQUE, **protocol)
    scan = with_readouts(exam.scan(), lambda each: changed(each, discard_pre=40 * (each.head.idx.segment == 0)))
    settings = settings_of(girf=girf, traj_unit=exam.protocol.traj_unit.replace("ised", "ized"))
    (task,) = open_stream(parse_header(scan.header), scan.messages, settings, Context(maps=true_maps(exam))).tasks
    expected = np.array([exam.played_terms(shot)[40:] for shot in range(exam.shots)])
    errors = (task.shots().terms - expected) @ basis(task.maps.grid.positions_m(task.maps.mask)[::7])
    assert abs(errors - errors[:, -1:]).max() < 0.1  # a prephaser's own concomitant phase stays in the image


def test_the_scanners_shift_may_follow_the_nominal_trajectory_of_another_time(girf):
    exam = exam_of(**SMALL, **OBLIQUE, traj_unit="rad/m", dwell_us=5.0)
    centre_m = np.array(exam.grids[0].axes)[:0:-1] @ exam.grids[0].centre_m

    def two_samples_ahead(readout):
        further = (np.roll(readout.traj, -2, axis=0) - readout.traj) @ centre_m
        return changed(readout, data=(readout.data * np.exp(-1j * further)).astype(np.complex64))

    def samples(scan, **settings):
        (task,) = tasks_of(scan, true_maps(exam), girf=girf, traj_unit="rad/m", **settings)
        return task.shots().data[0, :-2]

    found = samples(with_readouts(exam.scan(), two_samples_ahead), fov_shift_delay_us=10)
    np.testing.assert_allclose(found, samples(exam.scan()), rtol=1e-3)


def test_a_delay_is_found_on_top_of_the_response(tmp_path, caplog):
    caplog.set_level("INFO")
    exam = exam_of(**SMALL | {"snr": 200.0, "oversampling": 2}, **OBLIQUE, camera_delay_us=-6.0)
    image = image_of(
        exam, exam.scan(), girf=exam.write_response(tmp_path / "girf.npz"), delay_us="auto", kspace_filter=True
    )
    assert float(caplog.text.partition("The delay is ")[2].split()[0]) == pytest.approx(-6, abs=0.5)
    assert exam.nrmse(image) < GOOD


def test_a_k0_that_the_scanner_has_compensated_is_named(girf, tmp_path, caplog):
    with np.load(girf) as file:
        np.savez(tmp_path / "raw.npz", girf=file["girf"] * np.r_[15, [1] * 15][:, None], f_hz=file["f_hz"])
    exam = exam_of(**SMALL | {"snr": 200.0, "oversampling": 2}, **OBLIQUE)
    results_of(exam.scan(), true_maps(exam), girf=tmp_path / "raw.npz")
    assert "better with k0=off" in caplog.text


def test_a_series_is_predicted_once(girf, monkeypatch):
    calls, terms = [], NominalPath.terms
    monkeypatch.setattr(NominalPath, "terms", lambda *arguments: calls.append(0) or terms(*arguments))
    exam = subject(
        trajectory="spiral", deviation=0.0, shots=2, slices=2, repetitions=3, reuse_signal=True, oversampling=1
    )
    scan, settings = exam.scan(), settings_of(girf=girf, traj_unit="normalized")
    tasks = open_stream(parse_header(scan.header), scan.messages, settings, Context(maps=true_maps(exam))).tasks
    assert [len(task.encoded.shots) for task in tasks] == [2] * 6
    assert len(calls) == 2


@pytest.mark.parametrize("fields", ["field_terms", "described"])
def test_a_response_beside_measured_terms_is_refused(fields, girf, caplog):
    exam = subject(fields=fields, oversampling=1, readout_ms=3.0)
    with pytest.raises(InputError, match=r"has measured ones.*Leave girf out"):
        image_of(exam, exam.scan(), girf=girf)
    images = [image_of(exam, exam.scan(), iterations=1, concomitant=value) for value in (True, False)]
    assert np.array_equal(images[0].data, images[1].data)
    assert "concomitant=true has no effect" in caplog.text


def test_a_response_needs_the_scanners_axes(girf):
    with pytest.raises(InputError, match="Set patient_position"):
        image_of(EXAM, with_header(product_epi(), "<patientPosition>.*</patientPosition>", ""), girf=girf)
    nowhere = dict.fromkeys(("read_dir", "phase_dir", "slice_dir"), (0.0, 0.0, 0.0))
    with pytest.raises(InputError, match="Set directions"):
        image_of(EXAM, Stream(product_epi().header, [changed(m, **nowhere) for m in product_epi().messages]), girf=girf)


def test_a_band_must_hold_the_trajectory(girf):
    turn = np.linspace(0, 1, 600)
    k = N / 2 * turn * np.exp(24j * np.pi * turn)  # 12 turns in 0.18 ms
    line = acquisition(EXAM, np.ones((4, 600)), np.column_stack([k.real, k.imag]), 0.3)
    (failure,) = results_of(stream(EXAM, [line], "spiral"), true_maps(EXAM), girf=girf)
    assert "up to 50 kHz, is too narrow for its trajectory" in failure.reason


@pytest.mark.parametrize("gain", [1.0, 1.06])
def test_images_name_their_response_and_warn_of_its_gain(gain, girf, tmp_path):
    with np.load(girf) as file:
        np.savez(path := tmp_path / "site.npz", girf=gain * file["girf"], f_hz=file["f_hz"])
    meta = image_of(EXAM, product_epi(), girf=path, iterations=1).meta
    assert (meta["nfsense_girf"], "has gains of 1.06" in str(dict(meta))) == ("site.npz", gain > 1)
    assert shareable_settings(settings_of(girf=path))["girf"] == "site.npz"
