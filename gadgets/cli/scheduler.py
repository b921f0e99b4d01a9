"""`--scheduler`, for the commands that solve scans."""

import functools
from typing import Any

import click

from gadgets.cli.options import Command
from gadgets.hosts.cluster import cluster_at
from gadgets.settings import Settings
from gadgets.stages.solvers import LocalSolvers, Solvers


def with_solvers(command: Command) -> Command:
    """Add --scheduler, and hand the command `solvers` that have proved able to run. Goes below `with_settings`."""

    @click.option("--scheduler", metavar="ADDRESS", help="Solve on the Dask cluster with this scheduler.")
    @functools.wraps(command)
    def wrapped(scheduler: str | None, settings: Settings, **others: Any) -> Any:
        solvers: Solvers = LocalSolvers() if scheduler is None else cluster_at(scheduler)
        solvers.require(settings)
        return command(settings=settings, solvers=solvers, **others)

    return wrapped
