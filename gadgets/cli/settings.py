"""`nfsense settings`"""

import click

from gadgets.settings import GROUPS, Settings
from gadgets.settings.declaration import Declaration, as_text, declarations, plain_name, suggestion
from nfsense_core import InputError


@click.command("settings")
@click.argument("word", default="", metavar="[WORD]")
def command(word: str) -> None:
    """List the settings that --set takes, with their defaults.

    WORD keeps one setting, one group, or the settings that mention it.
    """
    known, name = declarations(Settings), plain_name(word)

    def is_shown(entry: Declaration, title: str) -> bool:
        return name in entry.name or (name not in known and word.lower() in f"{title}\n{entry.meaning}".lower())

    formatter = click.get_current_context().make_formatter()
    for group in GROUPS:
        title = group.__doc__ or ""
        if entries := [entry for entry in declarations(group).values() if is_shown(entry, title)]:
            with formatter.section(title):
                for entry in entries:
                    formatter.write_text(f"{entry.name}={as_text(entry.default)}")
                    with formatter.indentation(), formatter.indentation():
                        formatter.write_text(f"{entry.meaning} Takes {entry.accepted}.")
    if not formatter.getvalue():
        advice = suggestion(name, known) or "`nfsense settings` lists them all."
        raise InputError(f"No setting mentions {word[:60]!r}. {advice}")
    click.echo(f"{formatter.getvalue()}\nEach is shown with its default. Change one with --set NAME=VALUE.")
