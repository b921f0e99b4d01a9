"""Prints the lowest version of each package that pyproject.toml allows, as requirements for pip."""

import tomllib
from pathlib import Path

_EXTRAS = ("cluster", "gadgetron")  # those that the tests use and that need no GPU

project = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text())["project"]
extras = [line for name in _EXTRAS for line in project["optional-dependencies"][name]]
for requirement in (*project["dependencies"], *extras):
    print(requirement.replace(">=", "=="))
