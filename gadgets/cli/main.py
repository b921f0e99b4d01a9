"""The entry point: finds the command, and turns every failure into one message and an exit status."""

import importlib
import signal
import sys
from collections.abc import Sequence

import click

from gadgets.cli.console import ConsoleHandler, printable
from nfsense_core.errors import InputError

# Each has a module of its name, imported on use so that one command does not pay for another's libraries.
_COMMANDS = ("demo", "recon", "calibrate", "inspect", "check", "serve", "send", "cache", "configs", "doctor")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return importlib.import_module(f"gadgets.cli.{cmd_name}").command if cmd_name in _COMMANDS else None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="nfsense")
def nfsense() -> None:
    """Non-Fourier SENSE reconstruction of ISMRMRD data."""


def main(arguments: Sequence[str] | None = None) -> int:
    for ending in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if signal.getsignal(ending) != signal.SIG_IGN:  # as under nohup
            signal.signal(ending, lambda number, _: sys.exit(128 + number))  # so that temporary files are removed
    try:
        with ConsoleHandler.installed():
            return nfsense.main(arguments, "nfsense", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort:
        return _fail("Interrupted.", 128 + signal.SIGINT)
    except InputError as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("Out of memory. Lower memory_gb or threads, or use a machine with more memory.")


def _fail(message: str, status: int = 1) -> int:
    click.echo(f"Error: {printable(message)}", err=True)
    return status
