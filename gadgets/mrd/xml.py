"""XML from files and clients, read leniently and within limits."""

import codecs
import re
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser

from gadgets.mrd import limits
from nfsense_core import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_AS_CODE_PAGE = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
_DECLARATION = re.compile(r"\A<\?xml[^>]*\?>")


def decode_text(raw: bytes) -> str:
    """Text as editors and clients save it: UTF-8, UTF-16 or Windows' code page, perhaps ending in NULs.

    A declared encoding is passed over, since `ismrmrd` itself declares ASCII and writes UTF-8.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if encoding is None and len(raw) >= 4 and raw[:4].count(0) == 2:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    if encoding:
        text = raw.decode(encoding, errors="replace")
    else:  # byte by byte, so that one stray byte in a name does not change how the rest is read
        text = raw.decode(errors="surrogateescape").translate(_AS_CODE_PAGE)
    return text.rstrip("\0\x1a").strip()


def as_utf8(raw: bytes) -> bytes:
    """An XML text in the one form that every strict parser reads."""
    return ('<?xml version="1.0" encoding="UTF-8"?>' + _DECLARATION.sub("", decode_text(raw))).encode()


def is_blank(raw: bytes) -> bool:
    """Whether an XML text has nothing but its declaration."""
    return not _DECLARATION.sub("", decode_text(raw)).strip()


def parse_xml(raw: bytes, what: str) -> Element | None:
    """The root element, with no namespaces in its tags; None for a text with no element. `what` names it in errors."""
    limits.check(f"The size of {what} in bytes", len(raw), limits.TEXT_BYTES)
    text = _DECLARATION.sub("", decode_text(raw))
    if not text.strip():
        return None
    parser = XMLParser(target=_BoundedBuilder(what))
    try:
        parser.feed(text)
        return parser.close()
    except ParseError as error:
        raise InputError(f"Cannot read {what} as XML ({error}). Correct it, or export it again.") from None


class _BoundedBuilder(TreeBuilder):
    def __init__(self, what: str) -> None:
        super().__init__()
        self._what = what
        self._depth = 0
        self._elements = 0

    def start(self, tag: str, attrs: dict[str, str], /) -> Element:
        self._depth += 1
        self._elements += 1
        limits.check(f"The nesting of {self._what}", self._depth, limits.XML_DEPTH)
        limits.check(f"The number of elements in {self._what}", self._elements, limits.XML_ELEMENTS)
        return super().start(tag.rpartition("}")[2], attrs)

    def end(self, tag: str, /) -> Element:
        self._depth -= 1
        return super().end(tag.rpartition("}")[2])

    def doctype(self, name: str, pubid: str, system: str) -> None:
        raise InputError(f"There is a DOCTYPE in {self._what}, whose entities could be of any size. Remove it.")
