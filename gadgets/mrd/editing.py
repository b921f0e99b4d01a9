"""Headers with parts added or replaced."""

from collections.abc import Callable, Mapping
from xml.etree.ElementTree import Element, SubElement, tostring

from gadgets.mrd.header import Header, parse_header
from gadgets.mrd.xml import as_utf8, parse_xml

_KINDS = {int: "Long", float: "Double", str: "String"}  # in the schema's order


def edited(header: Header, change: Callable[[Element], None]) -> Header:
    """`change` works on the root element, whose tags have no namespace."""
    root = parse_xml(header.raw, "the header")
    assert root is not None
    change(root)
    root.set("xmlns", "http://www.ismrm.org/ISMRMRD")
    return parse_header(as_utf8(tostring(root)))


def add_element(parent: Element, tag: str, **texts: str) -> Element:
    """With a child for each of `texts`."""
    element = SubElement(parent, tag)
    for name, text in texts.items():
        SubElement(element, name).text = text
    return element


def add_parameters(parent: Element, parameters: Mapping[str, object]) -> None:
    for kind, tag in _KINDS.items():
        for name, value in parameters.items():
            if isinstance(value, kind):
                add_element(parent, f"userParameter{tag}", name=name, value=str(value))
