"""Text for places that cannot show every character."""

import unicodedata

_PLAIN = str.maketrans(
    {"−": "-", "–": "-", "×": "x", "µ": "u", "±": "+/-", "π": "pi", "…": "...", "‖": "|", "°": "deg"}
)


def printable(text: str) -> str:
    """One line with no control characters, since a header's text must not steer a terminal or break XML."""
    return "".join(character if character.isprintable() else " " for character in text)


def as_ascii(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.translate(_PLAIN))
    return (
        "".join(letter for letter in letters if not unicodedata.combining(letter)).encode("ascii", "replace").decode()
    )
