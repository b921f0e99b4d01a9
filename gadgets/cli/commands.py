"""Finds the command, and turns every failure into one message and an exit status."""

import importlib
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

import click

from gadgets.cli.console import ConsoleHandler, printable, tolerate_any_encoding
from gadgets.cli.examples import FIRST_STEPS, SCREENS, epilog
from gadgets.cli.interrupts import interrupts_deferred
from gadgets.settings import Settings
from gadgets.settings.declaration import declarations, plain_name, suggestion
from nfsense_core import InputError


class _Commands(click.Group):
    """Each has a module of its name, imported on use so that one command does not pay for another's libraries."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(SCREENS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in SCREENS:
            return None
        with interrupts_deferred():
            command = importlib.import_module(f"gadgets.cli.{cmd_name}").command
        command.epilog = epilog(SCREENS[cmd_name].examples)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in SCREENS and not args[0].startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"Unknown command {args[0][:60]!r}. {suggestion(args[0].lower(), SCREENS)}".strip())
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, screen.summary) for name, screen in SCREENS.items()])


@click.group(cls=_Commands, epilog=epilog(FIRST_STEPS), context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="nfsense")
def nfsense() -> None:
    """Non-Fourier SENSE reconstruction of ISMRMRD data."""


def run(arguments: Sequence[str] | None) -> int:
    tolerate_any_encoding()
    try:
        with ConsoleHandler.installed():
            return nfsense.main(arguments, "nfsense", standalone_mode=False) or 0
    except click.ClickException as error:
        with suppress(OSError):
            (_unknown_option(error) if isinstance(error, click.NoSuchOption) else error).show()
        return error.exit_code
    except click.Abort:
        raise KeyboardInterrupt from None
    except InputError as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("Out of memory. Lower memory_gb or threads, or use a machine with more memory.")
    except OSError as error:  # as when the standard output goes to a full disk
        subject = f" for {error.filename}" if error.filename else ""
        return _fail(
            f"The system reports{subject}: {error.strerror or error}. Check the room on the disk and its permissions."
        )
    finally:
        _drop_unwritten()


def _unknown_option(error: click.NoSuchOption) -> click.UsageError:
    """click's own suggestions are often far off."""
    given, name = error.option_name, plain_name(error.option_name.lstrip("-"))
    options = (
        [each for parameter in error.ctx.command.get_params(error.ctx) for each in parameter.opts] if error.ctx else []
    )
    advice = suggestion(given, [option for option in options if option.startswith("--")])
    if "--set" in options and name in declarations(Settings):
        advice = f"{name} is a setting. Give it as --set {name}=VALUE."
    return click.UsageError(f"Unknown option {given[:60]!r}. {advice}".strip(), error.ctx)


def _fail(message: str) -> int:
    with suppress(OSError):
        click.echo(f"Error: {printable(message)}", err=True)
    return 1


def _drop_unwritten() -> None:
    """Python would try again as it exits, and add a report and an exit status of its own."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
