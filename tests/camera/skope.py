"""Skope's files, written from the format's facts and from what a simulated camera recorded."""

import json
from pathlib import Path

import numpy as np

from gadgets.mrd.messages import Acquisition, Waveform
from gadgets.simulation import Stream
from gadgets.simulation.camera import probe_offsets_t, probe_positions_m
from gadgets.simulation.physics import PROTON_HZ_PER_T
from tests.fields.support import with_parameters
from tests.support import with_header

STEM = "7_20250101_120000_spiral"
DELAY_S = 155.808e-6


def recordings_of(stream):
    """(recordings, samples, channels)"""
    parts = {}
    for waveform in (message for message in stream.messages if isinstance(message, Waveform)):
        parts.setdefault(waveform.head.scan_counter, []).append(waveform.data.view(np.float32))
    return np.array([np.hstack(each).T for each in parts.values()], float)


def unmonitored(exam, **parameters):
    """The scan as it leaves the scanner."""
    scan = with_header(exam.scan(), "<waveformInformation>.*</waveformInformation>", "")
    scan = Stream(scan.header, [message for message in scan.messages if isinstance(message, Acquisition)])
    delay_ms = DELAY_S * 1e3 + exam.protocol.camera_lead_us * 1e-3
    return with_parameters(scan, **(parameters or {"triggerToAcquisitionDelay": delay_ms}))


def write_skope(folder, exam, recordings=None, *, interleaves=1, sync=0, version="2020.1.0000", stem=STEM):
    """Returns the path of the .scan file. `interleaves` may leave the last dynamic incomplete."""
    protocol, base = exam.protocol, f"{folder}/{stem}"
    recordings = recordings_of(exam.scan()) if recordings is None else recordings
    block = {"nrInterleaveSamples": recordings.shape[1], "dt": protocol.camera_dwell_us * 1e-6, "delay": DELAY_S}
    probes = block | {"channels": [True] * protocol.probes}
    if protocol.fields == "field_terms":
        recordings[..., :-4].astype(">f8").tofile(f"{base}.kspha")
        recordings[..., -4:].astype(">f8").tofile(f"{base}.kcoco")
    elif protocol.fields == "probe_phases":
        recordings.astype(">f8").tofile(f"{base}.phase")
    else:
        np.rint(recordings * 7e6).astype(">i4").tofile(f"{base}.raw")
    definition = {
        "version": version,
        "scanNr": int(stem.partition("_")[0]),
        "scanName": "Spirale für 3 T",
        "sequenceParameters": {"nrInterleaves": interleaves, "nrSyncDynamics": sync, "interleaveTR": 0.15},
        "data": {"raw": probes, "phase": probes, "k": block | {"channels": list(protocol.term_flags[:16])}},
        "processingParameters": {
            "positions": probe_positions_m(protocol.probes).tolist(),
            "fieldOffsets": probe_offsets_t(protocol.probes).tolist(),
            "rawScalingFactor": 1e-7,
            "B0": protocol.field_strength_t,
            "gammas": {"mrSystem": PROTON_HZ_PER_T, "probes": protocol.probe_gamma_hz_per_t or PROTON_HZ_PER_T},
        },
    }
    results = {"acquiredDynamics": len(recordings) // interleaves, "acquiredInterleaves": len(recordings)}
    path = Path(f"{base}.scan")
    path.write_text(json.dumps({"scanDef": definition, "acquisitionResults": results}, ensure_ascii=False), "utf-8")
    return path


def edit(path, name, value):
    """Set one entry of a .scan file by its dotted name."""
    root = parent = json.loads(path.read_text("utf-8"))
    *parents, last = name.split(".")
    for key in parents:
        parent = parent.setdefault(key, {})
    parent[last] = value
    path.write_text(json.dumps(root))
