"""Solving on a Dask cluster. Importing this package does not import Dask."""

import importlib.util

from gadgets.stages.model.solvers import Solvers
from nfsense_core import InputError


def cluster_at(address: str) -> Solvers:
    if not importlib.util.find_spec("distributed"):
        raise InputError("--scheduler needs Dask, which is not installed. Install nfsense[cluster].")
    from gadgets.cluster.solver import Cluster

    return Cluster(address)
