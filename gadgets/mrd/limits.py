"""Sizes past which input is refused before anything is allocated. All lie well above real scans."""

from nfsense_core import InputError

TEXT_BYTES = 16 * 2**20  # a header, a config or any other text
XML_DEPTH = 32
XML_ELEMENTS = 200_000
MATRIX = 4096  # voxels along one axis of an image
VOXELS = 2**27  # in one image
CHANNELS = 1024
BANDS = 8  # slices excited together
TRAJECTORY_COLUMNS = 64
MESSAGE_BYTES = 2**30  # one acquisition, waveform or image


def check(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{what} is {size:,}, above the limit of {limit:,}. The input is probably damaged; export it again."
        )
