"""The simulator's streams, read back by the conventions alone."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import LinearOperator, cg

from gadgets.mrd.header import parse_header
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Acquisition, Flag, Waveform
from gadgets.simulation import Exam, Protocol, operator_sum
from gadgets.simulation.physics import PROTON_HZ_PER_T, basis
from nfsense_core import encoding_operator

OBLIQUE = {"rotation_deg": (12, -9, 25), "offset_mm": (6, -5, 9), "patient_position": "FFDR"}


def imaging(stream):
    return [m for m in stream.messages if isinstance(m, Acquisition) and not m.has(Flag.NOISE | Flag.CALIBRATION)]


def recorded_terms(exam, stream, first, times):
    entry = parse_header(stream.header).waveforms[0]
    parts = [m for m in stream.messages if isinstance(m, Waveform) and m.head.scan_counter == first.scan_counter]
    values = np.hstack([part.data for part in parts]).view(np.float32).astype(float).T
    elapsed = np.arange(len(values)) * parts[0].head.sample_time_us * 1e-6
    terms = np.zeros((len(values), 20))
    if entry.name == "field_terms":
        terms[:, np.flatnonzero(entry.parameters.numbers("kBasisMask") or np.ones(values.shape[1]))] = values
    else:
        if entry.name == "probe_signals":
            signals = values[:, ::2] + 1j * values[:, 1::2]
            values = np.unwrap(np.angle(signals / signals[0]), axis=0)
        gamma = entry.parameters.number("probeGamma_Hz_per_T") or PROTON_HZ_PER_T
        values -= 2 * np.pi * gamma * np.outer(elapsed, entry.parameters.numbers("probeOffsets_T"))
        at_probes = basis(np.reshape(entry.parameters.numbers("probePositions_m"), (-1, 3)))
        omega = 2 * np.pi * PROTON_HZ_PER_T * exam.protocol.field_strength_t
        for _ in range(3):
            terms[:, :16] = (values * PROTON_HZ_PER_T / gamma - terms[:, 16:] @ at_probes[16:]) @ np.linalg.pinv(
                at_probes[:16]
            )
            x, y, z = np.diff(terms[:, 1:4], axis=0).T
            steps = np.column_stack([(x * x + y * y) / 2, z * z / 8, -x * z / 2, -y * z / 2])
            terms[1:, 16:] = steps.cumsum(axis=0) / (omega * elapsed[1])
    start = entry.parameters.number("firstSample_us") - exam.protocol.camera_delay_us
    return CubicSpline(elapsed + start * 1e-6, terms, extrapolate=False)(times)


def read_shot(exam, stream, pieces):
    """Times, terms and samples for exp(+i·phase)."""
    protocol, head, grid = exam.protocol, pieces[0].head, exam.grids[0]
    within = np.arange(head.number_of_samples) * head.sample_time_us * 1e-6
    period = (parse_header(stream.header).echo_spacing_ms or len(within) * head.sample_time_us * 1e-3) * 1e-3
    times = np.concatenate([within + piece * period for piece in range(len(pieces))])
    data, traj = np.hstack([p.data for p in pieces]).T, np.vstack([p.traj for p in pieces])
    data = data if protocol.sign > 0 else data.conj()
    terms = recorded_terms(exam, stream, head, times) if protocol.has_waveforms else np.zeros((len(times), 20))
    if protocol.fields == "described":
        terms[:, np.flatnonzero(parse_header(stream.header).encodings[0].description.numbers("kBasisMask"))] = traj
    elif traj.size:
        units = {"normalised": grid.spacing_m, "cycles/fov": grid.fov_m, "1/m": [1] * 3, "rad/m": [2 * np.pi] * 3}
        axes = np.array([head.read_dir, head.phase_dir, head.slice_dir])
        axes = axes * 2 * np.pi / np.array(units[protocol.traj_unit])[::-1, None]
        k = traj[:, : 2 + protocol.is_3d] @ axes[: 2 + protocol.is_3d]
        data = data * np.exp(1e-3j * k @ head.position)[:, None]
        if protocol.fields == "plain":
            terms[:, 1:4] = k @ exam.to_scanner.T
    return times, terms, data


def read_shots(exam):
    stream = exam.scan()
    lines = imaging(stream)
    count = len(lines) // exam.shots
    shots = [read_shot(exam, stream, lines[first : first + count]) for first in range(0, len(lines), count)]
    return [np.array(part) for part in zip(*shots, strict=True)]


def least_squares(exam, *, b0=True, terms_used=20, iterations=15):
    times, terms, data = read_shots(exam)
    maps = exam.true_maps()
    sensitivities = maps.sensitivities[:, maps.mask].T
    shading = np.linalg.norm(sensitivities, axis=1)
    operator = encoding_operator(
        times=times,
        terms=terms[..., :terms_used],
        positions=maps.grid.positions_m(maps.mask) @ exam.to_scanner.T,
        b0_hz=maps.b0_hz[maps.mask] * b0,
        sensitivities=sensitivities / shading[:, None],
        engine="reference",
    )
    normal = LinearOperator((len(shading),) * 2, operator.normal, dtype=np.complex64)
    image = np.zeros(maps.grid.shape, complex)
    image[maps.mask] = cg(normal, operator.adjoint(data), maxiter=iterations)[0] / shading
    if not exam.protocol.trajectory.startswith("epi"):
        down, across = (np.fft.fftfreq(size) for size in image.shape[1:])
        image = np.fft.ifft2(np.fft.fft2(image) * (np.hypot(down[:, None], across) <= 0.5))
    return image


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"trajectory": "spiral-in", "vendor": "other"},
        {"shots": 3, "readout_ms": 5, "matrix": (27, 34), "fov_mm": (190, 230), "left_handed": True, **OBLIQUE},
        {"trajectory": "epi", "pieces": 2, "fields": "probe_signals"},
        {"trajectory": "epi-lines", "shots": 2, "acceleration": 2, "readout_ms": 6, "fields": "described"},
        {"trajectory": "stack", "matrix": 20, "slices": 4, "readout_ms": 4, "fields": "plain", **OBLIQUE},
    ],
    ids=str,
)
def test_least_squares_with_true_maps_finds_the_truth(changes):
    exam = Exam(Protocol(**changes))
    image = least_squares(exam)
    assert exam.array_nrmse(image) < 0.05
    assert np.abs(image)[exam.inside()].mean() == pytest.approx(exam.truth()[exam.inside()].mean(), rel=0.03)


@pytest.mark.parametrize(
    "changes",
    [
        *({"terms": count} for count in (4, 9, 16, 20)),
        {"terms": (1,) * 9 + (0,) * 7 + (1,) * 4, "waveform_parts": 3, "waveforms_first": False},
        {"camera_delay_us": 7.5, "pieces": 3, "piece_gap_us": 35},
        {"fov_shift_in_data": True, "phase_sign": -1},
        {"fields": "probe_phases", "probe_gamma_hz_per_t": 40.074e6},
        {"fields": "probe_signals", "trajectory": "spiral-in"},
        {"fields": "described", "terms": 9, "vendor": "other"},
        *({"fields": "plain", "traj_unit": unit} for unit in ("normalised", "cycles/fov", "1/m", "rad/m")),
        {"fields": "plain", "density_column": True, "phase_sign": -1},
    ],
    ids=str,
)
def test_each_field_source_explains_its_samples(changes):
    clean = {"snr": None, "camera_noise_mrad": 0.0}
    exam = Exam(Protocol(matrix=(15, 18), readout_ms=4, oversampling=1, **clean, **OBLIQUE, **changes))
    times, terms, data = read_shots(exam)
    maps, positions = exam.true_maps(), exam.grids[0].positions_m().reshape(-1, 3)
    expected = encoding_operator(
        times=times,
        terms=terms,
        positions=positions @ exam.to_scanner.T,
        b0_hz=maps.b0_hz.ravel(),
        sensitivities=maps.sensitivities.reshape(6, -1).T,
        engine="reference",
    ).forward(exam.subject.density(positions))
    assert np.linalg.norm(data - expected) < 2e-4 * np.linalg.norm(expected)
    np.testing.assert_allclose(terms[0] @ basis(positions[:9]), exam.played_terms() @ basis(positions[:9]), atol=2e-3)


def test_leaving_out_b0_or_the_higher_orders_spoils_the_image():
    exam = Exam()
    full = exam.array_nrmse(least_squares(exam))
    assert exam.array_nrmse(least_squares(exam, b0=False)) > 3 * full
    assert exam.array_nrmse(least_squares(exam, terms_used=4)) > 2 * full


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("changes", [{}, {"bipolar": True, "prescan_matrix": (33, 29)}, {"prescan_3d": True}], ids=str)
def test_an_inverse_fft_of_the_prescan_shows_the_head_and_its_field_where_the_headers_say(sign, changes):
    exam = Exam(Protocol(trajectory="epi", matrix=36, phase_sign=sign, snr=None, **OBLIQUE, **changes))
    stream, grid = exam.prescan(), exam.prescan_grids[0]
    space = parse_header(stream.header).encodings[0].encoded
    k = np.zeros((4, 6, *space.matrix[::-1]), complex)
    for line in stream.messages:
        idx, data = line.head.idx, line.data[:, ::-1] if line.has(Flag.REVERSE) else line.data
        k[idx.contrast, :, idx.kspace_encode_step_2, idx.kspace_encode_step_1] = data if sign > 0 else data.conj()
    axes, first = (2, 3, 4), grid.shape[2] - grid.shape[2] // 2
    images = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(k, axes), axes=axes), axes)[
        ..., first : first + grid.shape[2]
    ]
    maps = exam.true_maps(grid)
    echoes = (images * maps.sensitivities.conj()).sum(axis=1) / (np.abs(maps.sensitivities) ** 2).sum(axis=0)
    image = ismrmrd.Image.from_array(np.abs(echoes[:1]).astype(np.float32), transpose=False)
    image.field_of_view = tuple(np.array(grid.fov_m[::-1]) * 1e3)
    for name in ("position", "read_dir", "phase_dir", "slice_dir"):
        setattr(image, name, getattr(stream.messages[0].head, name))
    assert exam.nrmse(image) < 0.015
    b0_hz = np.angle(echoes[2] * echoes[0].conj()) / (2 * np.pi * 3e-3)
    assert np.median(np.abs(b0_hz - maps.b0_hz)[exam.truth(grid) > 0.4]) < 0.5
    image.position = tuple(np.add(image.position, (3, 0, 0)))
    assert exam.nrmse(image) > 0.1


@pytest.mark.parametrize("fields", ["probe_phases", "described"])
def test_ismrmrd_reads_back_a_written_file(fields, tmp_path):
    stream = Exam(Protocol(matrix=12, trajectory="epi-lines", acceleration=2, fields=fields)).scan(
        with_calibration=True
    )
    acquisitions = [m for m in stream.messages if isinstance(m, Acquisition)]
    with ismrmrd.Dataset(stream.write(tmp_path / "scan.h5"), mode="r") as file:
        header = ismrmrd.xsd.CreateFromDocument(file.read_xml_header())
        assert [encoding.trajectory.value for encoding in header.encoding] == ["epi", "cartesian"]
        assert file.number_of_acquisitions() == len(acquisitions)
        line, last = file.read_acquisition(4), file.read_acquisition(len(acquisitions) - 1)
        assert line.is_flag_set(20) and line.encoding_space_ref == 1
        assert bytes(last.getHead()) == bytes(acquisitions[-1].head)
        np.testing.assert_array_equal(last.data, acquisitions[-1].data)
        np.testing.assert_array_equal(last.traj, acquisitions[-1].traj)
        for number, waveform in enumerate(m for m in stream.messages if isinstance(m, Waveform)):
            np.testing.assert_array_equal(file.read_waveform(number).data, waveform.data)


def test_noise_scans_and_readouts_have_the_stated_covariance():
    protocol = Protocol(scale=1e-6)
    exam = Exam(protocol)
    stream, clean = exam.scan(), Exam(replace(protocol, snr=None)).scan()
    for noise, dwell_us in [
        (np.hstack([m.data for m in stream.messages[:4]]), stream.messages[0].head.sample_time_us),
        (imaging(stream)[0].data - imaging(clean)[0].data, imaging(stream)[0].head.sample_time_us),
    ]:
        measured = np.cov(noise) * dwell_us * 1e-6
        assert np.linalg.norm(measured - exam.noise_covariance) < 0.1 * np.linalg.norm(exam.noise_covariance)


def test_a_long_series_sums_once_and_follows_its_signal_change():
    calls = []

    def counted(density, **problem):
        calls.append(density)
        return operator_sum(density, **problem)

    protocol = Protocol(matrix=16, repetitions=60000, reuse_signal=True, signal_change=(1, 1.5), fields="described")
    exam = Exam(replace(protocol, noise_scans="neither", snr=1e4), summation=counted)
    first, second, third = (m.data for m in islice(exam.lazy_scan().messages, 3))
    assert len(calls) == 1
    assert np.linalg.norm(second) / np.linalg.norm(first) == pytest.approx(1.5, rel=1e-3)
    assert 0 < np.linalg.norm(third - first) < 1e-2 * np.linalg.norm(first)


def test_every_shot_slice_and_repetition_plays_its_own_fields():
    exam = Exam(Protocol(shots=2, slices=2, repetitions=2))
    k0 = [exam.played_terms(*index)[-1, 0] for index in np.ndindex(2, 2, 2)]
    assert len(set(k0)) == 8
