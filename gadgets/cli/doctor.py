"""`nfsense doctor`"""

import logging
import platform
from collections.abc import Iterable, Iterator
from importlib import metadata

import click

from gadgets.cli.console import printable, set_level
from gadgets.tools.doctor import COILS, MATRIX, SAMPLES, Trial, spiral_slice, try_engine
from nfsense_core import InputError
from nfsense_core.encoding import ENGINES, cuda
from nfsense_core.encoding.machine import instruction_sets
from nfsense_core.resources import GIGABYTE, Resources

Row = tuple[str, str]

_PACKAGES = ("nfsense", "numpy", "scipy", "h5py", "ismrmrd", "gadgetron")
_EXTRAS = {"distributed": ("cluster", "for --scheduler")}


@click.command("doctor")
def command() -> None:
    """Check this installation: versions, devices, and each engine's error and speed."""
    set_level(logging.WARNING)
    resources = Resources.of()
    _section("Versions", [("Python", platform.python_version()), *map(_version_row, (*_PACKAGES, *_EXTRAS))])
    _section("Machine", _machine(resources))
    gpus = cuda.describe()
    _section("GPUs", _gpus(gpus))
    problem = spiral_slice()
    trials = {name: try_engine(name, problem, resources) for name in ENGINES if name != "cuda" or gpus.devices}
    _section(
        f"Engines, on a spiral slice of {MATRIX}² with {SAMPLES} samples and {COILS} coils",
        [(name, _outcome(name, trials[name]) if name in trials else "not available") for name in ENGINES],
    )
    _section("To install", list(_advice(gpus)) or [("nothing", "")])
    failed = [name for name, trial in trials.items() if trial.failure]
    failed += [f"GPU {device.index}" for device in gpus.devices if device.failure]
    if failed:
        raise InputError(f"The self-check failed for {', '.join(failed)}. The report above gives the cause.")


def _section(title: str, rows: Iterable[Row]) -> None:
    click.echo(title)
    for label, text in rows:
        click.echo(f"  {label:<17}{printable(text)}".rstrip())
    click.echo()


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _version_row(package: str) -> Row:
    return package, _version(package) or "not installed"


def _machine(resources: Resources) -> Iterator[Row]:
    used, *others = instruction_sets()
    yield "system", f"{platform.system()} {platform.machine()}"
    yield "instruction set", used + (f" (also runs {', '.join(others)})" if others else "")
    yield "threads", str(resources.threads)
    yield "memory budget", f"{resources.memory_bytes / GIGABYTE:.1f} GB"


def _gpus(gpus: cuda.Description) -> Iterator[Row]:
    if gpus.cupy_version:
        yield "CuPy", gpus.cupy_version
    if gpus.obstacle:
        yield "none to use", gpus.obstacle
    for device in gpus.devices:
        card = f"{device.name}, compute capability {device.compute_capability}, {device.memory_bytes / GIGABYTE:.1f} GB"
        yield f"GPU {device.index}", card if device.variants else f"FAILED: {device.failure}"
        for variant in device.variants:
            if variant.failure:
                yield f"  {variant.variant}", f"FAILED: {variant.failure}"
            else:
                yield (
                    f"  {variant.variant}",
                    f"ok, error {variant.error:.0e}, {1 / variant.seconds_per_entry:.1e} entries a second",
                )


def _outcome(name: str, trial: Trial) -> str:
    if trial.failure:
        return f"FAILED: {trial.failure}"
    times = f"planning {trial.planning_s * 1e3:.0f} ms, normal operation {trial.normal_s * 1e3:.1f} ms"
    return f"ok, error {trial.error:.0e}, {times}" + (f", takes {trial.engine}" if trial.engine != name else "")


def _advice(gpus: cuda.Description) -> Iterator[Row]:
    if gpus.advice:
        yield "for a GPU", gpus.advice
    for package, (extra, purpose) in _EXTRAS.items():
        if not _version(package):
            yield purpose, f"Install nfsense[{extra}]."
