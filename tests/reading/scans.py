"""Scans along any trajectory, by the sum written out, with the header and counters that a test gives them."""

import re

import numpy as np

from gadgets.calibration.external import ExternalMaps
from gadgets.mrd.messages import Flag
from gadgets.simulation import Stream
from gadgets.stages.model.index import Failure
from tests.support import changed, exam_of, is_readout, results_of

N, FOV = 24, 0.216
CELL = 2 * np.pi / FOV
RIGHT = 0.03  # an error that a wrong timing, a ghost or a shift by a fraction of a voxel all exceed


def subject(**protocol):
    """Its Cartesian truth has no corners cut off."""
    return exam_of(**{"matrix": N, "coils": 4, "fields": "plain", "trajectory": "epi", "snr": None} | protocol)


def density(exam, number=0):
    return exam.truth(exam.grids[number]) * exam.true_maps(exam.grids[number]).mask


def signal(exam, k, t, number=0, b0=1):
    """(coils, samples) at `k` (samples, 2 or 3) in rad/m along read, phase and slice, demodulated to the centre."""
    maps = exam.true_maps(exam.grids[number])
    grid, mask = maps.grid, maps.mask
    offsets = (grid.positions_m(mask) - grid.centre_m) @ np.array(grid.axes)[::-1].T
    phase = k @ offsets[:, : k.shape[1]].T + 2 * np.pi * b0 * np.outer(t, maps.b0_hz[mask])
    return ((maps.sensitivities[:, mask] * density(exam, number)[mask]) @ np.exp(1j * phase).T).astype(np.complex64)


def acquisition(exam, data, traj=None, dwell_us=10.0, flags=0, stamp=0, centre=None, **idx):
    template = _template(exam)
    return changed(
        template,
        data=np.ascontiguousarray(data, np.complex64),
        traj=np.empty((data.shape[1], 0)) if traj is None else traj,
        idx=idx,
        flags=int(flags),
        sample_time_us=dwell_us,
        acquisition_time_stamp=stamp,
        center_sample=data.shape[1] // 2 if centre is None else centre,
    )


def _template(exam, known={}):  # noqa: B006
    if exam not in known:
        known[exam] = next(filter(is_readout, exam.lazy_scan().messages))
    return known[exam]


def stream(exam, acquisitions, trajectory="cartesian", limits=None, encoding="", sequence="", encoded=None):
    """`limits` maps a counter to (maximum, centre). `encoded` is the readout's (matrix, field of view in mm)."""
    header = exam.lazy_scan().header.decode()
    spans = "".join(
        f"<{name}><minimum>0</minimum><maximum>{most}</maximum><center>{centre}</center></{name}>"
        for name, (most, centre) in (limits or {}).items()
    )
    tail = f"<encodingLimits>{spans}</encodingLimits><trajectory>{trajectory}</trajectory>{encoding}</encoding>"
    header = re.sub("<encodingLimits>.*</encoding>", tail, header, flags=re.DOTALL)
    timing = f"<sequenceParameters>{sequence}</sequenceParameters>"
    header = re.sub("<sequenceParameters>.*</sequenceParameters>", timing, header, flags=re.DOTALL)
    if encoded:
        pattern = r"(<encodedSpace>\s*<matrixSize>\s*<x>)[^<]*(.*?<fieldOfView_mm>\s*<x>)[^<]*"
        header = re.sub(pattern, rf"\g<1>{encoded[0]}\g<2>{encoded[1]}", header, count=1, flags=re.DOTALL)
    numbered = [changed(each, scan_counter=count) for count, each in enumerate(acquisitions, start=1)]
    numbered[-1].head.flags |= Flag.LAST_IN_SLICE.value
    return Stream(header.encode(), numbered)


def true_maps(exam, b0=1):
    parts = [exam.true_maps(grid) for grid in exam.grids]
    return ExternalMaps(
        np.concatenate([part.sensitivities for part in parts], axis=1),
        b0 * np.concatenate([part.b0_hz for part in parts]),
        np.concatenate([part.mask for part in parts]),
    )


def error(exam, image, number=0):
    expected = density(exam, number)
    return np.linalg.norm(abs(image.data[0]) - expected) / np.linalg.norm(expected)


def image_of(exam, scan, maps=None, **settings):
    (image,) = results_of(scan, maps or true_maps(exam), **{"iterations": 25, "kspace_filter": False} | settings)
    assert not isinstance(image, Failure), str(image)
    return image


def epi_lines(exam, shots=1, spacing_s=8e-4, with_traj=True, flagged=True, stamped=True):
    """Interleaved shots, with lines of 2 N samples at 10 µs. Stamps are Siemens', and shots 100 ms apart."""
    lines = []
    for shot in range(shots):
        for place, line in enumerate(range(shot, N, shots)):
            along = (np.arange(2 * N) / 2 - N // 2)[:: (-1) ** place]
            k = np.column_stack([along, np.full(2 * N, line - N // 2)])
            data = signal(exam, k * CELL, place * spacing_s + np.arange(2 * N) * 1e-5)
            stamp = stamped * (1000 + 40 * shot + int(place * spacing_s / 2.5e-3))
            flags = Flag.REVERSE * (flagged and place % 2)
            lines.append(acquisition(exam, data, k if with_traj else None, 10, flags, stamp, kspace_encode_step_1=line))
    return lines


def described(**numbers):
    entries = "".join(
        f"<userParameterLong><name>{name}</name><value>{value}</value></userParameterLong>"
        for name, value in numbers.items()
    )
    return f"<trajectoryDescription><identifier>ConventionalEPI</identifier>{entries}</trajectoryDescription>"


LINES = {"kspace_encoding_step_1": (N - 1, N // 2)}
NO_LIMITS = {"kspace_encoding_step_1": (0, 32), "set": (0, 0), "segment": (0, 0)}
SPACING = "<echo_spacing>0.8</echo_spacing>"
