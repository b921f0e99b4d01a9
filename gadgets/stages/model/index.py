"""Which image of a scan something belongs to, and how one that cannot be made travels on, so that the others are."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from gadgets.mrd.header import Encoding, Header, Limit, Multiband
from gadgets.mrd.library import ismrmrd
from gadgets.stages.model.bands import group_count, slice_numbers
from nfsense_core import InputError

IMAGE_COUNTERS = ("slice", "contrast", "phase", "repetition", "set")
SHOT_COUNTERS = ("kspace_encode_step_1", "kspace_encode_step_2", "average")
_LONGEST_LINE = 4  # samples per voxel along the read axis, with oversampling and ramps


@dataclass(frozen=True, eq=False)
class ImageIndex:
    """One slice, one volume, or the bands that are excited together, at one repetition."""

    head: ismrmrd.AcquisitionHeader  # of its first acquisition
    encoding: Encoding
    one_of: int = 1  # a single band was excited together with so many, itself included

    @property
    def factor(self) -> int:
        """How many bands it stands for."""
        return self.encoding.multiband.factor or 1

    def bands(self, groups: int | None = None) -> list["ImageIndex"]:
        """Each band as a slice with its own position and number. A scan has `groups` sets of them."""
        if self.factor == 1:
            return [self]
        groups, limits, found = groups or group_count(self.encoding), dict(self.encoding.limits), []
        first = limits["slice"].minimum if "slice" in limits else 0
        if "slice" in limits:
            limits["slice"] = Limit(first, first + groups * self.factor - 1, 0)
        encoding = replace(self.encoding, limits=limits, multiband=Multiband())
        numbers = slice_numbers(self.head.idx.slice - first, groups, self.factor)
        for number, offset_mm in zip(numbers, self.encoding.multiband.spacing_mm, strict=True):
            head = ismrmrd.AcquisitionHeader.from_buffer_copy(self.head)
            head.position[:] = head.position[:] + offset_mm * np.array(head.slice_dir)
            head.idx.slice = first + number
            found.append(ImageIndex(head, encoding, self.factor))
        return found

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
        kind = "volume" if self.is_volume else "slices" if self.factor > 1 else "slice"
        return ", ".join([f"{kind} {'+'.join(str(band.head.idx.slice) for band in self.bands())}", *others])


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
    """How many images the header's limits promise. Bands that are solved together count as one."""
    scans = [encoding for encoding in header.encodings if encoding.trajectory != "cartesian"] or header.encodings
    return group_count(scans[0]) * declared_count(scans[0], IMAGE_COUNTERS[1:])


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
