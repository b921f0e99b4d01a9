"""An image that cannot be made travels down the chain as a value, so that the others are still made."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

from gadgets.stages.frame import Frame
from nfsense_core.errors import InputError


class ImageError(InputError):
    """What is wrong with one image only. Any other InputError ends the scan."""


@dataclass(frozen=True)
class Failure:
    frame: Frame
    reason: str
    setting: str | None = None  # that decides the matter, if one does
    is_written: bool = False  # the image was made all the same, and is not to be trusted

    def __str__(self) -> str:
        return f"{self.frame}: {self.reason}"


class _Framed(Protocol):
    @property
    def frame(self) -> Frame: ...


Given = TypeVar("Given", bound=_Framed)
Made = TypeVar("Made")


def each_image(step: Callable[[Given], Made], items: Iterable[Given | Failure]) -> Iterator[Made | Failure]:
    """Apply `step` to each image that has not failed yet."""
    for item in items:
        try:
            yield item if isinstance(item, Failure) else step(item)
        except ImageError as error:
            yield Failure(item.frame, str(error), error.setting)
