"""Each parser as a function of bytes, with samples to start from. Anything but a result or an InputError is a fault."""

import hashlib
import io
import json
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple
from zipfile import ZipFile

import numpy as np

from gadgets.calibration import Exam, load_calibration
from gadgets.calibration.external import load_external_maps
from gadgets.camera.files import SUFFIXES
from gadgets.camera.skope import open_camera
from gadgets.camera.summary import camera_facts
from gadgets.hosts.online.request import requested_texts
from gadgets.mrd.header import parse_header
from gadgets.mrd.library import ismrmrd
from gadgets.mrd.wire import CLOSE, Id, Text, encode, read_items
from gadgets.mrd.xml import as_utf8
from gadgets.settings import Settings
from gadgets.settings.config import changed_properties, is_inner_config, shipped_configs, with_properties
from gadgets.settings.declaration import as_text, declarations
from gadgets.stages.model.index import expected_images
from gadgets.stages.route import declares_prescan
from nfsense_core.errors import InputError
from tests.camera.skope import edit, write_skope
from tests.output.cases import image_at
from tests.support import exam_of, stream_bytes, with_header

_TINY = {"matrix": 8, "coils": 2, "readout_ms": 0.1}
_HEADER = parse_header(exam_of(**_TINY).lazy_scan().header)
_EXAM = Exam.of(_HEADER, ismrmrd.AcquisitionHeader(), Settings())
_NEXT_FILE = b"\n--next file--\n"


def wire(raw, folder):
    for item in read_items(io.BytesIO(raw)):
        encode(item)
        if isinstance(item, Text):
            item.text.encode()


def wire_samples(folder):
    scan = exam_of(**_TINY).scan()
    texts = [Text(number, b"text", 7) for number in Id if number <= Id.ERROR and number != Id.CLOSE]
    images = [image_at(meta={"a": ["b", "c"], "d": "é"}), image_at(data=np.ones((2, 1, 2, 2), np.complex64))]
    array = struct.pack("<HHHH2Q", Id.ARRAY, 1, 1, 2, 1, 2) + bytes(4)
    yield from (encode(item) + CLOSE for item in [*texts, *images, *scan.messages[-2:]])
    yield from (array + CLOSE, stream_bytes(replace(scan, messages=scan.messages[-2:])))


def header(raw, folder):
    parsed = parse_header(raw)
    Exam.of(parsed, ismrmrd.AcquisitionHeader(), Settings()).differences(_EXAM)
    declares_prescan(parsed), expected_images(parsed), as_utf8(raw)
    described = [entry.parameters for entry in parsed.waveforms] + [each.description for each in parsed.encodings]
    for parameters in (parsed.parameters, *described):
        for name in parameters.texts:
            for read in (parameters.number, parameters.integer, parameters.numbers):
                with suppress(InputError):
                    read(name)
    _settings(Text(Id.CONFIG_NAME, b"openrecon"), parsed)


def header_samples(folder):
    for protocol in (
        {"fields": "probe_signals", "phase_sign": 1},
        {"fields": "described"},
        {"trajectory": "epi-lines"},
    ):
        yield exam_of(**_TINY, **protocol).lazy_scan().header
    person = "<patientName>A^B</patientName><patientBirthdate>1970-01-01</patientBirthdate>"
    yield with_header(exam_of(**_TINY).lazy_prescan(), "<patientID>", rf"{person}\g<0>").header
    yield _HEADER.raw.decode().encode("utf-16")


def config(raw, folder):
    is_inner_config(raw)
    settings = _settings(Text(Id.CONFIG_TEXT, raw), _HEADER)
    assert settings.resources and settings.solver_options
    with_properties(raw if raw.startswith(b"<") else b"", changed_properties(settings))


def _settings(message, parsed):
    settings = Settings()
    for texts in requested_texts(message, parsed, {}):
        settings = settings.updated(texts)
    return settings


def config_samples(folder):
    yield from shipped_configs().values()
    for name, entry in declarations(Settings).items():
        yield f'<configuration><property name="{name}" value="{as_text(entry.default)}"/></configuration>'.encode()
    yield b"nfsense_scanner.xml"
    yield json.dumps({"parameters": {"config": "nfsense", "iterations": 9, "echoTimesMs": [2.5, 4]}}).encode()


def calibration(raw, folder):
    """The file's length field and checksum are set right, or hardly any change would get past them."""
    text, _, arrays = raw[20:].partition(_NEXT_FILE)
    content = raw[:20] + struct.pack("<I", len(text)) + text + arrays
    (folder / "maps").write_bytes(content + hashlib.sha256(content).digest())
    loaded = load_calibration(folder / "maps")
    loaded.exam.differences(_EXAM)
    loaded.with_phase_sign(-loaded.phase_sign)


def calibration_samples(folder):
    for version, change in ((1, {}), (2, {"exam": asdict(_EXAM), "warnings": ["One."]})):
        content = (Path(__file__).parents[1] / f"calibration/format{version}.cal").read_bytes()[:-32]
        end = 24 + struct.unpack_from("<I", content, 20)[0]
        yield content[:20] + json.dumps(json.loads(content[24:end]) | change).encode() + _NEXT_FILE + content[end:]


def maps(raw, folder):
    """An archive, or its arrays, whose changes would not get past the archive's checksums."""
    if raw.startswith(b"PK"):
        (folder / "maps.npz").write_bytes(raw)
    else:
        with ZipFile(folder / "maps.npz", "w") as archive:
            for name, content in zip(("sensitivities", "b0_hz", "mask"), raw.split(_NEXT_FILE), strict=False):
                archive.writestr(f"{name}.npy", content)
    load_external_maps(folder / "maps.npz", 2**26)


def maps_samples(folder):
    for save in (np.savez, np.savez_compressed):
        save(file := io.BytesIO(), sensitivities=np.ones((2, 1, 2, 2), np.complex64), b0_hz=np.ones((1, 2, 2)))
        yield file.getvalue()
    with ZipFile(file) as archive:
        sensitivities, b0_hz = map(archive.read, archive.namelist())
    yield _NEXT_FILE.join([sensitivities, b0_hz, b0_hz])


def skope(raw, folder):
    for suffix, content in zip(SUFFIXES, raw.split(_NEXT_FILE) + [b""] * len(SUFFIXES), strict=False):
        path = folder / f"7{suffix}"
        path.write_bytes(content) if content else path.unlink(missing_ok=True)
    camera = open_camera(folder / "7.scan")
    camera.parameters(), camera_facts(camera), camera.read(camera.recordings - 1, camera.table.samples)


def skope_samples(folder):
    kinds = (("field_terms", 20, "2020.1"), ("probe_phases", 16, "2023.1"), ("probe_signals", 32, "2020.1"))
    for fields, channels, version in kinds:
        recordings = np.random.default_rng(0).normal(size=(2, 3, channels))
        scan = write_skope(folder, exam_of(**_TINY, fields=fields), recordings, version=version, stem=f"7_{fields}")
        edit(scan, "scanDef.processingParameters.basisID", "solid harmonics")
        edit(scan, "scanDef.processingParameters.kInChannels", [True] * 16)
        times = [struct.pack(">d", time_s) for time_s in (0.0, 0.1, 0.2)]
        scan.with_suffix(".trig").write_bytes(b"".join(b"\1" * (version > "2023") + time for time in times))
        files = [scan.with_suffix(suffix) for suffix in SUFFIXES]
        yield _NEXT_FILE.join(path.read_bytes() if path.exists() else b"" for path in files)


class Target(NamedTuple):
    parse: Callable  # takes the bytes and a scratch folder
    samples: Callable  # takes a scratch folder


TARGETS = {
    "wire": Target(wire, wire_samples),
    "header": Target(header, header_samples),
    "config": Target(config, config_samples),
    "calibration": Target(calibration, calibration_samples),
    "maps": Target(maps, maps_samples),
    "skope": Target(skope, skope_samples),
}
