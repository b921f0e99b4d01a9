"""A readout's recording, from the waveforms that a header entry describes."""

import math

import numpy as np

from gadgets.mrd.header import WaveformEntry
from gadgets.mrd.messages import FIRST_CUSTOM_WAVEFORM_ID
from gadgets.stages.gather.recordings import Camera
from gadgets.stages.model.index import ImageError
from gadgets.stages.reading import Readout
from nfsense_core.errors import InputError
from nfsense_core.fields.timing import TimeSeries, samples_until

_LEAST_NORMAL_BITS = 2**23  # as float32, smaller integers are denormal if positive and NaN if negative


def waveform_id_of(entry: WaveformEntry) -> int:
    waveform_id = entry.parameters.integer("waveformId")
    if waveform_id is None or waveform_id < FIRST_CUSTOM_WAVEFORM_ID:
        raise InputError(
            f"The header's {entry.name} entry has the waveformId {waveform_id}. "
            f"Give it the id of its waveforms, {FIRST_CUSTOM_WAVEFORM_ID} or more."
        )
    return waveform_id


class Recorded:
    def __init__(self, entry: WaveformEntry, delay_range_s: tuple[float, float], holds: str) -> None:
        """`holds` says in errors what the waveforms are."""
        waveform_id = waveform_id_of(entry)
        first_sample_s = (entry.parameters.number("firstSample_us") or 0.0) * 1e-6
        self.camera = Camera(waveform_id, first_sample_s, max(0.0, delay_range_s[1]))
        self._delays_s, self._holds = (0.0, *delay_range_s), holds

    def of(self, readout: Readout) -> TimeSeries:
        """Its channels, in float32 and on the readout's clock."""
        camera = self.camera
        parts = [part for part in readout.recording if part.head.waveform_id == camera.waveform_id]
        which = f"id {camera.waveform_id} and scan_counter {readout.counter}"
        if not parts:
            raise ImageError(
                f"The image has no {self._holds}: no waveform came with the {which}. Send the waveforms with the "
                "scan (client.py needs -w, and Gadgetron a WaveformReader). If one recording spans several "
                "acquisitions, set trajectory=epi for lines, or piece_counter for a readout's segments."
            )
        step_s = parts[0].head.sample_time_us * 1e-6
        if not 0 < step_s < math.inf or len({(part.head.sample_time_us, part.head.channels) for part in parts}) > 1:
            raise ImageError(
                f"The waveforms with the {which} need one positive sample_time_us and one channel count. "
                "Write them so, or give the camera's files with --camera."
            )
        # Cut to what is needed, so that parts which may or may not have come by now make no difference.
        needed = samples_until(camera.first_sample_s, step_s, readout.end_s + camera.overhang_s)
        bits = np.concatenate([part.data for part in parts], axis=1)[:, :needed]
        if _are_integers(bits):
            raise ImageError(
                f"The waveforms with the {which} hold integers, not float32 bit patterns. Write the samples with "
                ".astype(np.float32).view(np.uint32), since ismrmrd casts floats by value."
            )
        series = TimeSeries(camera.first_sample_s, step_s, bits.view(np.float32).T)
        span_s = np.array([readout.pieces[0].times_s[0], readout.end_s])
        if not np.any([series.covers(span_s + delay_s) for delay_s in self._delays_s], axis=0).all():
            raise ImageError(
                f"The recording with the {which} runs from {series.start_s * 1e3:.3f} to {series.end_s * 1e3:.3f} ms, "
                f"but its readout from {span_s[0] * 1e3:.3f} to {span_s[1] * 1e3:.3f} ms. "
                "Record for longer, or correct firstSample_us."
            )
        return series


def _are_integers(bits: np.ndarray) -> bool:
    values = bits.view(np.int32)
    return 0 < values.max(initial=0) < _LEAST_NORMAL_BITS and values.min() > -_LEAST_NORMAL_BITS
