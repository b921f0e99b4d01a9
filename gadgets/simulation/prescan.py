"""The lines of a Cartesian multi-echo prescan. They are short, so B0 and R2* act only through the echo time."""

from collections.abc import Iterator

import numpy as np

from gadgets.mrd.messages import Acquisition, Flag
from gadgets.simulation.geometry import cartesian_k, fine_offsets, prescan_grids, scan_grids, transformed
from gadgets.simulation.protocol import Protocol
from gadgets.simulation.receiver import Receiver
from gadgets.simulation.subject import Subject
from gadgets.simulation.tissue import Tissue
from nfsense_core import Grid

_DWELL_US = 24.0  # without readout oversampling


def prescan_lines(protocol: Protocol, subject: Subject, receiver: Receiver, in_scan: bool) -> Iterator[Acquisition]:
    dwell_us = _DWELL_US / protocol.readout_oversampling
    for number, grid in enumerate(prescan_grids(protocol)):
        tissue = Tissue.of(subject, protocol, grid, scan_grids(protocol)[0])
        echoes = [receiver.digitise(lines, dwell_us) for lines in _echoes(protocol, tissue, grid)]
        shape = (*grid.shape[:2], len(echoes))
        for partition, line, echo in np.ndindex(shape):
            data, backwards = echoes[echo][partition, line], _is_reversed(protocol, echo)
            last = (partition + 1, line + 1, echo + 1) == shape and protocol.last_in_slice
            flags = Flag.CALIBRATION * in_scan | Flag.REVERSE * backwards | Flag.LAST_IN_SLICE * last
            steps = {"kspace_encode_step_1": line, "kspace_encode_step_2": partition}
            acquisition = receiver.acquisition(data, dwell_us, flags, grid, None, slice=number, contrast=echo, **steps)
            acquisition.head.center_sample = (data.shape[1] + backwards) // 2
            acquisition.head.encoding_space_ref = int(in_scan)
            yield acquisition


def _is_reversed(protocol: Protocol, echo: int) -> bool:
    return protocol.bipolar and echo % 2 == 1


def _echoes(protocol: Protocol, tissue: Tissue, grid: Grid) -> Iterator[np.ndarray]:
    """Each echo's signal (partition, line, coil, sample), demodulated to the grid's centre and in order of time."""
    factors = (1, 1, protocol.readout_oversampling)
    axes = zip(grid.shape, grid.fov_m, factors, fine_offsets(grid, protocol.oversampling), strict=True)
    encodings = [
        np.exp(protocol.sign * 1j * np.outer(cartesian_k(size * factor, fov * factor), offsets)).astype(np.complex64)
        for size, fov, factor, offsets in axes
    ]
    at_excitation = (tissue.sensitivities.T * tissue.density).astype(np.complex64)
    images = np.zeros((protocol.coils, *tissue.occupied.shape), np.complex64)
    for echo, time_ms in enumerate(protocol.echo_times_ms):
        backwards = _is_reversed(protocol, echo)
        phase = 2e-3 * np.pi * time_ms * tissue.b0_hz + protocol.odd_echo_rad * backwards
        exponent = protocol.sign * 1j * phase - 1e-3 * time_ms * tissue.r2star
        images[:, tissue.occupied] = at_excitation * np.exp(exponent).astype(np.complex64)
        lines = np.moveaxis(transformed(images, encodings), 0, 2)
        yield lines[..., ::-1] if backwards else lines
