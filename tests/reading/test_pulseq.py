"""Pulseq scans as the Siemens converter leaves them. Their k is PyPulseq's own, which the product does not use."""

import numpy as np
import pypulseq as pp
import pytest

from gadgets.hosts.replay import open_scan
from gadgets.mrd.messages import Flag
from gadgets.sequence import pulseq_file
from tests.camera.skope import DELAY_S, write_skope
from tests.online.support import serving
from tests.reading.scans import FOV, NO_LIMITS, RIGHT, N, acquisition, error, signal, stream, subject
from tests.support import changed, difference, read_images, settings_of, with_header

SYSTEM = pp.Opts(max_grad=60, grad_unit="mT/m", max_slew=400, slew_unit="T/m/s")
THICKNESS, EXACT = 0.015, ("--set", "iterations=60", "--set", "kspace_filter=false")
EXAM = subject()


class Builder:
    def __init__(self, depth=THICKNESS):
        self.sequence = pp.Sequence(SYSTEM)
        self.sequence.set_definition("FOV", [FOV, FOV, depth])

    def pulse(self, offset_m=0.0, degrees=30, use="excitation"):
        shape = {"duration": 1e-3, "slice_thickness": THICKNESS, "return_gz": True, "system": SYSTEM, "use": use}
        rf, select, rephase = pp.make_sinc_pulse(np.deg2rad(degrees), **shape)
        rf.freq_offset = select.amplitude * offset_m
        self.sequence.add_block(rf, select)
        if use == "excitation":
            self.sequence.add_block(rephase)

    def move(self, **cells):
        areas = {axis: steps / (self.sequence.definitions["FOV"]["xyz".index(axis)]) for axis, steps in cells.items()}
        lobes = [pp.make_trapezoid(axis, area=area, duration=4e-4, system=SYSTEM) for axis, area in areas.items()]
        self.sequence.add_block(*lobes)

    def line(self, sign=1, axis="x", **labels):
        """From −(N + 2)/2 to +(N + 2)/2 cells, ramps included, with 2 N samples on the flat top."""
        gradient = pp.make_trapezoid(axis, flat_area=sign * N / FOV, flat_time=48e-5, rise_time=4e-5, system=SYSTEM)
        adc = pp.make_adc(2 * N, dwell=1e-5, delay=4e-5, system=SYSTEM)
        self.sequence.add_block(gradient, adc, *(pp.make_label(name, "SET", value) for name, value in labels.items()))

    def epi(self, lines=range(N), **labels):
        self.move(x=-N / 2 - 1, y=lines[0] - N // 2)
        for place in range(len(lines)):
            self.line((-1) ** place, **labels)
            self.move(y=lines.step)

    def converted(self, exam, folder, name="scan", piece=None, slices=None, echoes=None, k0=np.zeros_like):
        """The data and the .seq. `slices` gives each excitation's slice, and `echoes` the spin echo's time."""
        self.sequence.write(str(folder / f"{name}.seq"))
        k, _, excited, _, times = self.sequence.calculate_kspace()
        shots = np.searchsorted(excited, times) - 1
        since = times - np.array(excited)[shots] - (echoes or 0)
        sizes = [adc.num_samples for n in self.sequence.block_events if (adc := self.sequence.get_block(n).adc)]
        acquisitions = []
        for number, rows in enumerate(np.split(np.arange(len(times)), np.cumsum(sizes)[:-1])):
            data = signal(exam, 2 * np.pi * k.T[rows], since[rows], slices[shots[rows[0]]] if slices else 0)
            data *= np.exp(1j * k0(times[rows]))
            for part, samples in enumerate(np.split(data, len(rows) // (piece or len(rows)), axis=1)):
                line = acquisition(exam, samples, dwell_us=7.0, kspace_encode_step_1=number, set=part)
                acquisitions.append(changed(line, position=(0.0, 0.0, 0.0)) if slices else line)
        scan = stream(exam, acquisitions, limits=NO_LIMITS, sequence="<TE>20</TE>")
        scan = with_header(scan, r"<x>24</x>\s*<y>24</y>", "<x>64</x><y>64</y>")
        return scan.write(folder / f"{name}.h5"), folder / f"{name}.seq"


@pytest.fixture
def recon(nfsense, tmp_path):
    def run(exam, scan, seq, *words):
        maps = () if "--prescan" in words else ("--maps", exam.write_maps(tmp_path / "maps.npz"), *EXACT)
        done = nfsense("recon", scan, "--seq", seq, "-o", tmp_path / "out.h5", *maps, *words)
        assert done.status == 0, done.err
        return read_images(tmp_path / "out.h5")

    return run


def single_shot(folder, **options):
    builder = Builder()
    builder.pulse()
    builder.epi()
    return builder.converted(EXAM, folder, **options)


@pytest.mark.parametrize("piece", [None, 16])
def test_the_sequence_gives_the_trajectory_the_dwell_and_the_matrix(piece, recon, tmp_path):
    (image,) = recon(EXAM, *single_shot(tmp_path, piece=piece))
    assert error(EXAM, image) < RIGHT


def test_each_shot_has_its_own_time_since_the_excitation(recon, tmp_path):
    builder = Builder()
    for shot in range(2):
        builder.pulse()
        builder.sequence.add_block(pp.make_delay(1e-4 + 3e-3 * shot))
        builder.epi(range(shot, N, 2))
    (image,) = recon(EXAM, *builder.converted(EXAM, tmp_path))
    assert error(EXAM, image) < RIGHT


def test_a_refocusing_pulse_mirrors_k(recon, tmp_path):
    builder = Builder()
    builder.pulse(degrees=90)
    builder.move(x=5, y=-3)
    builder.pulse(degrees=180, use="refocusing")
    builder.move(x=5, y=-3)
    builder.epi()
    (image,) = recon(EXAM, *builder.converted(EXAM, tmp_path, echoes=0.005))
    assert error(EXAM, image) < RIGHT


def test_arbitrary_gradients_agree_with_pypulseq(tmp_path):
    builder, turn = Builder(), np.linspace(0, 1, 400) ** 0.8
    spiral = N / 2 / FOV * turn * np.exp(24j * np.pi * turn) * np.sin(np.pi * turn) ** 2
    limits = {"max_grad": 1e12, "max_slew": 1e18, "first": 0, "last": 0}
    builder.pulse()
    waves = [np.gradient(part, 1e-5) for part in (spiral.real, spiral.imag)]
    gradients = [pp.make_arbitrary_grad(axis, wave, **limits) for axis, wave in zip("xy", waves, strict=True)]
    builder.sequence.add_block(*gradients, pp.make_adc(1500, dwell=2.5e-6, delay=2e-5))
    scan, seq = builder.converted(EXAM, tmp_path, piece=500)
    with open_scan(scan, None, settings_of(), seq) as raw:
        k = np.concatenate([message.traj for message in raw.messages])
    assert abs(k - builder.sequence.calculate_kspace()[0][:2].T).max() < 1e-3 / FOV


@pytest.mark.parametrize("has_labels", [False, True])
def test_slices_echoes_and_repetitions_are_told_apart(has_labels, recon, tmp_path):
    exam, builder, order = subject(slices=3, thickness_mm=15.0), Builder(), [0, 2, 1] * 2
    for count, number in enumerate(order):
        builder.pulse((number - 1) * THICKNESS)
        for echo in range(2):
            builder.epi(**({"SLC": number, "REP": count // 3, "ECO": echo} if has_labels else {}))
            builder.move(x=N / 2 + 1, y=-N // 2)
    images = recon(exam, *builder.converted(exam, tmp_path, slices=order))
    found = [(image.repetition, image.slice, image.contrast) for image in images]
    assert found == [(count // 3, number, echo) for count, number in enumerate(order) for echo in range(2)]
    for image in images:
        assert image.position[:] == pytest.approx(np.multiply(exam.grids[image.slice].centre_m, 1e3), abs=0.01)
        assert error(exam, image, image.slice) < RIGHT


def test_a_volume(recon, tmp_path):
    exam, builder = subject(trajectory="stack", slices=4, thickness_mm=20.0), Builder(depth=0.08)
    for partition in range(4):
        builder.pulse()
        builder.move(z=partition - 2)
        builder.epi()
    (image,) = recon(exam, *builder.converted(exam, tmp_path))
    assert error(exam, image) < RIGHT


def test_adcs_without_an_excitation_are_noise_or_dummies(tmp_path):
    builder = Builder()
    builder.sequence.add_block(pp.make_adc(2 * N, dwell=1e-5))
    builder.line()
    builder.pulse()
    builder.line(NAV=1)
    builder.move(x=-N - 2)
    builder.epi(NAV=0)
    scan, seq = builder.converted(EXAM, tmp_path)
    with open_scan(scan, None, settings_of(), seq) as raw:
        flags = [message.head.flags for message in raw.messages]
    assert flags == [Flag.NOISE, 1 << 26, Flag.PHASE_CORRECTION, *[0] * (N - 1), Flag.LAST_IN_SLICE]


def gradient_echoes(builder, bipolar=False, read="x", has_labels=False, **labels):
    phase = "y" if read == "x" else "x"
    for line in np.random.default_rng(0).permutation(N).tolist():
        builder.pulse()
        builder.move(**{read: -N / 2 - 1, phase: line - N // 2})
        for echo in range(3):
            builder.line((-1) ** (echo * bipolar), read, **({"LIN": line, "ECO": echo} if has_labels else {}), **labels)
            builder.move(**{read: 0 if bipolar else -N - 2})
    return builder


@pytest.mark.parametrize("form", [{}, {"bipolar": True}, {"read": "y"}, {"has_labels": True}], ids=str)
def test_a_prescans_lines_and_echoes_come_from_their_k_and_time(form, recon, tmp_path):
    prescan, seq = gradient_echoes(Builder(), **form).converted(EXAM, tmp_path, "prescan")
    (image,) = recon(EXAM, *single_shot(tmp_path), "--prescan", prescan, "--prescan-seq", seq, "--set", "output_maps=1")
    inside = EXAM.inside()
    assert np.median(abs(read_images(tmp_path / "out.h5", 3)[0].data[0] - EXAM.true_maps().b0_hz)[inside]) < 1.5
    assert EXAM.nrmse(image) < 2 * RIGHT


def test_one_sequence_may_hold_the_prescan_and_the_scan(nfsense, tmp_path):
    builder = gradient_echoes(Builder(), REF=1)
    builder.pulse()
    builder.epi(REF=0)
    scan, seq = builder.converted(EXAM, tmp_path)
    assert nfsense("recon", scan, "--seq", seq, "-o", tmp_path / "out.h5").status == 0
    assert EXAM.nrmse(read_images(tmp_path / "out.h5")[0]) < 2 * RIGHT


def test_an_epi_is_no_prescan(nfsense, tmp_path):
    scan, seq = single_shot(tmp_path)
    assert "as in an EPI" in nfsense("calibrate", scan, "--seq", seq, "-o", tmp_path / "exam.cal").last_error


@pytest.mark.parametrize("saved", [lambda text: text.replace(b"\n", b"\r\n"), lambda text: b"\xef\xbb\xbf" + text])
def test_a_sequence_saved_on_windows_is_the_same(saved, recon, tmp_path, caplog):
    scan, seq = single_shot(tmp_path)
    (clean,) = recon(EXAM, scan, seq)
    seq.write_bytes(saved(seq.read_bytes()))
    assert np.array_equal(recon(EXAM, scan, seq)[0].data, clean.data)
    assert "signed" not in caplog.text


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[: text.index("[TRAP]")], "damaged"),
        (lambda text: text[: text.index("[SHAPES]") + 400], "damaged"),
        (lambda text: text.replace("[BLOCKS]", "[BLOCKS]\n1 x y"), "damaged"),
        (lambda text: text.replace("num_samples 1000", "num_samples 9000000000"), "above the limit"),
        (lambda text: text.replace("\n1 48 ", "\n1 4800000000 "), "115200000000 samples in 24 ADCs"),
        (lambda text: text.replace("\n1 48 ", "\n1 50 "), "1200 samples in 24 ADCs, and the data have 1152 in 24"),
        (lambda text: "", "not a Pulseq"),
        (lambda text: text + " " * 2**20, "larger than 1 MiB"),
    ],
)
def test_a_sequence_that_is_damaged_or_another_scans_is_refused(damage, words, nfsense, tmp_path, monkeypatch):
    monkeypatch.setattr(pulseq_file, "MOST_BYTES", 2**20)
    scan, seq = single_shot(tmp_path)
    seq.write_text(damage(seq.read_text()))
    refused = nfsense("recon", scan, "--seq", seq, "--set", "self_calibrate=true", "-o", tmp_path / "out.h5")
    assert (refused.status, words in refused.last_error, "scan.seq" in refused.last_error) == (1, True, True), (
        refused.err
    )


def test_an_edited_sequence_gets_a_warning(recon, tmp_path, caplog):
    scan, seq = single_shot(tmp_path)
    seq.write_text(seq.read_text().replace("[DEFINITIONS]", "[DEFINITIONS]\nName mine"))
    recon(EXAM, scan, seq)
    assert "changed since it was signed" in caplog.text


def test_a_camera_gives_the_terms_and_the_sequence_their_timing(recon, tmp_path):
    exam, builder = subject(offset_mm=(14.0, -9.0, 0.0)), Builder()
    builder.sequence.add_block(pp.make_digital_output_pulse("ext1", delay=5e-5, duration=1e-4))
    builder.pulse()
    builder.epi()

    def k0(times):
        return 1.5 * np.sin(times / 3e-4)

    scan, seq = builder.converted(exam, tmp_path, piece=16, k0=k0)
    times, excited = 5e-5 + DELAY_S + np.arange(14000) * 2e-6, builder.sequence.rf_times()[0][0]
    moments = [gradient.antiderivative() for gradient in builder.sequence.get_gradients()[:2]]
    k = 2 * np.pi * np.column_stack([moment(times.clip(max=moment.x[-1])) - moment(excited) for moment in moments])
    terms = np.zeros((1, len(times), 20))
    terms[0, :, 0], terms[0, :, 1:4] = k0(times), k @ np.array(exam.grids[0].axes)[:0:-1] @ exam.to_scanner.T
    camera = write_skope(tmp_path, subject(fields="field_terms"), terms)
    assert error(exam, *recon(exam, scan, seq, "--camera", camera)) < RIGHT


def test_send_puts_the_same_facts_into_the_stream(nfsense, recon, tmp_path):
    prescan, prescan_seq = gradient_echoes(Builder()).converted(EXAM, tmp_path, "prescan")
    scan, seq = single_shot(tmp_path, piece=16)
    (offline,) = recon(EXAM, scan, seq, "--prescan", prescan, "--prescan-seq", prescan_seq, *EXACT)
    with serving(tmp_path / "cache") as server:
        assert nfsense("send", prescan, "--seq", prescan_seq, "--port", server.port).status == 0
        assert (
            nfsense("send", scan, "--seq", seq, "--port", server.port, *EXACT, "-o", tmp_path / "sent.h5").status == 0
        )
    assert difference(read_images(tmp_path / "sent.h5"), [offline]) < 1e-3


def images_read(builder, folder):
    """The header's matrix, and the repetition and contrast of each image."""
    scan, seq = builder.converted(EXAM, folder)
    with open_scan(scan, None, settings_of(), seq, "scan") as raw:
        counters = {(a.head.idx.repetition, a.head.idx.contrast) for a in raw.messages if not a.has(Flag.NOT_IMAGING)}
        return raw.header.encodings[0].recon.matrix, sorted(counters)


def test_an_epis_shot_without_phase_encoding_is_set_aside(tmp_path):
    builder = Builder()
    builder.pulse()
    builder.move(x=-N / 2 - 1)
    for place in range(4):
        builder.line((-1) ** place)
    for _ in range(2):
        builder.pulse()
        builder.epi(range(0, N, 4))
    assert images_read(builder, tmp_path)[1] == [(0, 0), (1, 0)]


def test_partial_fourier_keeps_the_matrix(tmp_path):
    builder = Builder()
    builder.pulse()
    builder.epi(range(7, N, 2))
    assert images_read(builder, tmp_path)[0] == (N, N, 1)


@pytest.mark.parametrize(("shots", "is_told"), [((0, 0, 1, 0, 1), True), ((0, 0, 1), False)])
def test_repetitions_that_dummy_shots_hide_are_not_averaged_in_silence(shots, is_told, tmp_path, caplog):
    builder = Builder()
    for shot in shots:
        builder.pulse()
        builder.epi(range(4 * shot, N, 8))
    assert images_read(builder, tmp_path)[1] == [(0, 0)]
    assert ("all were averaged" in caplog.text) == is_told
