"""Writes docs/settings.md from the settings' declarations."""

from pathlib import Path

from gadgets.settings import GROUPS
from gadgets.settings.declaration import Declaration, as_text, declarations

PAGE = Path(__file__).resolve().parents[1] / "docs" / "settings.md"
_INTRODUCTION = """\
# Settings

<!-- Written by scripts/settings_page.py. -->

Give a setting as `--set NAME=VALUE`, or as `<property name="NAME" value="VALUE"/>` in a config; `--set` wins.
`nfsense settings` lists them too, and `nfsense settings WORD` those that mention a word. An unknown name is refused.
A client of the [server](server.md) cannot change those marked †.
"""


def page() -> str:
    sections = [_INTRODUCTION]
    for group in GROUPS:
        rows = "".join(map(_row, declarations(group).values()))
        sections.append(f"## {group.__doc__}\n\n| Name | Default | Meaning | Takes |\n|---|---|---|---|\n{rows}")
    return "\n".join(sections)


def _row(entry: Declaration) -> str:
    mark, default = " †" if entry.operator_only else "", as_text(entry.default)
    return f"| `{entry.name}`{mark} | {default and f'`{default}`'} | {entry.meaning} | {entry.accepted} |\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
