"""Which image of a scan something belongs to, and how one that cannot be made travels on, so that the others are."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

from gadgets.mrd.header import Encoding, Header
from gadgets.mrd.library import ismrmrd
from nfsense_core.errors import InputError

IMAGE_COUNTERS = ("slice", "contrast", "phase", "repetition", "set")
SHOT_COUNTERS = ("kspace_encode_step_1", "kspace_encode_step_2", "average")
_LONGEST_LINE = 4  # samples per voxel along the read axis, with oversampling and ramps


@dataclass(frozen=True, eq=False)
class ImageIndex:
    """One slice or volume, at one repetition."""

    head: ismrmrd.AcquisitionHeader  # of its first acquisition
    encoding: Encoding

    @property
    def is_volume(self) -> bool:
        return self.encoding.recon.matrix[2] > 1

    @property
    def series_key(self) -> tuple[int, ...]:
        """Equal for the frames of one time series."""
        counters = (getattr(self.head.idx, name) for name in IMAGE_COUNTERS if name != "repetition")
        return self.head.encoding_space_ref, *counters

    @property
    def is_repeated(self) -> bool:
        return self.head.idx.repetition > 0 or declared_count(self.encoding, ("repetition",)) > 1

    def __str__(self) -> str:
        idx = self.head.idx
        others = [f"{name} {getattr(idx, name)}" for name in IMAGE_COUNTERS[1:] if getattr(idx, name)]
        return ", ".join([f"{'volume' if self.is_volume else 'slice'} {idx.slice}", *others])


def is_short(encoding: Encoding, head: ismrmrd.AcquisitionHeader) -> bool:
    """Whether an acquisition is as short as a line."""
    return head.number_of_samples < _LONGEST_LINE * encoding.recon.matrix[0]


def limits_are_believable(encoding: Encoding, head: ismrmrd.AcquisitionHeader) -> bool:
    """Pulseq on Siemens leaves limits of 0. Neither a Cartesian image nor any other is made of one line."""
    is_one = declared_count(encoding, ("kspace_encode_step_1", "segment")) == 1
    return not (is_one and (encoding.trajectory == "cartesian" or is_short(encoding, head)))


def declared_count(encoding: Encoding, counters: tuple[str, ...]) -> int:
    """How many combinations of `counters` the encoding's limits declare; 1 for each that they leave out."""
    total = 1
    for name in counters:
        total *= max(1, encoding.limits[name].count) if name in encoding.limits else 1
    return total


def expected_images(header: Header) -> int:
    """How many images the header's limits promise."""
    scans = [encoding for encoding in header.encodings if encoding.trajectory != "cartesian"] or header.encodings
    return declared_count(scans[0], IMAGE_COUNTERS)


class ImageError(InputError):
    """What is wrong with one image only. Any other InputError ends the scan."""


@dataclass(frozen=True)
class Failure:
    index: ImageIndex
    reason: str
    setting: str | None = None  # that decides the matter, if one does
    is_written: bool = False  # the image was made all the same, and is not to be trusted

    def __str__(self) -> str:
        return f"{self.index}: {self.reason}"


class _Framed(Protocol):
    @property
    def index(self) -> ImageIndex: ...


Given = TypeVar("Given", bound=_Framed)
Made = TypeVar("Made")


def each_image(step: Callable[[Given], Made], items: Iterable[Given | Failure]) -> Iterator[Made | Failure]:
    """Apply `step` to each image that has not failed yet."""
    for item in items:
        try:
            yield item if isinstance(item, Failure) else step(item)
        except ImageError as error:
            yield Failure(item.index, str(error), error.setting)
