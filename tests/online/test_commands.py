import socket
import threading
from contextlib import contextmanager

import nibabel
import numpy as np
import pytest

from gadgets.mrd.wire import CLOSE, Id, encode, read_items
from gadgets.settings import Settings
from gadgets.settings.config import config_properties, shipped_config, shipped_configs
from gadgets.settings.declaration import declarations
from gadgets.simulation import Stream
from tests.camera.skope import unmonitored, write_skope
from tests.online.support import (
    Peer,
    calibrate,
    exchange,
    inner_config,
    offline,
    opened,
    prescan_of,
    scan_of,
    serving,
    text,
    wait_until,
)
from tests.support import changed, difference, read_images, stream_bytes, with_readouts


@pytest.fixture
def scan(exam, tmp_path):
    return scan_of(exam).write(tmp_path / "scan.h5")


@contextmanager
def other_server(answer):
    """Reads one whole stream into `received`, and sends `answer`."""
    received = []

    def attend():
        with listener.accept()[0] as peer, peer.makefile("rb") as source:
            received.extend(read_items(source))
            peer.sendall(answer)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=attend, daemon=True).start()
        yield listener.getsockname()[1], received


def test_send_a_prescan_and_then_a_scan(nfsense, exam, scan, tmp_path):
    prescan, output = prescan_of(exam).write(tmp_path / "prescan.h5"), tmp_path / "out.h5"
    with serving(tmp_path / "cache") as server:
        early = nfsense("send", scan, "-o", output, "--port", server.port)
        assert (early.status, "no calibration" in early.last_error) == (1, True)
        assert nfsense("send", prescan, "-o", output, "--port", server.port).status == 0
        assert not output.exists()
        assert nfsense("send", scan, "-o", output, "--port", server.port).status == 0
        assert nfsense("send", scan, "--port", server.port).status == 2
    assert difference(read_images(output), offline(exam)) == 0


def test_send_a_config_file_with_settings_on_top(nfsense, server, scan, tmp_path):
    config, output = tmp_path / "mine.xml", tmp_path / "out.h5"
    config.write_text(shipped_config("nfsense_scanner").decode(), "utf-16")
    arguments = ("send", scan, "-o", output, "--port", server.port, "--config", config)
    for assignments, iterations in (((), "4"), (("--set", "iterations=2", "--set", "hdf5_group=dataset"), "2")):
        assert nfsense(*arguments, *assignments).status == 0
        image = read_images(output)[0]
        assert (image.data.dtype, image.meta["nfsense_iterations"]) == (np.uint16, iterations)


def test_send_takes_an_inner_config_and_writes_nifti(nfsense, server, scan, tmp_path):
    config, output = tmp_path / "inner.xml", tmp_path / "out.nii"
    config.write_bytes(inner_config(iterations=2)[6:])
    assert nfsense("send", scan, "-o", output, "--port", server.port, "--config", config).status == 0
    assert nibabel.load(output).shape[:3] == (24, 24, 2)


def test_send_merges_a_cameras_files(nfsense, server, exam, tmp_path):
    scan, camera = unmonitored(exam).write(tmp_path / "scan.h5"), write_skope(tmp_path, exam)
    assert nfsense("send", scan, "--camera", camera, "-o", tmp_path / "out.h5", "--port", server.port).status == 0
    assert difference(read_images(tmp_path / "out.h5"), offline(exam)) < 1e-3


def test_send_writes_the_other_images_when_one_fails(nfsense, server, exam, tmp_path):
    scan = with_readouts(scan_of(exam), lambda m: m if m.head.idx.slice else changed(m, data=m.data * np.nan))
    result = nfsense("send", scan.write(tmp_path / "scan.h5"), "-o", tmp_path / "out.h5", "--port", server.port)
    assert (result.status, "slice 0" in result.last_error) == (1, True)
    assert difference(read_images(tmp_path / "out.h5"), offline(exam)[1:]) == 0


def test_send_does_not_pass_off_a_cut_file_as_whole(nfsense, server, exam, tmp_path):
    (tmp_path / "cut.mrd").write_bytes(stream_bytes(scan_of(exam))[:-100])
    result = nfsense("send", tmp_path / "cut.mrd", "-o", tmp_path / "out.h5", "--port", server.port)
    assert (result.status, "Error: " in result.err, (tmp_path / "out.h5").exists()) == (1, True, False)


@pytest.mark.parametrize(
    ("with_image", "rest", "reason"),
    [
        (False, CLOSE, "no image and gave no reason"),
        (True, b"", "broke off"),
        (True, text(5, "[external] ERROR: Errors received: \nit failed\n") + CLOSE, "it failed"),
        (True, text(5, "nfsense: it failed") + CLOSE, "it failed"),
        (False, b"HTTP/1.1 400", "not MRD"),
    ],
    ids=["silence", "death", "gadgetron", "gadget", "http"],
)
def test_send_fails_and_keeps_the_old_output(nfsense, exam, scan, tmp_path, with_image, rest, reason):
    output = tmp_path / "out.h5"
    output.write_text("old")
    with other_server(encode(offline(exam)[0]) * with_image + rest) as (port, received):
        result = nfsense("send", scan, "-o", output, "--port", port, "--config", "theirs.xml")
    assert (result.status, reason in result.last_error, output.read_text()) == (1, True, "old")
    assert (received[0].id, received[0].text) == (Id.CONFIG_NAME, "theirs.xml")


def test_ports_that_are_closed_or_taken(nfsense, server, scan, tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        result = nfsense("send", scan, "-o", tmp_path / "out.h5", "--port", unused.getsockname()[1])
    assert (result.status, "Cannot connect" in result.last_error) == (1, True)
    result = nfsense("serve", "--port", server.port, "--cache", tmp_path)
    assert (result.status, "Cannot listen" in result.last_error) == (1, True)


def test_a_failed_scan_is_saved_whole_and_replays(nfsense, exam, tmp_path):
    saved, output, raw = tmp_path / "saved", tmp_path / "out.h5", opened(scan_of(exam))
    with serving(tmp_path / "cache", save_streams=saved) as server:
        peer = Peer(server.port).send(raw[:-100])
        wait_until(lambda: peer.errors)
        assert peer.ids == [5]  # a close message would make the client stop
        peer.finish(raw[-100:] + CLOSE)
        (scan,) = saved.glob("*.mrd")
        calibrate(server.port, exam)
        (prescan,) = set(saved.glob("*.mrd")) - {scan}
        Peer(server.port).send(raw[:-100]).hang_up()
        wait_until(lambda: list(saved.glob("*-cut.mrd")))
    assert nfsense("recon", scan, "--prescan", prescan, "--config", scan.with_suffix(".xml"), "-o", output).status == 0
    assert difference(read_images(output), offline(exam)) < 1e-5
    assert {path.stat().st_mode & 0o777 for path in saved.iterdir()} == {0o600}


def test_a_stream_that_cannot_be_saved_is_still_reconstructed(server, exam, scan):
    with serving(server.node.cache.folder, save_streams=scan / "below a file") as saving:
        peer = exchange(saving.port, scan_of(exam))
    assert (len(peer.images), "could not be saved" in peer.warnings[0]) == (2, True)


def test_configs_go_into_an_installation_and_spare_edits(nfsense, tmp_path, monkeypatch):
    folder = tmp_path / "share/gadgetron/config"
    monkeypatch.setenv("GADGETRON_HOME", str(tmp_path))
    assert nfsense("configs").status == nfsense("configs", tmp_path).status == 0
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == shipped_configs()
    assert "--force" in nfsense("configs", "--connect", "node:9002").last_error
    assert nfsense("configs", "--connect", '"/><x:1').status == 2
    assert nfsense("configs", "--connect", "node:9002", "--force").status == 0
    assert '<connect address="node" port="9002"/>' in (folder / "nfsense_connect.xml").read_text()


def test_configs_of_the_first_release_are_renewed(nfsense, tmp_path):
    earlier = shipped_config("nfsense.xml").replace(
        b'<!-- <property name="delay_us" value="1.5"/> -->', b'<property name="role" value="auto"/>'
    )
    (tmp_path / "nfsense.xml").write_bytes(earlier)
    assert f"PATH={tmp_path}/nfsense:" in nfsense("configs", tmp_path).err
    assert (tmp_path / "nfsense.xml").read_bytes() == shipped_config("nfsense.xml") != earlier


@pytest.mark.parametrize("name", ["nfsense", "nfsense_connect", "nfsense_scanner"])
def test_a_config_leaves_the_servers_role_alone(name):
    assert Settings(role="scan").updated(config_properties(shipped_config(name))).role == "scan"


@pytest.mark.parametrize("content", [b"", b'<?xml version="1.0"?>\n', bytes(600)], ids=["empty", "cut", "zeros"])
@pytest.mark.parametrize("command", ["inspect", "send"])
def test_an_empty_config_does_not_stand_for_the_defaults(nfsense, server, exam, tmp_path, command, content):
    (tmp_path / "mine.xml").write_bytes(content)
    arguments = [scan_of(exam).write(tmp_path / "scan.h5"), "--config", tmp_path / "mine.xml"]
    assert (
        "mine.xml is empty" in nfsense(command, *arguments, *["--port", server.port] * (command == "send")).last_error
    )


def test_send_spares_its_config_and_succeeds_with_noise_alone(nfsense, server, exam, tmp_path):
    config, noise = tmp_path / "mine.xml", Stream(scan_of(exam).header, scan_of(exam).messages[:2])
    config.write_text("<configuration/>")
    arguments = ["send", noise.write(tmp_path / "noise.h5"), "--port", server.port, "--config", config]
    assert "also an input" in nfsense(*arguments, "-o", config).last_error
    result = nfsense(*arguments)
    assert (result.status, result.last_error) == (0, "The server took the noise.")


def test_a_client_is_told_of_an_empty_config_and_of_mrd_v2(server, exam):
    assert "config is empty" in exchange(server.port, scan_of(exam), b"\2\0" + bytes(4)).warnings[0]
    assert "is MRD v2" in Peer(server.port).finish(b"yardl\1\0\0\0").errors[0]


@pytest.mark.parametrize("name", shipped_configs())
def test_a_client_may_use_every_shipped_config(name):
    settings = Settings().updated(config_properties(shipped_config(name)), from_client=True)
    assert settings.role == ("calibration" if "calibration" in name else None)
    assert b"WaveformReader" in shipped_config(name)  # without it Gadgetron ends the input at the first waveform


def test_every_setting_of_free_text_is_the_operators():
    """Free text may be a path or a name of something to run."""
    free = [entry for entry in declarations(Settings).values() if str in entry.kinds and not entry.choices]
    assert {entry.operator_only for entry in free} == {True}
