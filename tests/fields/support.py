"""What the solver would be given for a stream, without solving."""

import numpy as np

from gadgets.mrd.header import parse_header
from gadgets.stages.gather import gather
from gadgets.stages.model.index import Failure
from gadgets.stages.noise import NoiseScans, take_noise
from gadgets.stages.positions import in_patient_frame
from gadgets.stages.terms import term_source
from gadgets.stages.terms.encoded import attach_terms
from nfsense_core.fields.basis import basis
from tests.support import settings_of, with_header


def encoded(stream, **texts):
    header, settings = parse_header(stream.header), settings_of(**texts)
    source = term_source(header, settings)
    messages = in_patient_frame(take_noise(stream.messages, NoiseScans()), header, settings)
    images = gather(messages, header, settings, source.camera)
    return list(attach_terms(images, source, header.vendor_phase_sign, settings))


def demodulated(stream, **texts):
    """Each image's first coil, times the conjugate encoding of some voxels: (samples, voxels).

    It is the same for all streams that say the same, whatever their frame and wherever they keep a phase.
    """
    results = []
    for image in encoded(stream, **texts):
        assert not isinstance(image, Failure), image
        shots = image.sampled(float(texts.get("delay_us", 0)) * 1e-6)
        voxels = image.grid.in_frame(image.rotation).positions_m()[0, 8::8, 8::8].reshape(-1, 3)
        phases = shots.terms @ basis(voxels, shots.terms.shape[-1]).T + 2 * np.pi * 50 * shots.times[..., None]
        signal = shots.data[..., :1]
        results.append(signal / np.abs(signal) * np.exp(-1j * phases))
    return np.array(results)


def phase_error(found, expected):
    """The rms difference in rad of two results of `demodulated`."""
    assert found.shape == expected.shape
    return np.sqrt(np.mean(np.angle(found * expected.conj()) ** 2))


def with_parameters(stream, **values):
    """With user parameters in the header."""
    kinds = {int: "Long", float: "Double", str: "String"}
    entries = "".join(
        f"<userParameter{kinds[type(value)]}><name>{name}</name><value>{value}</value></userParameter{kinds[type(value)]}>"
        for name, value in values.items()
    )
    return with_header(
        stream, "</sequenceParameters>", f"</sequenceParameters><userParameters>{entries}</userParameters>"
    )
