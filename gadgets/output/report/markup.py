"""The page's building blocks. Text enters only as the content or attribute of an element, so it stays text."""

import base64
from collections.abc import Iterable, Mapping
from xml.etree.ElementTree import Element

Child = Element | str | None


def tag(name: str, /, *children: Child, **attributes: str) -> Element:
    """`name` may carry classes, as in "div.tiles.small"."""
    name, *classes = name.split(".")
    element = Element(name, {key.replace("_", "-"): _printable(value) for key, value in attributes.items()})
    if classes:
        element.set("class", " ".join(classes))
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + _printable(child)
        elif child:
            element.text = (element.text or "") + _printable(child)
    return element


def picture(png: bytes, description: str, **attributes: str) -> Element:
    element = tag("img", alt=description, **attributes)
    element.set("src", "data:image/png;base64," + base64.b64encode(png).decode())
    return element


def section(title: str, note: str | None, *children: Child) -> Element:
    heading = tag("h2", title)
    return tag("section", heading, tag("p.note", note) if note else None, *children, id=title.lower().replace(" ", "-"))


def facts(entries: Mapping[str, str]) -> Element:
    return tag("dl.facts", *(tag("div", tag("dt", name), tag("dd", value)) for name, value in entries.items()))


def table(columns: Iterable[str], rows: Iterable[Iterable[Child]]) -> Element:
    head = tag("thead", tag("tr", *(tag("th", column) for column in columns)))
    return tag("table", head, tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows)))


def _printable(text: str) -> str:
    return text if text.isprintable() else "".join(letter if letter.isprintable() else " " for letter in text)
