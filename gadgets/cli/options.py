"""The arguments that several commands share."""

import functools
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gadgets.cli.console import set_level
from gadgets.hosts.blas import blas_limits
from gadgets.mrd import limits
from gadgets.mrd.files import open_input
from gadgets.settings import GROUPS, Settings
from gadgets.settings.config import DEFAULT_CONFIG, config_properties, shipped_config
from gadgets.settings.declaration import as_text, declarations
from nfsense_core.errors import InputError

FILE = click.Path(path_type=Path, readable=False)  # unchecked, since a missing file is bad input and not bad usage
Command = Callable[..., Any]


class CommandWithSettings(click.Command):
    """Lists every setting in its help."""

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for group in GROUPS:
            with formatter.section(f"Settings: {group.__doc__}"):
                formatter.write_dl(
                    [
                        (f"{name}={as_text(entry.default)}", f"{entry.meaning} Takes {entry.accepted}.")
                        for name, entry in declarations(group).items()
                    ]
                )


def with_settings(command: Command) -> Command:
    """Add --config, --set and the verbosity flags, and hand the command their `settings`."""

    @click.option("--config", metavar="NAME|FILE", help=f"Settings from a Gadgetron chain [{DEFAULT_CONFIG}].")
    @click.option("--set", "assignments", metavar="KEY=VALUE", multiple=True, help="A setting; it overrides --config.")
    @click.option("-q", "--quiet", is_flag=True, help="Log warnings and errors only.")
    @click.option("-v", "--verbose", is_flag=True, help="Log details too.")
    @functools.wraps(command)
    def wrapped(config: str | None, assignments: tuple[str, ...], quiet: bool, verbose: bool, **others: Any) -> Any:
        set_level(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)
        chain = shipped_config(DEFAULT_CONFIG) if config is None else read_config(config)
        settings = Settings().updated(config_properties(chain))
        settings = assigned(settings, assignments)
        with blas_limits(settings):
            return command(settings=settings, **others)

    return wrapped


def with_maps(command: Command) -> Command:
    """Add --prescan and --maps."""

    @click.option("--prescan", type=FILE, metavar="FILE", help="The multi-echo prescan to calibrate from.")
    @click.option("--maps", type=FILE, metavar="FILE", help="A file from `nfsense calibrate`, or an .npz of maps.")
    @functools.wraps(command)
    def wrapped(prescan: Path | None, maps: Path | None, **others: Any) -> Any:
        if prescan and maps:
            raise click.UsageError("Give --prescan or --maps, not both.")
        return command(prescan=prescan, maps=maps, **others)

    return wrapped


def read_config(name_or_path: str) -> bytes:
    """A file if there is one of that name, else a shipped config."""
    path = Path(name_or_path)
    if path.name == name_or_path and not path.is_file():
        return shipped_config(name_or_path)
    with open_input(path) as file:
        return file.read(limits.TEXT_BYTES + 1)


def split_assignments(assignments: tuple[str, ...]) -> dict[str, str]:
    if bare := [assignment for assignment in assignments if "=" not in assignment]:
        raise click.UsageError(f"--set takes KEY=VALUE, not {bare[0]!r}.")
    return dict(assignment.split("=", 1) for assignment in assignments)


def assigned(settings: Settings, assignments: tuple[str, ...]) -> Settings:
    try:
        return settings.updated(split_assignments(assignments))
    except InputError as error:
        raise click.UsageError(str(error)) from None
