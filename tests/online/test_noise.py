"""Noise as a measurement of its own."""

import numpy as np
import pytest

from gadgets.calibration import load_calibration
from gadgets.mrd.messages import Acquisition, Flag
from gadgets.simulation import Stream
from tests.online.support import calibrate, exchange, inner_config, offline, prescan_of, scan_of, serving
from tests.support import changed, difference, with_header


@pytest.fixture
def empty(tmp_path):
    with serving(tmp_path) as server:
        yield server


def is_noise(message):
    return isinstance(message, Acquisition) and message.has(Flag.NOISE)


def noise_of(stream, gain=1.0):
    return Stream(stream.header, [changed(m, data=m.data * gain) for m in stream.messages if is_noise(m)])


def without_noise(stream):
    return Stream(stream.header, [message for message in stream.messages if not is_noise(message)])


def numbered(stream, number):
    return with_header(stream, r"_\d</measurementID>", f"_{number}</measurementID>")


def covariance_used(server, prescan):
    assert exchange(server.port, prescan).errors == []
    return load_calibration(max(server.node.cache.folder.glob("*.cal"))).noise_covariance


def true_covariance(noise):
    samples = np.hstack([scan.data for scan in noise.messages]).astype(complex)
    return samples @ samples.conj().T / samples.shape[1] * noise.messages[0].head.sample_time_us * 1e-6


@pytest.mark.parametrize("config", [None, inner_config()], ids=["client", "Gadgetron"])
def test_noise_alone_is_no_error_and_whitens_later_streams(empty, exam, config, nfsense):
    for stream in (prescan_of(exam), scan_of(exam)):
        assert exchange(empty.port, noise_of(stream), config).ids == [4]
        peer = exchange(empty.port, without_noise(stream), config)
    assert (peer.texts, difference(peer.images, offline(exam))) == ([], 0)
    assert "and 2 noise measurement(s)" in nfsense("cache", "--cache", empty.node.cache.folder).out
    nfsense("cache", "clear", "--cache", empty.node.cache.folder)
    assert list(empty.node.cache.folder.iterdir()) == []


def test_own_noise_goes_first_then_the_one_named_then_the_newest(empty, exam):
    prescan = prescan_of(exam)
    for number in (2, 3):
        exchange(empty.port, numbered(noise_of(prescan, gain=number), number))
    named = with_header(
        prescan,
        r"<measurementID>(\w+)_\d</measurementID>",
        r"\g<0><measurementDependency><dependencyType>Noise</dependencyType><measurementID>\1_2</measurementID>"
        "</measurementDependency>",
    )
    for stream, gain in ((named, 1), (without_noise(named), 2), (without_noise(prescan), 3)):
        np.testing.assert_allclose(covariance_used(empty, stream), true_covariance(noise_of(prescan, gain)), 1e-5)


def test_channels_in_another_order_are_matched_by_label(empty, exam):
    noise = noise_of(prescan_of(exam))
    rolled = Stream(noise.header, [changed(scan, data=np.roll(scan.data, 1, axis=0)) for scan in noise.messages])
    exchange(empty.port, with_header(rolled, r">H(\d)<", lambda match: f">H{(int(match[1]) - 2) % 4 + 1}<"))
    np.testing.assert_allclose(covariance_used(empty, without_noise(prescan_of(exam))), true_covariance(noise), 1e-5)


def test_other_exams_other_coils_and_damaged_noise_are_never_used(empty, exam):
    noise = noise_of(prescan_of(exam))
    exchange(empty.port, noise)
    (path,) = empty.node.cache.folder.glob("*.noise")
    path.write_bytes(path.read_bytes()[:-10] + bytes(8) + b"\4\0")
    for other in (
        with_header(noise, "simulated-", "another-"),
        with_header(noise, ">H2<", ">N2<"),
        Stream(noise.header, [changed(scan, data=scan.data[:3]) for scan in noise.messages]),
        Stream(noise.header, [changed(scan, patient_table_position=(0, 0, 90)) for scan in noise.messages]),
    ):
        assert exchange(empty.port, other).ids == [4]
    assert covariance_used(empty, without_noise(prescan_of(exam))) is None


def test_noise_under_a_prescans_header_is_no_failed_prescan(empty, exam):
    calibrate(empty.port, exam)
    exchange(empty.port, noise_of(prescan_of(exam)))
    assert "None was cached" in exchange(empty.port, noise_of(prescan_of(exam), gain=0)).warnings[0]
    assert exchange(empty.port, scan_of(exam)).texts == []
