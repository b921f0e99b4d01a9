"""A sequence's gradients around each readout, as the waveform that carries them to the chain.

Its samples are corners, between which the gradients are straight. The channels are the time in µs, the gradients
along read, phase and slice in mT/m, and an `Event`.
"""

import bisect
import math
from collections.abc import Iterator, Sequence
from enum import IntEnum

import numpy as np
from scipy.interpolate import PPoly

from gadgets.mrd.library import ismrmrd
from gadgets.mrd.messages import Waveform
from gadgets.sequence.events import Adc, Block
from nfsense_core import InputError
from nfsense_core.fields.basis import PROTON_HZ_PER_T

GRADIENT_WAVEFORM = "nominal_gradients"
_CHANNELS = 5
_MOST_SAMPLES = 2**16 - 1  # of one waveform
# Off any raster, so that rounding cannot give two repetitions different blocks.
_BEFORE_S = 20.00001e-3  # the excitation: earlier gradients still ring, and their eddy currents still flow
_AFTER_S = 0.50001e-3  # the last sample: a measured response begins a little before its impulse
_JUMP_MT_PER_M = 1e-6


class Event(IntEnum):
    """A sample that is no corner only marks a time."""

    CORNER = 0
    EXCITATION = 1
    REFOCUSING = 2
    FIRST_SAMPLE = 3


class GradientWriter:
    def __init__(self, blocks: Sequence[Block], waveform_id: int) -> None:
        self.waveform_id, self._blocks = waveform_id, blocks
        self._corners: dict[tuple[PPoly | None, ...], np.ndarray] = {}

    def waveforms(self, first: Adc, last: Adc, axes: list[int], head: ismrmrd.AcquisitionHeader) -> Iterator[Waveform]:
        """For the readout of these ADCs, which opens with `head`. `axes` are the sequence's read, phase and slice."""
        end_s = last.excited_s + last.since_s + last.sampling.samples * last.sampling.dwell_s + _AFTER_S
        origin_s, rows = self._between(first.excited_s - _BEFORE_S, end_s)
        rows = rows[:, [0, *(1 + np.array(axes)), 4]]
        pulses = [(first.excited_s, Event.EXCITATION), *((time_s, Event.REFOCUSING) for time_s in first.refocused_s)]
        events = [*pulses, (first.excited_s + first.since_s, Event.FIRST_SAMPLE)]
        marks = [(round((time_s - origin_s) * 1e6, 3), 0, 0, 0, event) for time_s, event in events]
        channels = np.vstack([marks, rows]).T.astype(np.float32)
        for at in range(0, channels.shape[1], _MOST_SAMPLES):
            part = np.ascontiguousarray(channels[:, at : at + _MOST_SAMPLES])
            own = ismrmrd.WaveformHeader()
            own.version, own.waveform_id, own.sample_time_us = 1, self.waveform_id, 0.0
            own.measurement_uid, own.scan_counter = head.measurement_uid, head.scan_counter
            own.time_stamp = head.acquisition_time_stamp
            own.channels, own.number_of_samples = part.shape
            yield Waveform(own, part.view(np.uint32))

    def _between(self, start_s: float, end_s: float) -> tuple[float, np.ndarray]:
        """The time from which the corners (corners, channels) count, and those. A block may wait out a whole TR."""
        start, stop = (bisect.bisect(self._blocks, s, key=lambda block: block.start_s) for s in (start_s, end_s))
        blocks = self._blocks[max(start - 1, 0) : stop]
        # Whole µs from a block's start, so that float32 holds the times on the raster exactly.
        origin_s = blocks[0].start_s + max(math.floor((start_s - blocks[0].start_s) * 1e6), 0) * 1e-6
        rows = np.concatenate([self._rows(block, origin_s) for block in blocks])
        ends_us = [0, min(math.ceil((end_s - origin_s) * 1e6), rows[-1, 0])]
        first, last = np.transpose([np.interp(ends_us, rows[:, 0], channel) for channel in rows.T])
        rows = np.vstack([first, rows[(rows[:, 0] > 0) & (rows[:, 0] <= ends_us[1])], last])
        return origin_s, rows[np.r_[True, np.diff(rows, axis=0).any(axis=1)]]

    def _rows(self, block: Block, origin_s: float) -> np.ndarray:
        """The block's corners (corners, channels), along the sequence's own axes."""
        if block.moments not in self._corners:
            self._corners[block.moments] = _corners(block.moments)
        rows = self._corners[block.moments].copy()
        if rows[-1, 0] < round(block.duration_s * 1e6, 3):
            rest = np.array([[rows[-1, 0], 0, 0, 0, 0], [block.duration_s * 1e6, 0, 0, 0, 0]])
            rows = np.vstack([rows, rest])
        rows[:, 0] = (rows[:, 0].clip(max=block.duration_s * 1e6) + (block.start_s - origin_s) * 1e6).round(3)
        return rows


def _corners(moments: tuple[PPoly | None, ...]) -> np.ndarray:
    """From the start of a block to the end of its last gradient. Where a gradient jumps, there are two."""
    times_s = np.unique(np.concatenate([[0.0], *(moment.x[1:-1] for moment in moments if moment)]).round(9))
    if len(times_s) == 1:
        return np.zeros((1, _CHANNELS))
    rows, halves_s = np.zeros((len(times_s) - 1, 2, _CHANNELS)), np.diff(times_s) / 2
    rows[..., 0] = np.column_stack([times_s[:-1], times_s[1:]]).round(9) * 1e6
    for axis, moment in enumerate(moments, start=1):
        if moment:
            middle, slope = (moment(times_s[:-1] + halves_s, order) for order in (1, 2))
            rows[..., axis] = (middle[:, None] + np.outer(slope * halves_s, [-1, 1])) * (1e3 / PROTON_HZ_PER_T)
    ends = rows.reshape(-1, _CHANNELS)
    return ends[np.r_[True, np.abs(np.diff(ends, axis=0)).max(axis=1) > _JUMP_MT_PER_M]]


def read_gradients(parts: Sequence[Waveform], end_s: float) -> tuple[np.ndarray, np.ndarray, tuple[float, ...]]:
    """The corners' times, their gradients (corners, 3) in T/m, and the pulses' times, for a readout until `end_s`.

    Times are in s from its first sample.
    """
    damaged = InputError(
        f"The {GRADIENT_WAVEFORM} waveform is damaged, or does not reach from the excitation to the end. Send the "
        "scan again with --seq."
    )
    if any(len(part.data) != _CHANNELS for part in parts):
        raise damaged
    channels = np.concatenate([part.data for part in parts], axis=1).view(np.float32)
    if not np.isfinite(channels).all():
        raise damaged
    times_s, gradients, events = channels[0] * np.float64(1e-6), channels[1:4].T * np.float64(1e-3), channels[4]
    corners_s, excited_s, refocused_s, first_s = (times_s[events == event] for event in Event)
    if len(corners_s) < 2 or len(excited_s) != 1 or len(first_s) != 1:
        raise damaged
    in_order = np.r_[corners_s[0], excited_s, refocused_s, first_s + end_s, corners_s[-1] + 1e-6]
    if (np.diff(corners_s) < 0).any() or (np.diff(in_order) < 0).any():
        raise damaged
    return corners_s - first_s, gradients[events == Event.CORNER], tuple(np.r_[excited_s, refocused_s] - first_s)
