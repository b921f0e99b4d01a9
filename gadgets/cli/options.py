"""The arguments that several commands share."""

import functools
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from gadgets.camera.files import SUFFIXES
from gadgets.cli.console import set_level
from gadgets.cluster import cluster_at
from gadgets.hosts.blas import blas_limits
from gadgets.hosts.replay import Inputs
from gadgets.mrd import limits
from gadgets.mrd.files import open_input
from gadgets.mrd.xml import is_blank
from gadgets.settings import Settings
from gadgets.settings.config import DEFAULT_CONFIG, config_properties, shipped_config
from gadgets.settings.declaration import declarations
from gadgets.stages.model.solvers import LocalSolvers, Solvers
from nfsense_core import InputError

FILE = click.Path(path_type=Path, readable=False)  # unchecked, since a missing file is bad input and not bad usage


Command = Callable[..., Any]


def with_settings(command: Command) -> Command:
    """Add --config, --set and the verbosity flags, and hand the command their `settings`."""

    @click.option("--config", metavar="NAME|FILE", help="Settings from a Gadgetron chain; --set wins.")
    @click.option(
        "--set", "assignments", metavar="KEY=VALUE", multiple=True, help="A setting; `nfsense settings` lists them."
    )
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


with_camera = click.option(
    "--camera",
    type=FILE,
    metavar="PATH",
    help="A Skope scan with the field terms: a file or folder.",
)
with_seq = click.option(
    "--seq", type=FILE, metavar="FILE.seq", help="The Pulseq sequence, for the trajectory and timing."
)


def with_inputs(command: Command) -> Command:
    """Add SCAN and the options that name the other files, and hand the command their `inputs`."""

    @click.argument("scan", type=FILE)
    @click.option("--prescan", type=FILE, metavar="FILE", help="The gradient-echo prescan to calibrate from.")
    @click.option("--maps", type=FILE, metavar="FILE", help="A file from `nfsense calibrate`, or an .npz of maps.")
    @click.option("--b0", type=FILE, metavar="FILE.nii", help="A B0 map in Hz, which replaces that of the maps.")
    @with_seq
    @click.option("--prescan-seq", type=FILE, metavar="FILE.seq", help="The Pulseq sequence of the prescan.")
    @with_camera
    @functools.wraps(command)
    def wrapped(**arguments: Any) -> Any:
        inputs = Inputs(**{field.name: arguments.pop(field.name) for field in fields(Inputs)})
        if inputs.prescan and inputs.maps:
            raise click.UsageError("Give --prescan or --maps, not both.")
        if inputs.prescan_seq and not inputs.prescan:
            raise click.UsageError("--prescan-seq goes with --prescan. The scan's own sequence is --seq.")
        return command(inputs=inputs, **arguments)

    return wrapped


def read_config(name_or_path: str) -> bytes:
    """A file if there is one of that name, else a shipped config."""
    path = Path(name_or_path)
    if path.name == name_or_path and not path.is_file():
        return shipped_config(name_or_path)
    with open_input(path) as file:
        raw = file.read(limits.TEXT_BYTES + 1)
    if is_blank(raw):
        raise InputError(f"The config {path} is empty, as a failed copy leaves it. Copy it again, or leave it out.")
    return raw


def split_assignments(assignments: tuple[str, ...]) -> dict[str, str]:
    if bare := [assignment for assignment in assignments if "=" not in assignment]:
        raise click.UsageError(f"--set takes KEY=VALUE, not {bare[0]!r}.")
    return dict(assignment.split("=", 1) for assignment in assignments)


def assigned(settings: Settings, assignments: tuple[str, ...]) -> Settings:
    try:
        return settings.updated(split_assignments(assignments))
    except InputError as error:
        raise click.UsageError(str(error)) from None


with_report = click.option("--report", type=FILE, metavar="FILE.html", help="Also write a page that shows the run.")


def files_read(settings: Settings, *arguments: Path | None) -> list[Path]:
    """What no output may replace: the files among the arguments, the config, and those that settings name."""
    texts = [getattr(settings, name) for name, entry in declarations(Settings).items() if entry.operator_only]
    texts.append(click.get_current_context().params.get("config"))
    return [*filter(None, arguments), *(Path(text) for text in texts if text and isinstance(text, str))]


def camera_files(camera: Path | None) -> list[Path]:
    """The path given, and every file of a camera in its folder."""
    if camera is None:
        return []
    with suppress(OSError):  # the camera's reader has the message for that
        folder = camera if camera.is_dir() else camera.parent
        return [camera, *(path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES)]
    return [camera]


def with_solvers(command: Command) -> Command:
    """Add --scheduler, and hand the command `solvers` that have proved able to run. Goes below `with_settings`."""

    @click.option("--scheduler", metavar="ADDRESS", help="Solve on the Dask cluster with this scheduler.")
    @functools.wraps(command)
    def wrapped(scheduler: str | None, settings: Settings, **others: Any) -> Any:
        solvers: Solvers = LocalSolvers() if scheduler is None else cluster_at(scheduler)
        solvers.require(settings)
        return command(settings=settings, solvers=solvers, **others)

    return wrapped
