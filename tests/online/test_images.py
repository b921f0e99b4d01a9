import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gadgets.hosts.client import send
from gadgets.mrd.header import parse_header
from gadgets.mrd.images import warnings_of
from gadgets.mrd.wire import CLOSE, encode
from gadgets.stages.chain import run_chain
from gadgets.stages.model.context import Context
from nfsense_core.errors import InputError
from tests.online.support import (
    QUICK,
    Peer,
    calibrate,
    exchange,
    inner_config,
    named,
    offline,
    opened,
    scan_of,
    small_exam,
    wait_until,
)
from tests.output.cases import image_at
from tests.support import (
    OBLIQUE,
    calibration_of,
    changed,
    difference,
    images_of,
    is_readout,
    settings_of,
    with_header,
    with_readouts,
)


def dimmed(scan, factor):
    return with_readouts(scan, lambda m: m if m.head.idx.slice else changed(m, data=m.data * np.float32(factor)))


@pytest.mark.parametrize("limits", [True, False], ids=["slices declared", "no limits"])
@pytest.mark.parametrize("factor", [1e-3, 0.03, 0.2, 1.0, 3.0])
def test_integers_keep_one_scale_whatever_the_first_slice(factor, limits):
    exam = small_exam(repetitions=2, signal_change=(1.0, 1.5))
    scan = dimmed(scan_of(exam), factor)
    scan = scan if limits else with_header(scan, "<slice>.*?</slice>", "")
    floats, integers = (
        np.array([image.data for image in images_of(exam, scan, output_type=kind, **QUICK)])
        for kind in ("float32", "uint16")
    )
    assert integers.dtype == np.uint16
    assert 1280 <= integers.max() < 4095
    assert np.abs(integers - floats * (integers.max() / floats.max())).max() <= 1


def test_a_filled_first_slice_leaves_as_integers_before_the_next_is_sent(server, exam):
    scan = scan_of(exam)
    count = 1 + next(index for index, message in enumerate(scan.messages) if is_readout(message))
    peer = Peer(server.port).send(opened(scan, named("nfsense_scanner"), count=count))
    wait_until(lambda: peer.images)
    peer.finish(b"".join(map(encode, scan.messages[count:])) + CLOSE)
    expected = images_of(exam, scan, output_type="uint16", **QUICK)
    assert [image.to_bytes() for image in peer.images] == [image.to_bytes() for image in expected]
    assert (peer.images[0].data.max(), peer.texts) == (1280, [])


@pytest.mark.parametrize(
    "protocol", [{"slices": 1, "repetitions": 2, "signal_change": (0.0, 1.0)}, {"snr": None}], ids=["noise", "no noise"]
)
def test_a_first_image_that_tells_nothing_does_not_set_the_scale(protocol):
    exam = small_exam(**protocol)
    scan = scan_of(exam) if "signal_change" in protocol else dimmed(scan_of(exam), 0.01)
    first, second = (image.data.max() for image in images_of(exam, scan, output_type="uint16", **QUICK))
    assert (first < 200, second) == (True, 2048)


@pytest.mark.parametrize("scale", ["auto", 1000])
def test_images_that_wait_for_their_scale_survive_a_later_error(scale):
    exam = small_exam(slices=3, thickness_mm=8.0)

    def messages():
        yield from with_readouts(scan_of(exam), lambda m: changed(m, data=m.data / 100)).messages[:-1]
        raise InputError("cut")

    settings = settings_of(output_type="int16", output_scale=scale, **QUICK)
    results = run_chain(parse_header(scan_of(exam).header), messages(), settings, Context(maps=calibration_of(exam)))
    assert [next(results).data.dtype for _ in range(2)] == [np.int16] * 2
    with pytest.raises(InputError, match="cut"):
        next(results)


def test_a_given_scale_is_used_and_clipping_is_reported(exam, caplog):
    floats = offline(exam)[0].data
    scale = 8000 / floats.max()
    image = images_of(exam, scan_of(exam), output_type="int16", output_scale=scale, **QUICK)[0]
    assert np.abs(image.data - np.minimum(floats * scale, 4095)).max() <= 0.51
    assert "lower output_scale" in caplog.text


def test_integer_phase_and_b0_rescale_to_their_units(exam):
    options = {"output_phase": True, "output_maps": True} | QUICK
    floats, integers = (images_of(exam, scan_of(exam), output_type=kind, **options) for kind in ("float32", "uint16"))
    for exact, stored in zip(floats[1:4], integers[1:4], strict=True):
        slope, intercept = float(stored.meta.get("RescaleSlope", 1)), float(stored.meta.get("RescaleIntercept", 0))
        assert np.abs(stored.data * slope + intercept - exact.data).max() <= min(slope * 1.01, 0.51)
        assert "Quantitative" in stored.meta["DataRole"]


def test_images_carry_what_scanners_expect(exam):
    first, second = images_of(exam, scan_of(exam), output_type="uint16", delay_us=1.5, **QUICK)
    assert (first.image_index, second.image_index, first.image_type) == (1, 2, 1)
    expected = {"DataRole": "Image", "Keep_image_geometry": "1", "WindowWidth": "2048", "nfsense_delay_us": "1.5"}
    assert {name: first.meta[name] for name in expected} == expected
    assert all(first.meta.values())  # Gadgetron refuses an empty one


def test_complex_integers_are_refused(exam):
    with pytest.raises(InputError, match="output_type"):
        images_of(exam, scan_of(exam), output="complex", output_type="int16")


@pytest.fixture(scope="module")
def volume(server):
    exam = small_exam(**OBLIQUE, trajectory="stack", matrix=16, slices=4, study="volume")
    calibrate(server.port, exam)
    return exam


@pytest.mark.parametrize("config", ["nfsense_scanner", "openrecon"])
def test_a_scanner_gets_each_partition_in_its_own_place(server, volume, config):
    (whole,) = exchange(server.port, scan_of(volume), parameters='{"output_type": "uint16"}').images
    planes = exchange(server.port, scan_of(volume), named(config)).images
    assert [(plane.slice, plane.image_index, plane.matrix_size) for plane in planes] == [
        (n, n + 1, (16, 16, 1)) for n in range(4)
    ]
    thickness = volume.protocol.thickness_mm
    for n, plane in enumerate(planes):
        assert np.array_equal(plane.data[0, 0], whole.data[0, n])
        assert plane.field_of_view[2] == pytest.approx(thickness)
        np.testing.assert_allclose(
            plane.position, whole.position + (n - 2) * thickness * np.array(whole.slice_dir), 1e-5
        )


def test_a_scanners_images_suit_gadgetrons_dicom_gadget(server, volume):
    """It takes one channel of real numbers, demands a number, and applies the window to the stored values."""
    parameters = '{"output_maps": true, "output_phase": true}'
    images = exchange(server.port, scan_of(volume), named("nfsense_scanner"), parameters).images
    assert {(image.data.shape, image.data.dtype.name) for image in images} == {((1, 1, 16, 16), "uint16")}
    assert [int(image.meta["GADGETRON_ImageNumber"]) for image in images] == list(range(1, 4 * (5 + 4) + 1))
    windows = {
        image.meta["nfsense_content"]: (
            int(image.meta["GADGETRON_WindowCenter"]),
            int(image.meta["GADGETRON_WindowWidth"]),
        )
        for image in images
    }
    magnitudes = dict.fromkeys(("main", "sensitivities"), (1024, 2048))
    assert windows == magnitudes | {"phase": (2048, 4096), "b0": (2048, 400), "mask": (1, 2), "r2star": (500, 1000)}
    coils = np.array([image.data for image in images[16:32]], float).reshape(4, -1)
    assert np.linalg.norm(coils, axis=0).max() == pytest.approx(2048, abs=2)


def test_a_client_may_ask_for_the_wavelet_and_noise_maps(server):
    exam, settings = small_exam(study="noise maps"), {"regularizer": "wavelet", "iterations": 3, "output_noise": True}
    exchange(server.port, exam.prescan(), None)
    images = exchange(server.port, scan_of(exam), named("nfsense"), json.dumps(settings)).images
    assert {image.meta["nfsense_content"] for image in images} == {"main", "noise", "gfactor"}
    assert difference(images, images_of(exam, scan_of(exam), **settings)) < 1e-3


@pytest.mark.parametrize("config", [None, inner_config()], ids=["client", "Gadgetron"])
def test_a_cached_prescans_warning_is_in_every_image_and_send_prints_it_once(server, config, nfsense, tmp_path):
    exam = small_exam(study="one dead channel")
    prescan = with_readouts(exam.prescan(), lambda m: changed(m, data=m.data * np.float32([[1], [0], [1], [1]])))
    exchange(server.port, prescan, config)
    peer = exchange(server.port, scan_of(exam), config)
    assert ["Dead channels of the prescan" in warnings_of(image)[0] for image in peer.images] == [True, True]
    arguments = ["send", scan_of(exam).write(tmp_path / "scan.h5"), "-o", tmp_path / "out.h5", "--port", server.port]
    err = nfsense(*arguments).err
    assert (len(re.findall("(?m)^Warning: Dead channels of the prescan", err)), "2 of 2 image(s) carry" in err) == (
        1,
        True,
    )


def test_the_client_prints_warnings_that_come_only_in_images(caplog):
    """As through Gadgetron."""
    images = [image_at(meta={"nfsense_warnings": [f"It fits badly, by 0.{k}.", "No noise."]}) for k in (2, 3)]
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as thread:
        answer = thread.submit(send, *listener.getsockname(), [], lambda _: None)
        with listener.accept()[0] as client:
            client.recv(2)
            client.sendall(b"".join(map(encode, images)) + CLOSE)
            assert answer.result().warned_images == 2
    assert caplog.messages == ["It fits badly, by 0.2.", "No noise."]
