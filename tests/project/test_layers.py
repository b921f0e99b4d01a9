"""Imports point one way, and every folder has its place in the order."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
# Each may import those before it.
ORDER = [
    "nfsense_core.errors",
    "nfsense_core.resources",
    "nfsense_core.grid",
    "nfsense_core.coils",
    "nfsense_core.fields",
    "nfsense_core.units",
    "nfsense_core.encoding",
    "nfsense_core.maps",
    "nfsense_core.solve",
    "nfsense_core.sense",
    "nfsense_core.arrays",
    "nfsense_core.diagnosis",
    "xml_configs",
    "gadgets.text",
    "gadgets.warning_log",
    "gadgets.mrd",
    "gadgets.atomic",
    "gadgets.settings",
    "gadgets.calibration",
    "gadgets.sequence",
    "gadgets.stages",
    "gadgets.camera",
    "gadgets.output",
    "gadgets.cache",
    "gadgets.cluster",
    "gadgets.hosts",
    "nfsense",
    "gadgets.tools",
    "gadgets.simulation",
    "gadgets.cli",
]
LIBRARIES = {
    "nfsense_core": ("ismrmrd", "h5py", "click", "socket"),
    "gadgets.stages": ("click", "socket"),
    "gadgets.hosts": ("click",),
    "nfsense": ("click",),
    "gadgets.tools": ("click",),
}


def files_of(layer):
    path = ROOT / layer.replace(".", "/")
    return list(path.rglob("*.py")) if path.is_dir() else [path.with_suffix(".py")]


def imports_of(layer, names):
    prefixes = tuple(f"{name}." for name in names)
    found = []
    for path in files_of(layer):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                package = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                found += [(path.name, package + alias.name) for alias in node.names]
    return [(file, name) for file, name in found if f"{name}.".startswith(prefixes)]


def test_every_module_has_a_layer():
    placed = {path for layer in ORDER for path in files_of(layer)}
    everything = {*files_of("nfsense"), *files_of("nfsense_core"), *files_of("gadgets")}
    assert everything - placed == {ROOT / "nfsense_core/__init__.py", ROOT / "gadgets/__init__.py"}


@pytest.mark.parametrize("layer", ORDER)
def test_a_layer_imports_none_above_it(layer):
    assert imports_of(layer, ORDER[ORDER.index(layer) + 1 :]) == []


@pytest.mark.parametrize("layer", LIBRARIES)
def test_a_layer_keeps_clear_of_the_libraries_of_those_above(layer):
    assert imports_of(layer, LIBRARIES[layer]) == []
