"""Imports point one way."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
FORBIDDEN = {
    "nfsense_core": ("gadgets", "ismrmrd", "h5py", "click", "socket"),
    "gadgets/mrd": ("gadgets.settings", "gadgets.calibration", "gadgets.stages", "gadgets.hosts", "gadgets.cli"),
    "gadgets/settings": ("gadgets.calibration", "gadgets.stages", "gadgets.hosts", "gadgets.cli"),
    "gadgets/calibration": ("gadgets.stages", "gadgets.hosts", "gadgets.cli"),
    "gadgets/stages": ("gadgets.hosts", "gadgets.cli", "gadgets.simulation", "click", "socket"),
    "gadgets/hosts": ("gadgets.cli", "gadgets.simulation", "click"),
}


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_a_layer_imports_none_above_it(layer):
    files = list((ROOT / layer).rglob("*.py"))
    above = tuple(f"{name}." for name in FORBIDDEN[layer])
    assert files
    assert not [(path, name) for path in files for name in imported_modules(path) if f"{name}.".startswith(above)]
