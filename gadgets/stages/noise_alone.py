"""A stream that holds noise scans, and no lines to make maps or images from."""

from collections.abc import Iterable, Iterator

from gadgets.mrd.messages import Acquisition, Flag, Message
from nfsense_core.errors import InputError


class NoiseAloneError(InputError):
    """A host with a cache keeps the noise instead of failing."""


def refuse_noise_alone(messages: Iterable[Message]) -> Iterator[Message]:
    noise_scans, has_lines = 0, False
    for message in messages:
        if isinstance(message, Acquisition):
            noise_scans += message.has(Flag.NOISE)
            has_lines = has_lines or not message.has(Flag.NOISE | Flag.NOT_IMAGING)
        yield message
    if noise_scans and not has_lines:
        raise NoiseAloneError(
            f"The input is a noise measurement: it holds {noise_scans} noise scan(s) and no imaging data. Siemens' "
            "raw files start with one, so convert the last measurement (siemens_to_ismrmrd -z -1), or choose its "
            "group with hdf5_group."
        )
