"""Warnings in an image's meta attributes, the only text that Gadgetron passes on from a gadget."""

import re
import textwrap
from collections.abc import Sequence

from gadgets.mrd.library import ismrmrd
from gadgets.text import as_ascii

_ATTRIBUTE = "nfsense_warnings"
_COMMENTS = ("GADGETRON_ImageComment", "ImageComment", "ImageComments")  # Gadgetron's name, FIRE's and the standard's
_COMMENT_LENGTH = 100


def warning_attributes(texts: Sequence[str]) -> dict[str, str | list[str]]:
    """All of them in full, and the first in short. The short form is ASCII, since DICOM's character set is unknown."""
    if not (texts := list(dict.fromkeys(texts))):
        return {}
    sentence = re.split(r"(?<=\.) ", as_ascii(texts[0]))[0]
    more = f" (+{len(texts) - 1} more)" if texts[1:] else ""
    comment = f"WARNING: {textwrap.shorten(sentence, _COMMENT_LENGTH, placeholder='...')}{more}"
    return {_ATTRIBUTE: list(texts), **dict.fromkeys(_COMMENTS, comment)}


def warnings_of(image: ismrmrd.Image) -> list[str]:
    given = image.meta.get(_ATTRIBUTE)
    return [str(text) for text in (given if isinstance(given, list) else [given]) if text]


def with_warnings(image: ismrmrd.Image, texts: Sequence[str]) -> ismrmrd.Image:
    """The same image, which now carries these too."""
    if texts:
        attributes = warning_attributes([*warnings_of(image), *texts])
        image.meta = ismrmrd.Meta({**image.meta, **attributes})
    return image
