"""Finds the command, and turns every failure into one message and an exit status."""

import importlib
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

import click

from gadgets.cli.console import ConsoleHandler, printable, tolerate_any_encoding
from gadgets.cli.interrupts import interrupts_deferred
from nfsense_core.errors import InputError

# Each has a module of its name, imported on use so that one command does not pay for another's libraries.
_COMMANDS = ("demo", "recon", "calibrate", "inspect", "check", "serve", "send", "cache", "configs", "doctor")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        with interrupts_deferred():
            return importlib.import_module(f"gadgets.cli.{cmd_name}").command if cmd_name in _COMMANDS else None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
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
            error.show()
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
