import json
import struct
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gadgets.hosts.health import is_healthy
from gadgets.mrd.wire import CLOSE, encode
from gadgets.settings.config import shipped_config, with_properties
from gadgets.simulation import Stream
from tests.online.support import (
    Peer,
    calibrate,
    exchange,
    inner_config,
    named,
    offline,
    opened,
    prescan_of,
    scan_of,
    serving,
    small_exam,
    text,
    wait_until,
)
from tests.support import changed, difference, is_readout, with_header, with_readouts


def parameters(**values):
    return json.dumps({"version": "1.1.0", "parameters": values})


def chain(**properties):
    return text(2, with_properties(shipped_config("nfsense"), properties))


def test_online_images_are_the_offline_ones(server, exam):
    peer = exchange(server.port, scan_of(exam))
    assert peer.texts == []
    assert [image.to_bytes() for image in peer.images] == [image.to_bytes() for image in offline(exam)]


def test_an_image_leaves_before_the_next_slice_is_sent(server, exam):
    scan = scan_of(exam)
    count = 1 + next(index for index, message in enumerate(scan.messages) if is_readout(message))
    peer = Peer(server.port).send(opened(scan, count=count))
    wait_until(lambda: peer.images)
    peer.finish(b"".join(map(encode, scan.messages[count:])) + CLOSE)
    assert difference(peer.images, offline(exam)) == 0


def test_all_waveforms_may_come_first(server, exam):
    scan = scan_of(exam)
    reordered = Stream(scan.header, sorted(scan.messages, key=lambda message: hasattr(message, "traj")))
    assert difference(exchange(server.port, reordered).images, offline(exam)) == 0


@pytest.mark.parametrize(
    ("config", "given"),
    [
        (chain(iterations="3"), None),
        (inner_config(iterations=3), None),
        (chain(iterations="9"), parameters(iterations="3")),
        (named("nfsense"), parameters(iterations=3.0, outputphase="False", delayUs="", tolerance=None)),
        (named("NFSENSE.XML"), ("\ufeff" + parameters(Iterations=3) + "\r\n\0").encode()),
        (named("nfsense"), '{"iterations": 3}'.encode("utf-16")),
        (named("other"), parameters(config="nfsense", customconfig="", iterations=3)),
        (named("other"), parameters(config="other", customconfig="nfsense.xml", iterations=3)),
        (text(2, "nfsense\0"), parameters(iterations=3)),
        (text(2, parameters(iterations=3)), "not JSON, but a remark"),
        (b"", parameters(iterations=3)),
    ],
    ids=range(11),
)
def test_ways_to_give_a_setting(server, exam, config, given):
    peer = exchange(server.port, scan_of(exam), config, given)
    assert peer.texts == []
    assert [image.meta["nfsense_iterations"] for image in peer.images] == ["3", "3"]


def test_only_open_recon_gives_settings_in_the_header(server, exam):
    entry = "<userParameterLong><name>iterations</name><value>2</value></userParameterLong>"
    scan = with_header(scan_of(exam), "<waveformInformation>", rf"<userParameters>{entry}</userParameters>\g<0>")
    image = exchange(server.port, scan, named("openrecon"), parameters(config="nfsense")).images[0]
    assert (image.meta["nfsense_iterations"], image.data.dtype) == ("2", np.int16)
    assert exchange(server.port, scan).images[0].meta["nfsense_iterations"] == "4"


@pytest.mark.parametrize(
    ("config", "given", "reason"),
    [
        (named("../xml_configs/nfsense.xml"), None, "no config"),
        (named("nfsense"), parameters(customconfig="os"), "no config"),
        (chain(cache_dir="elsewhere"), None, "cannot set cache_dir"),
        (inner_config(threads=64), None, "cannot set threads"),
        (None, parameters(savestreams="elsewhere"), "cannot set save_streams"),
        (None, parameters(memory_gb=1000), "cannot set memory_gb"),
        (None, parameters(iteration=3), "Did you mean iterations"),
        (None, parameters(iterations="many"), "iterations cannot be"),
        (None, '{"parameters": {"iterations": 3,}}', "as JSON"),
        (None, '// mine\n{"parameters": {"iterations": 3}}', "as JSON"),
        (None, '[{"iterations": 3}]', "not an object"),
        (None, '{"delay_us": NaN}', "delay_us cannot be 'nan'"),
        (None, '{"parameters": [3]}', "not an object"),
        (None, '{"parameters": {"delay_us": 3, "delayus": 4}}', "two values"),
        (None, '{"a":' * 100_000, "as JSON"),
        (text(2, "<configuration><stream>"), None, "as XML"),
    ],
    ids=range(16),
)
def test_refused_requests(server, exam, config, given, reason):
    peer = exchange(server.port, scan_of(exam), config, given)
    assert peer.images == []
    assert [reason in error for error in peer.errors] == [True]


def test_a_warning_reaches_only_its_own_client(server, exam):
    scan = scan_of(exam)
    reshimmed = with_header(scan, r"(<H1resonanceFrequency_Hz>)\d+", r"\g<1>127000000")
    bystander = Peer(server.port).send(opened(scan))
    wait_until(lambda: bystander.images)
    warned = exchange(server.port, reshimmed, parameters=parameters(sendOriginal="False"))
    assert ["sendoriginal" in warned.warnings[0], "shim" in warned.warnings[1], len(warned.images)] == [True, True, 2]
    assert bystander.finish().texts == []


@pytest.mark.parametrize(("config", "ids"), [(None, [5, 1022, 5, 4]), (inner_config(), [1022, 8, 4])], ids=range(2))
def test_one_image_fails_and_the_other_is_sent(server, exam, config, ids):
    """Gadgetron ends the input at an error message, so it must come last."""
    scan = with_readouts(scan_of(exam), lambda m: m if m.head.idx.slice else changed(m, data=m.data * np.nan))
    peer = exchange(server.port, scan, config)
    assert peer.ids == ids
    assert "slice 0" in peer.errors[-1]


def test_gadgetron_gets_neither_texts_nor_int16(server, exam):
    assert exchange(server.port, scan_of(exam), text(2, '<?xml version="1.0"?>\n')).ids == [1022, 1022, 4]
    peer = exchange(server.port, scan_of(exam), inner_config(output_type="int16"))
    assert (peer.ids, peer.images[0].data.dtype) == ([1022, 1022, 4], np.uint16)


def test_the_noise_connection_gets_a_bare_close(server):
    stream = "<stream><gadget><classname>NoiseSummaryGadget</classname></gadget></stream>"
    assert Peer(server.port).finish(text(2, f"<configuration>{stream}</configuration>") + CLOSE).ids == [4]


def test_queries_are_answered_at_any_stage(server, exam):
    def query(number, question):
        return struct.pack("<HQQQ", 6, 0, number, len(question)) + question

    peer = Peer(server.port).finish(query(7, b"gadgetron::info") + opened(scan_of(exam)) + query(8, b"?") + CLOSE)
    assert [(number, answer.split()[0]) for number, answer in peer.responses] == [(7, "nfsense"), (8, "Unknown")]
    assert len(peer.images) == 2


def test_streams_at_once_each_get_their_own_exams_maps(server):
    exams = [small_exam(), small_exam(study="2", seed=1, rotation_deg=(0.0, 0.0, 40.0))] * 2
    calibrate(server.port, exams[1])
    expected = list(map(offline, exams))
    with ThreadPoolExecutor(4) as pool:
        peers = list(pool.map(lambda exam: exchange(server.port, scan_of(exam)), exams))
    assert [difference(peer.images, images) for peer, images in zip(peers, expected, strict=True)] == [0] * 4


def test_the_connection_limit_spares_the_health_probe(tmp_path, exam, caplog):
    with serving(tmp_path, max_connections=1) as server:
        calibrate(server.port, exam)
        first = Peer(server.port).send(opened(scan_of(exam)))
        wait_until(lambda: len(first.images) == 2)
        caplog.clear()
        assert is_healthy(server.port)
        Peer(server.port).hang_up()
        assert "max_connections" in exchange(server.port, prescan_of(exam)).errors[0]
        assert first.finish().errors == []
        assert len(exchange(server.port, scan_of(exam)).images) == 2
    assert len([record for record in caplog.records if record.levelname == "ERROR"]) == 1


@pytest.mark.parametrize("saves", [False, True])
@pytest.mark.parametrize("name", ["client_config_text", "gadgetron_to_external", "pyclient_config_name_json"])
def test_captured_clients_get_an_answer_in_their_own_dialect(shared, tmp_path, name, saves):
    with serving(tmp_path / "cache", save_streams=tmp_path if saves else "auto") as server:
        peer = Peer(server.port).finish((shared / "captures" / f"{name}.bin").read_bytes())
    assert peer.ids[-2:] == [8 if name == "gadgetron_to_external" else 5, 4]
    assert ("no config 'name'" if "json" in name else "no calibration") in peer.errors[0]
