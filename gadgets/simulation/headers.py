"""The XML headers of an exam. Elements keep the schema's order, which strict parsers demand."""

import zlib
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

from gadgets.simulation import camera
from gadgets.simulation.physics import PROTON_HZ_PER_T
from gadgets.simulation.protocol import REPETITION_MS, Protocol
from gadgets.simulation.trajectories import Trajectory
from nfsense_core import Grid

Tree = dict[str, Any]  # a list repeats its element, and None leaves it out


def header_xml(protocol: Protocol, encodings: list[Tree], trajectory: Trajectory | None) -> bytes:
    """The header of a scan, or without `trajectory` of a prescan."""
    study = None if protocol.study is None else zlib.crc32(protocol.study.encode())
    has_echoes = any(encoding["trajectory"] == "cartesian" for encoding in encodings)
    spacing_s = trajectory.echo_spacing_s if trajectory else None
    tree = {
        "subjectInformation": None if study is None else {"patientID": f"simulated-{study}"},
        "studyInformation": None if study is None else {"studyID": study, "studyInstanceUID": f"2.25.{study}"},
        "measurementInformation": {
            "measurementID": None if study is None else f"1_{study}_{study}_{2 if trajectory else 1}",
            "patientPosition": protocol.patient_position,
            "protocolName": protocol.trajectory if trajectory else "prescan",
            "frameOfReferenceUID": None if study is None else f"2.25.{study}.1",
        },
        "acquisitionSystemInformation": _system(protocol),
        "experimentalConditions": {"H1resonanceFrequency_Hz": round(PROTON_HZ_PER_T * protocol.field_strength_t)},
        "encoding": encodings,
        "sequenceParameters": {
            "TR": REPETITION_MS,
            "TE": list(protocol.echo_times_ms) if has_echoes else 2.0,
            "echo_spacing": spacing_s * 1e3 if spacing_s else None,
        },
        "userParameters": _parameters({"phaseSign": protocol.phase_sign}) if protocol.phase_sign else None,
        "waveformInformation": _waveform(protocol) if trajectory and protocol.has_waveforms else None,
    }
    root = ElementTree.Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    _fill(root, tree)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)


def prescan_encoding(protocol: Protocol, grids: list[Grid]) -> Tree:
    partitions, lines, _ = grids[0].shape
    return {
        "encodedSpace": _space(grids[0], protocol.readout_oversampling),
        "reconSpace": _space(grids[0]),
        "encodingLimits": {
            "kspace_encoding_step_1": _limit(lines, lines // 2),
            "kspace_encoding_step_2": _limit(partitions, partitions // 2),
            "slice": _limit(len(grids)),
            "contrast": _limit(len(protocol.echo_times_ms)),
        },
        "trajectory": "cartesian",
    }


def scan_encoding(protocol: Protocol, grids: list[Grid], trajectory: Trajectory) -> Tree:
    partitions, lines, _ = grids[0].shape
    by_line = protocol.trajectory == "epi-lines"
    steps = _limit(protocol.shots)
    if by_line:
        first, last = trajectory.line_numbers(0)[0], trajectory.line_numbers(protocol.shots - 1)[-1]
        steps = {"minimum": first, "maximum": last, "center": lines // 2}
    description = {"identifier": "field camera", **_parameters({"kBasisMask": camera.basis_mask(protocol)})}
    factors = {"kspace_encoding_step_1": protocol.acceleration if by_line else 1, "kspace_encoding_step_2": 1}
    multiband = _multiband(protocol) if protocol.multiband > 1 else None
    is_parallel = multiband or factors["kspace_encoding_step_1"] > 1
    return {
        "encodedSpace": _space(grids[0]),
        "reconSpace": _space(grids[0]),
        "encodingLimits": {
            "kspace_encoding_step_1": steps,
            "kspace_encoding_step_2": _limit(partitions, partitions // 2),
            "slice": _limit(protocol.groups),
            "repetition": _limit(protocol.repetitions),
            "segment": _limit(1 if by_line else protocol.pieces),
        },
        "trajectory": "epi" if protocol.trajectory.startswith("epi") else "spiral",
        "trajectoryDescription": description if protocol.fields == "described" else None,
        "parallelImaging": {"accelerationFactor": factors, "multiband": multiband} if is_parallel else None,
        "echoTrainLength": trajectory.lines if by_line else None,
    }


def _multiband(protocol: Protocol) -> Tree:
    return {
        "spacing": {"dZ": protocol.band_distance_mm},
        "deltaKz": 0,
        "multiband_factor": protocol.multiband,
        "calibration": "other",
        "calibration_encoding": 0,
    }


def _system(protocol: Protocol) -> Tree:
    labels = protocol.coil_labels
    if labels is None:
        labels = tuple(f"H{coil + 1}" for coil in range(protocol.coils))
    return {
        "systemVendor": protocol.vendor,
        "systemFieldStrength_T": protocol.field_strength_t,
        "receiverChannels": protocol.coils,
        "coilLabel": [{"coilNumber": number, "coilName": name} for number, name in enumerate(labels)],
    }


def _waveform(protocol: Protocol) -> Tree:
    parameters = _parameters(camera.waveform_parameters(protocol))
    return {"waveformName": protocol.fields, "waveformType": "other", "userParameters": parameters}


def _space(grid: Grid, readout_oversampling: int = 1) -> Tree:
    through, down, across = grid.shape
    depth, height, width = (round(size * 1e3, 6) for size in grid.fov_m)
    return {
        "matrixSize": {"x": across * readout_oversampling, "y": down, "z": through},
        "fieldOfView_mm": {"x": width * readout_oversampling, "y": height, "z": depth},
    }


def _limit(count: int, centre: int = 0) -> Tree:
    return {"minimum": 0, "maximum": count - 1, "center": centre}


def _parameters(values: Mapping[str, int | float | str]) -> Tree:
    return {
        f"userParameter{tag}": [{"name": name, "value": value} for name, value in values.items() if type(value) is kind]
        for tag, kind in (("Long", int), ("Double", float), ("String", str))
    }


def _fill(parent: ElementTree.Element, tree: Tree) -> None:
    for tag, content in tree.items():
        for item in content if isinstance(content, list) else [content]:
            if isinstance(item, dict):
                _fill(ElementTree.SubElement(parent, tag), item)
            elif item is not None:
                ElementTree.SubElement(parent, tag).text = str(item)
