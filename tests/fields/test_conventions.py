"""A scan that is written in another convention, and says so by a setting, gives the solver the same problem."""

import numpy as np
import pytest

from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Waveform
from gadgets.simulation import Stream
from gadgets.simulation.camera import probe_positions_m
from gadgets.simulation.physics import basis, patient_to_scanner
from nfsense_core.errors import InputError
from tests.fields.support import demodulated, encoded, phase_error, with_parameters
from tests.support import OBLIQUE, changed, exam_of, is_readout, with_header, with_readouts

SAME = 2e-4  # rad; float32 terms
SECOND_ORDER = (1,) * 9 + (0,) * 7 + (1,) * 4
TURNED = np.array([[0, 0, -1], [1, 0, 0], [0, 1, 0]])  # what `-z,+x,+y` says


def scan_of(**protocol):
    return exam_of(**OBLIQUE, coils=2, oversampling=1, **protocol).scan()


def with_traj(stream, change):
    return with_readouts(stream, lambda readout: changed(readout, traj=change(readout.traj)))


def undescribed(stream):
    return with_header(stream, "kBasisMask", "other")


def with_channels(stream, change):
    def made(waveform):
        return changed(waveform, data=change(waveform.data.view(np.float32)).astype(np.float32).view(np.uint32))

    return Stream(stream.header, [made(m) if isinstance(m, Waveform) else m for m in stream.messages])


def axes_of(stream):
    """Read, phase and slice along the scanner's axes, and the position in metres there."""
    head = next(filter(is_readout, stream.messages)).head
    vectors = np.array([head.read_dir, head.phase_dir, head.slice_dir, head.position]) @ patient_to_scanner("HFS").T
    return vectors[:3], vectors[3] * 1e-3


def same(found, expected):
    return phase_error(found, expected) < SAME


@pytest.mark.parametrize("terms", [4, 20, SECOND_ORDER])
def test_k0_may_come_fourth(terms):
    scan = scan_of(fields="described", terms=terms)
    moved = undescribed(with_traj(scan, lambda traj: traj[:, [1, 2, 3, 0, *range(4, traj.shape[1])]]))
    assert same(demodulated(moved, traj_layout="k0_fourth"), demodulated(scan))
    with pytest.raises(InputError, match="Set traj_layout"):
        encoded(moved)


def test_a_column_of_times_places_the_lines_of_a_joined_readout():
    scan = scan_of(fields="described", terms=(0,) + (1,) * 19, pieces=3, piece_gap_us=70.0)
    pieces = list(filter(is_readout, scan.messages))
    times = 0.02 + encoded(scan)[0].shots[0].times_s
    traj = np.insert(np.vstack([piece.traj for piece in pieces]), 3, times, axis=1)
    joined = changed(pieces[-1], data=np.hstack([piece.data for piece in pieces]), traj=traj, idx={"segment": 0})
    stream = undescribed(with_header(Stream(scan.header, [joined]), "<echo_spacing>.*</echo_spacing>", ""))
    assert same(demodulated(stream, traj_layout="time_fourth"), demodulated(scan))
    with pytest.raises(InputError, match="not the time"):
        encoded(scan_of(fields="described"), traj_layout="time_fourth")


def test_a_plain_traj_may_carry_k0():
    scan = scan_of(fields="plain", traj_unit="cycles/fov")

    def drifted(readout):
        k0 = np.linspace(0, 3, len(readout.traj))
        return changed(readout, data=readout.data * np.exp(1j * k0), traj=np.column_stack([readout.traj, 0 * k0, k0]))

    assert same(demodulated(with_readouts(scan, drifted), traj_layout="plain_k0"), demodulated(scan))


@pytest.mark.parametrize("first", [0, 1])
def test_terms_may_be_rotated_to_the_slice(first):
    scan = scan_of(fields="described", terms=4)
    axes, _ = axes_of(scan)
    rotated = with_traj(scan, lambda traj: np.column_stack([traj[:, first:1], traj[:, 1:] @ axes.T]))
    assert same(demodulated(rotated, traj_layout="rotated"), demodulated(scan, k0="off" if first else "on"))


def test_an_axis_map_turns_every_order():
    """The terms of a camera with other axes are found by fitting the same field in its coordinates."""
    points = np.random.default_rng(0).uniform(-0.1, 0.1, (50, 3))
    change = np.linalg.lstsq(basis(points @ TURNED.T)[:16].T, basis(points)[:16].T, rcond=None)[0]
    scan = scan_of(fields="described", terms=16, camera_noise_mrad=0)
    turned = with_traj(scan, lambda traj: traj @ change.T)
    assert same(demodulated(turned, axis_map="-z,+x,+y"), demodulated(scan))
    scan = scan_of(terms=16, camera_noise_mrad=0)
    assert same(demodulated(with_channels(scan, lambda k: change @ k), axis_map="-z,+x,+y"), demodulated(scan))


def test_an_axis_map_moves_probes_and_keeps_their_concomitant_fields():
    scan = scan_of(fields="probe_phases", field_strength_t=0.1)
    listed = ",".join(map(str, (probe_positions_m(16) @ TURNED.T).ravel()))
    turned = with_header(scan, r"(probePositions_m</name>\s*<value>)[^<]*", rf"\g<1>{listed}")
    assert same(demodulated(turned, axis_map="-z,+x,+y"), demodulated(scan))


def test_an_axis_map_orders_the_columns_of_a_plain_traj():
    scan = scan_of(fields="plain", matrix=(32, 24), fov_mm=(216.0, 180.0))
    swapped = with_traj(scan, lambda traj: traj[:, ::-1] * [-1, 1])
    assert same(demodulated(swapped, axis_map="-y,+x,+z"), demodulated(scan))
    with pytest.raises(InputError, match="must end in z"):
        encoded(scan, axis_map="z,y,x")


def test_terms_may_be_in_cycles_and_k0_negated():
    scan = scan_of()
    assert same(demodulated(with_channels(scan, lambda k: k / (2 * np.pi)), term_unit="cycles"), demodulated(scan))
    negated = with_channels(scan, lambda k: np.vstack([-k[:1], k[1:]]))
    assert same(demodulated(negated, k0="negated"), demodulated(scan))


def as_skope_converts(scan, undone):
    """Positions in metres and scanner axes, behind two synchronisation shots with the first readout's counters."""
    axes, position = axes_of(scan)
    geometry = dict(zip(("read_dir", "phase_dir", "slice_dir", "position"), map(tuple, [*axes, position]), strict=True))

    def converted(readout):
        sync = changed(readout, data=readout.data * 50, flags=1 << (ismrmrd.ACQ_USER1 - 1))
        return [sync, sync, changed(readout, **geometry)]

    return with_parameters(with_readouts(scan, converted), undoFieldOfViewShifts=undone)


def test_skopes_converter_is_known_by_its_header():
    scan = scan_of(fields="described")
    assert same(demodulated(as_skope_converts(scan, 1)), demodulated(scan))


def test_the_shift_that_skopes_converter_leaves_in_spirals_needs_the_setting():
    scan = scan_of(fields="described", camera_noise_mrad=0)
    axes, position = axes_of(scan)
    in_plane = axes[:2].T @ axes[:2] @ position
    shifted = with_readouts(scan, lambda r: changed(r, data=r.data * np.exp(-1j * r.traj[:, 1:4] @ in_plane)))
    with pytest.raises(InputError, match="fov_shift"):
        encoded(as_skope_converts(shifted, 0))
    assert same(demodulated(as_skope_converts(shifted, 0), fov_shift="read,phase"), demodulated(scan))


def test_the_shift_of_a_plain_traj_moves_with_the_delay():
    late = scan_of(fields="plain", trajectory="epi", dwell_us=5.0, camera_delay_us=15.0)
    aligned = scan_of(fields="plain", trajectory="epi", dwell_us=5.0)
    assert phase_error(demodulated(late, delay_us=15), demodulated(aligned)[:, :, :-3]) < 1e-3


def test_the_measured_trajectory_stands_in_for_a_missing_nominal_one():
    scan = scan_of(fov_shift_in_data=True, deviation=0.0)
    bare = with_traj(scan, lambda traj: traj[:, :0])
    assert phase_error(demodulated(bare, fov_shift="all"), demodulated(scan)) < 1e-3
    assert "fov_shift=read,phase" in encoded(bare)[0].reason


def test_the_nominal_trajectory_has_its_own_delay():
    scan = scan_of(fov_shift_in_data=True, dwell_us=5.0)
    early = with_traj(scan, lambda traj: np.vstack([traj[:1], traj[:1], traj[:-2]]))
    assert phase_error(demodulated(early), demodulated(scan)) > 0.05
    assert phase_error(demodulated(early, fov_shift_delay_us=10), demodulated(scan)) < 2e-3


def test_a_density_weight_in_the_nominal_trajectory_does_not_cost_the_waveforms():
    scan = scan_of(trajectory="stack", slices=4, matrix=16, readout_ms=3.0, fov_shift_in_data=True)
    weighted = with_traj(scan, lambda traj: np.column_stack([traj[:, :2], np.ones(len(traj))]))
    assert same(demodulated(weighted, traj_layout="in_plane"), demodulated(scan))


def test_a_recording_of_zeros_fails_its_image():
    assert "all zero" in encoded(with_channels(scan_of(), np.zeros_like))[0].reason


def compensated(scan, *, sign=1, send=True):
    """As if the scanner had taken a phase out of the data, which follows each readout as a waveform."""

    def phase(times_s):
        return 0.8 * np.sin(900 * times_s) + 100 * times_s

    def compensate(readout):
        head = ismrmrd.WaveformHeader(waveform_id=1500, scan_counter=readout.head.scan_counter, sample_time_us=10)
        bits = phase(np.arange(-5, 1300) * 1e-5).astype(np.float32).view(np.uint32)[None]
        times_s = np.arange(readout.data.shape[1]) * readout.head.sample_time_us * 1e-6
        waveforms = [changed(Waveform(head, part)) for part in np.array_split(bits, 2, axis=1)]
        return [changed(readout, data=readout.data * np.exp(-sign * 1j * phase(times_s))), *waveforms * send]

    entry = (
        "<waveformInformation><waveformName>ecc_phase</waveformName><waveformType>other</waveformType><userParameters>"
        "<userParameterLong><name>waveformId</name><value>1500</value></userParameterLong>"
        "<userParameterDouble><name>firstSample_us</name><value>-50</value></userParameterDouble>"
        "</userParameters></waveformInformation></ismrmrdHeader>"
    )
    return with_header(with_readouts(scan, compensate), "</ismrmrdHeader>", entry)


@pytest.mark.parametrize(
    ("protocol", "sign"),
    [({"slices": 2}, 1), ({"fields": "described"}, 1), ({"vendor": "Philips", "fov_shift_in_data": True}, -1)],
)
def test_the_eddy_current_compensation_is_put_back(protocol, sign):
    scan = scan_of(**protocol)
    assert same(demodulated(compensated(scan, sign=sign)), demodulated(scan))


def test_the_compensation_stays_where_no_k0_takes_its_place():
    for scan, settings in ((scan_of(), {"k0": "off"}), (scan_of(fields="plain"), {})):
        (image,) = encoded(stream := compensated(scan), **settings)
        np.testing.assert_array_equal(image.shots[0].data.T, next(filter(is_readout, stream.messages)).data)


def test_a_missing_compensation_fails_the_image():
    assert "no eddy-current phase" in encoded(compensated(scan_of(), send=False))[0].reason
